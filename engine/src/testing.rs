//! Hooks for this project's own tests. They are not part of the API.

use std::sync::Arc;

use tierstone_blockmgr::fs::FileSystem;

pub use crate::batch::{Decoded, Logged};
use crate::checkpoint::Occasion;
use crate::error::{Lift, Result};
pub use crate::error::{corrupt, halted};
pub use crate::log::record::{Head, Place};
use crate::{Db, Options};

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
    let engine = db.engine();
    engine.check_writable()?;
    engine.observe(engine.tree.maintain(|| false).lift())?;
    if engine.log.stats().pending_bytes > engine.options.log_limit() {
        engine.checkpoint_for(Occasion::Request)?;
    }
    Ok(())
}

/// Shrinks the cache below what [`Options`] allows, so that a few rows make it evict.
pub fn with_tiny_cache(mut options: Options, bytes: u64) -> Options {
    (options.cache_size, options.least_cache_size) = (bytes, 0);
    options
}
