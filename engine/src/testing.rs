//! Hooks for this project's own tests. They are not part of the API.

use std::sync::Arc;
use std::time::Duration;

use tierstone_blockmgr::fs::FileSystem;

use crate::api::Db;
use crate::commit::Checkpoints;
use crate::error::{Lift, Result};
pub use crate::error::{corrupt, halted};
use crate::lifecycle::Shrink;
pub use crate::log::{Decoded, Head, Logged, Place};
use crate::options::Options;

/// Puts another file system behind the database.
pub fn with_file_system(mut options: Options, fs: Arc<dyn FileSystem>) -> Options {
    options.fs = fs;
    options
}

/// Starts no thread and reads no clock, so that the same calls always make the same I/O.
pub fn without_background(mut options: Options) -> Options {
    options.background = false;
    options
}

/// Does once what the background threads would do.
pub fn run_background(db: &Db) -> Result<()> {
    let engine = db.engine.get()?;
    engine.health.check_writable()?;
    engine.committer.observe(engine.tree.maintain(|| false).lift())?;
    if engine.checkpointer.is_due() {
        engine.checkpointer.checkpoint()?;
    }
    Ok(())
}

/// Has the database count as idle after `time` without a commit.
pub fn with_idle_after(mut options: Options, time: Duration) -> Options {
    options.idle_after = time;
    options
}

/// Has a parent's spills combined once it has `most`, from 1 to 7, so that few writes lead there.
pub fn with_usual_spills(mut options: Options, most: usize) -> Options {
    options.usual_spills = most;
    options
}

/// Does, without a pause, what an idle database would.
pub fn shrink_as_if_idle(db: &Db) -> Result<()> {
    let engine = db.engine.get()?;
    engine.committer.observe(engine.compactor.shrink(&mut || true)).map(drop)
}

/// Shrinks the cache below what [`Options`] allows, so that a few rows make it evict.
pub fn with_tiny_cache(mut options: Options, bytes: u64) -> Options {
    (options.cache_size, options.least_cache_size) = (bytes, 0);
    options
}
