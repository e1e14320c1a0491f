//! Giving space back: repack sparse leaves, move blocks towards the start of the file, and cut
//! off its end.

use tierstone_blockmgr::BlockManager;

use crate::checkpoint::Occasion;
use crate::engine::Engine;
use crate::error::{Error, Lift, Lifted, Result};

/// Each round can use the space that the one before has freed.
const ROUNDS: usize = 4;

/// Lets blocks go anywhere again, however the compaction ends.
struct PreferLow<'a>(&'a BlockManager);

impl Drop for PreferLow<'_> {
    fn drop(&mut self) {
        self.0.prefer_low(false);
    }
}

impl Engine {
    pub fn compact(&self) -> Result<()> {
        let _alone = self.compacting.lock();
        self.checkpoint()?;
        self.tree.repack(|| self.keep_reserve().map_err(Lifted)).lift()?;
        self.checkpoint()?;

        self.blocks.prefer_low(true);
        let _until_the_end = PreferLow(&self.blocks);
        let mut size = u64::MAX;
        for _ in 0..ROUNDS {
            let space = self.blocks.space();
            let used = space.file - space.free;
            // Blocks do not fill holes exactly.
            let boundary = used + used / 32;
            self.tree.evacuate(boundary, || self.keep_reserve().map_err(Lifted)).lift()?;
            // The first checkpoint frees the blocks that moved, and the second moves what the
            // first could not place.
            self.checkpoint_for(Occasion::Compaction)?;
            self.checkpoint_for(Occasion::Compaction)?;
            let before = std::mem::replace(&mut size, self.blocks.space().file);
            if size >= before || size <= boundary + self.space_needed() {
                break;
            }
        }
        tracing::info!(bytes = size, "compacted the data file");
        Ok(())
    }

    /// A rewritten block is free only after a checkpoint, so on a full disk one comes early.
    fn keep_reserve(&self) -> Result<()> {
        self.check_writable()?;
        match self.reserve(0) {
            Err(Error::DiskFull { .. }) if self.blocks.space().held > 0 => self.checkpoint(),
            Err(Error::DiskFull { .. }) => Ok(()),
            other => other,
        }
    }
}
