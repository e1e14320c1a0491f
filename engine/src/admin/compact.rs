//! Giving space back: merge spills, repack sparse leaves, move blocks towards the start of the
//! file, and cut off its end.
//!
//! A caller's compaction does all of that, and then zeroes the holes that remain. An idle database
//! does the steps that are worth their writes.

use std::sync::Arc;

use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::sync::Mutex;
use tierstone_btree::Tree;

use crate::commit::{Checkpoints, Committer};
use crate::error::{Lift, Lifted, Result};
use crate::lifecycle::{Checkpointer, Occasion, Pace, Shrink};

/// Each round can use the space that the one before has freed.
const ROUNDS: usize = 4;

/// An idle database leaves this share of its data to sparse leaves, and as much again to holes.
const IDLE_WASTE: u64 = 10;

/// And it does not stir for fewer bytes than this.
const LEAST_IDLE_GAIN: u64 = 6 << 20;

/// Lets blocks go anywhere again, however the compaction ends.
struct PreferLow<'a>(&'a BlockManager);

impl Drop for PreferLow<'_> {
    fn drop(&mut self) {
        self.0.prefer_low(false);
    }
}

/// Runs between the steps of a pass, and says whether to go on.
type Pause<'a> = &'a mut dyn FnMut() -> Result<bool, Lifted>;

pub(crate) struct Compactor {
    blocks: Arc<BlockManager>,
    tree: Arc<Tree>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    running: Mutex<()>,
    /// Held by a caller's compaction, also while it waits for an idle one to give way.
    requested: Mutex<()>,
}

impl Compactor {
    pub fn new(
        blocks: Arc<BlockManager>,
        tree: Arc<Tree>,
        committer: Arc<Committer>,
        checkpointer: Arc<Checkpointer>,
    ) -> Self {
        let (running, requested) = Default::default();
        Self { blocks, tree, committer, checkpointer, running, requested }
    }

    pub fn compact(&self) -> Result<()> {
        let _alone = (self.requested.lock(), self.running.lock());
        let pause = &mut || self.checkpointer.keep_room().map(|()| true).map_err(Lifted);
        self.checkpointer.checkpoint()?;
        self.tree.compactor().merge_spills(&mut *pause).lift()?;
        self.tree.compactor().repack(&mut *pause).lift()?;
        self.checkpointer.checkpoint()?;
        self.evacuate(pause)?;
        self.committer.observe(self.blocks.scrub().lift())?;
        tracing::info!(bytes = self.blocks.space().file, "compacted the data file");
        Ok(())
    }

    /// Moves blocks from the file's end into its holes, and cuts the end off. Returns whether
    /// `pause` let it finish.
    fn evacuate(&self, pause: Pause) -> Result<bool> {
        self.blocks.prefer_low(true);
        let _until_the_end = PreferLow(&self.blocks);
        let mut size = u64::MAX;
        for _ in 0..ROUNDS {
            let space = self.blocks.space();
            let used = space.file - space.free;
            // Blocks do not fill holes exactly.
            let boundary = used + used / 32;
            if !self.tree.compactor().evacuate(boundary, &mut *pause).lift()? {
                return Ok(false);
            }
            // The first checkpoint frees the blocks that moved, and the second moves what the
            // first could not place.
            self.checkpointer.checkpoint_for(Occasion::Compaction)?;
            self.checkpointer.checkpoint_for(Occasion::Compaction)?;
            let before = std::mem::replace(&mut size, self.blocks.space().file);
            if size >= before || size <= boundary + self.committer.reserve().needed() {
                break;
            }
        }
        Ok(true)
    }

    /// Merges the spills, and repacks if that is worth it. Returns whether `pause` let it finish.
    fn rewrite_leaves(&self, pause: Pause) -> Result<bool> {
        let passes = self.tree.compactor();
        if !passes.merge_spills(&mut *pause).lift()? {
            return Ok(false);
        }
        let used = self.blocks.used();
        let packed = (used as f64 / passes.repacking_gain().lift()?) as u64;
        Ok(!self.is_worth_it(used.saturating_sub(packed)) || passes.repack(pause).lift()?)
    }

    fn is_worth_it(&self, gain: u64) -> bool {
        gain > (self.blocks.used() / IDLE_WASTE).max(LEAST_IDLE_GAIN)
    }
}

impl Shrink for Compactor {
    fn shrink(&self, pace: Pace) -> Result<bool> {
        let Some(_alone) = self.running.try_lock() else { return Ok(false) };
        let pause = &mut || {
            self.checkpointer.keep_room().map_err(Lifted)?;
            Ok(self.requested.try_lock().is_some() && pace())
        };
        self.checkpointer.checkpoint()?;
        // Whatever moved would stay where it is too.
        if self.blocks.has_readers() {
            return Ok(true);
        }
        if !self.tree.has_frozen_snapshot() && !self.rewrite_leaves(pause)? {
            return Ok(false);
        }
        self.checkpointer.checkpoint()?;
        let spare = self.blocks.space().free.saturating_sub(self.committer.reserve().needed());
        if self.is_worth_it(spare) { self.evacuate(pause) } else { Ok(true) }
    }
}
