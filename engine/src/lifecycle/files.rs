//! A database's directory: creating it, locking it, and checking its files before any is written.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use tierstone_blockmgr::fs::{Access, Dir};
use tierstone_blockmgr::{BlockManager, Error as BlockError};
use tierstone_btree::Commit;

use super::tier::OpenTier;
use crate::error::{self, Lift, Result};
use crate::log::{Log, Replay, parse_name};
use crate::options::Options;

pub(crate) const DATA_FILE: &str = "data.tierstone";
/// A new, empty data file, until it is durable.
const NEW_FILE: &str = "new.tierstone";
/// The data file of a backup or a salvage, until it is complete.
pub(crate) const PARTIAL_FILE: &str = "partial.tierstone";

/// There are two locks. The directory's keeps out this host, every release included. The data
/// file's keeps out the other hosts of a network file system.
pub(crate) struct Files {
    blocks: Arc<BlockManager>,
    tier: OpenTier,
    dir: Dir,
}

fn create(dir: &Dir, names: &[String], options: &Options) -> Result<()> {
    let missing = |detail| Err(error::corrupt(&dir.path().join(DATA_FILE), 0, detail));
    if names.iter().any(|name| parse_name(name).is_some()) {
        return missing("the file is missing, though its log is there");
    }
    if names.iter().any(|name| name == PARTIAL_FILE) {
        return missing("the backup or salvage that was writing it did not finish");
    }
    if !options.create || options.blocks.read_only {
        return Err(error::not_found(dir.path()));
    }
    // If the new file vanishes, another host has renamed it or taken over, and is now opening.
    let overtaken = |error| match error {
        BlockError::Io { cause, .. } if cause.kind() == ErrorKind::NotFound => {
            BlockError::Locked { path: dir.path().to_owned() }
        }
        other => other,
    };
    if names.iter().any(|name| name == NEW_FILE) {
        // Its lock tells one that a crash has left from one that another host is writing.
        let _abandoned =
            dir.open_locked(NEW_FILE, Access::Write, false).map_err(overtaken).lift()?;
        dir.remove(NEW_FILE).lift()?;
    }
    let _locked = BlockManager::create(dir, NEW_FILE, &options.blocks).lift()?;
    // Another host may have finished since the listing, but none can while this file is ours.
    match dir.has(DATA_FILE).lift()? {
        true => dir.remove(NEW_FILE).lift(),
        false => dir.rename(NEW_FILE, DATA_FILE).map_err(overtaken).lift(),
    }
}

impl Files {
    /// When `salvaging`, it does not read the free list, which may be damaged.
    pub fn open(options: &Options, path: &Path, salvaging: bool) -> Result<Self> {
        let read_only = options.blocks.read_only;
        let open_dir = if options.create && !read_only { Dir::create } else { Dir::new };
        let dir = open_dir(options.fs.clone(), path).lift()?;
        dir.lock().lift()?;
        let names = dir.list().lift()?;
        if !names.iter().any(|name| name == DATA_FILE) {
            create(&dir, &names, options)?;
        }

        let blocks = Arc::new(BlockManager::open(&dir, DATA_FILE, &options.blocks).lift()?);
        let tier = OpenTier::open(options.tier.as_ref(), &blocks)?;
        let files = Self { blocks, tier, dir };
        if !salvaging {
            files.blocks.load_free_space().lift()?;
        }
        if !read_only {
            files.replay().iter().try_for_each(|replay| replay.run(|_| Ok(())))?;
            files.dir.sync().lift()?;
            files.dir.sync_ancestors().lift()?;
            files.blocks.amend(files.blocks.manifest().log).lift()?;
        }
        Ok(files)
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn blocks(&self) -> &Arc<BlockManager> {
        &self.blocks
    }

    /// A log in this directory. It is down until the first checkpoint.
    pub fn new_log(&self) -> Log {
        Log::new(self.dir.clone(), self.blocks.clone())
    }

    /// Fails if a later open would not find the data file that this one is using.
    pub fn check_present(&self) -> Result<()> {
        self.blocks.check_named(&self.dir, DATA_FILE).lift()
    }

    pub fn tier_stats(&self) -> nvcache::Stats {
        self.tier.stats()
    }

    /// The log after the last checkpoint, if there is one.
    pub(super) fn replay(&self) -> Option<Replay<'_>> {
        let manifest = self.blocks.manifest();
        let cipher = self.blocks.cipher().map(|cipher| &**cipher);
        Some(Replay {
            dir: &self.dir,
            cipher,
            start: manifest.log?,
            after: Commit(manifest.commit),
        })
    }

    /// The directory's lock goes last, so that whoever takes it next finds the rest free.
    pub(super) fn close(&self) {
        self.blocks.close();
        self.tier.close();
        self.dir.close();
    }
}
