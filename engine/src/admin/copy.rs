//! Writing a new database for a backup or a salvage. Its data file gets its real name only once it
//! is complete and durable.

use std::path::Path;
use std::sync::Arc;

use tierstone_blockmgr::fs::{Dir, Lock};
use tierstone_blockmgr::{BlockManager, Config};
use tierstone_btree::Tree;

use crate::error::{self, Error, Lift, Result};
use crate::lifecycle::{DATA_FILE, PARTIAL_FILE};
use crate::options::Options;

/// The copy is only appended to, so it needs little cache.
const CACHE_SIZE: u64 = 2 << 20;

/// What a new file system holds.
const LOST_AND_FOUND: &str = "lost+found";

fn check_empty(dir: &Dir, but_for: &[&str]) -> Result<()> {
    let is_known = |name: &String| name == LOST_AND_FOUND || but_for.contains(&name.as_str());
    match dir.list().lift()?.iter().all(is_known) {
        true => Ok(()),
        false => Err(error::not_empty(dir.path())),
    }
}

/// It is the copy that has failed to sync, and the original goes on.
fn not_halted(error: Error) -> Error {
    match error {
        Error::Halted { cause, .. } => Error::clone(&cause),
        other => other,
    }
}

/// Builds a database in an empty directory from what `fill` loads.
pub(super) fn write_copy(
    options: &Options,
    path: &Path,
    fill: impl FnOnce(&Tree) -> Result<()>,
) -> Result<()> {
    options.validate()?;
    let dir = Dir::create(options.fs.clone(), path).lift()?;
    check_empty(&dir, &[])?;
    dir.lock(Lock::Exclusive).lift()?;
    let config = Config { direct_io: false, read_only: false, ..options.blocks() };
    let blocks = BlockManager::create(&dir, PARTIAL_FILE, &config).lift().map_err(not_halted)?;
    let (blocks, mut name) = (Arc::new(blocks), PARTIAL_FILE);
    let build = || {
        // Only a look under both locks is binding.
        check_empty(&dir, &[PARTIAL_FILE])?;
        blocks.load_free_space().lift()?;
        let tree =
            tierstone_btree::Config { cache_size: CACHE_SIZE, read_only: false, ..options.tree() };
        let tree = Tree::new(blocks.clone(), tree).lift()?;
        fill(&tree)?;
        let (manifest, capture) =
            tree.lock_checkpoint().write_out(&tree.snapshot(), || blocks.capture()).lift()?;
        blocks.commit(capture, manifest).lift()?;
        blocks.trim(0, false, 0).lift()?;
        dir.rename(PARTIAL_FILE, DATA_FILE).lift()?;
        name = DATA_FILE;
        dir.sync().lift()?;
        dir.sync_ancestors().lift()
    };
    build().map_err(not_halted).inspect_err(|_| drop(dir.remove(name)))
}
