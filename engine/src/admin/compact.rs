//! Giving space back: repack sparse leaves, move blocks towards the start of the file, cut off its
//! end, and zero the holes that remain.

use std::sync::Arc;

use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::sync::Mutex;
use tierstone_btree::Tree;

use crate::commit::{Checkpoints, Committer};
use crate::error::{Error, Lift, Lifted, Result};
use crate::health::Health;
use crate::lifecycle::{Checkpointer, Occasion};

/// Each round can use the space that the one before has freed.
const ROUNDS: usize = 4;

/// Lets blocks go anywhere again, however the compaction ends.
struct PreferLow<'a>(&'a BlockManager);

impl Drop for PreferLow<'_> {
    fn drop(&mut self) {
        self.0.prefer_low(false);
    }
}

pub(crate) struct Compactor {
    blocks: Arc<BlockManager>,
    tree: Arc<Tree>,
    health: Arc<Health>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    running: Mutex<()>,
}

impl Compactor {
    pub fn new(
        blocks: Arc<BlockManager>,
        tree: Arc<Tree>,
        health: Arc<Health>,
        committer: Arc<Committer>,
        checkpointer: Arc<Checkpointer>,
    ) -> Self {
        Self { blocks, tree, health, committer, checkpointer, running: Mutex::default() }
    }

    pub fn compact(&self) -> Result<()> {
        let _alone = self.running.lock();
        self.checkpointer.checkpoint()?;
        self.tree.compactor().repack(|| self.keep_reserve().map_err(Lifted)).lift()?;
        self.checkpointer.checkpoint()?;

        self.blocks.prefer_low(true);
        let _until_the_end = PreferLow(&self.blocks);
        let mut size = u64::MAX;
        for _ in 0..ROUNDS {
            let space = self.blocks.space();
            let used = space.file - space.free;
            // Blocks do not fill holes exactly.
            let boundary = used + used / 32;
            self.tree
                .compactor()
                .evacuate(boundary, || self.keep_reserve().map_err(Lifted))
                .lift()?;
            // The first checkpoint frees the blocks that moved, and the second moves what the
            // first could not place.
            self.checkpointer.checkpoint_for(Occasion::Compaction)?;
            self.checkpointer.checkpoint_for(Occasion::Compaction)?;
            let before = std::mem::replace(&mut size, self.blocks.space().file);
            if size >= before || size <= boundary + self.committer.reserve().needed() {
                break;
            }
        }
        self.committer.observe(self.blocks.scrub().lift())?;
        tracing::info!(bytes = size, "compacted the data file");
        Ok(())
    }

    /// The old place of a moved block is free only after a checkpoint, so on a full disk one comes early.
    fn keep_reserve(&self) -> Result<()> {
        self.health.check_writable()?;
        match self.committer.reserve().allocate(0) {
            Err(Error::DiskFull { .. }) if self.blocks.space().held > 0 => {
                self.checkpointer.checkpoint()
            }
            Err(Error::DiskFull { .. }) => Ok(()),
            other => other,
        }
    }
}
