//! Writing a new database for a backup or a salvage. Its data file gets its real name only once it
//! is complete and durable.

use std::path::Path;
use std::sync::Arc;

use tierstone_blockmgr::fs::Dir;
use tierstone_blockmgr::{BlockManager, Config, Manifest};
use tierstone_btree::Tree;

use crate::error::{self, Error, Lift, Result};
use crate::lifecycle::{DATA_FILE, PARTIAL_FILE};
use crate::options::Options;

/// The copy is only appended to, so it needs little cache.
const CACHE_SIZE: u64 = 2 << 20;

/// Builds a database in an empty directory from what `fill` loads.
pub(super) fn write_copy(
    options: &Options,
    path: &Path,
    fill: impl FnOnce(&Tree) -> Result<()>,
) -> Result<()> {
    let dir = Dir::new(options.fs.clone(), path).lift()?;
    dir.create().lift()?;
    let check_empty = || match dir.list().lift()?.is_empty() {
        true => Ok(()),
        false => Err(error::not_empty(dir.path())),
    };
    // Only the second look is binding. The first gives an open database the better error.
    check_empty()?;
    let _lock = dir.lock().lift()?;
    check_empty()?;
    let config = Config { direct_io: false, read_only: false, ..options.blocks.clone() };
    let build = || {
        BlockManager::create(&dir, PARTIAL_FILE, &config).lift()?;
        let blocks = Arc::new(BlockManager::open(&dir, PARTIAL_FILE, &config).lift()?);
        blocks.load_free_space().lift()?;
        let tree =
            tierstone_btree::Config { cache_size: CACHE_SIZE, read_only: false, ..options.tree() };
        let tree = Tree::new(blocks.clone(), tree);
        fill(&tree)?;
        let (root, capture) =
            tree.lock_checkpoint().write_out(&tree.snapshot(), || blocks.capture()).lift()?;
        blocks.commit(capture, Manifest { root, ..Manifest::default() }).lift()?;
        blocks.trim(0).lift()?;
        dir.rename(PARTIAL_FILE, DATA_FILE).lift()?;
        dir.sync().lift()?;
        dir.sync_ancestors().lift()
    };
    build().map_err(|error| {
        let _ = [PARTIAL_FILE, DATA_FILE].map(|name| dir.remove(name));
        match error {
            // It is the copy that failed to sync, and the original goes on.
            Error::Halted { cause, .. } => Error::clone(&cause),
            other => other,
        }
    })
}
