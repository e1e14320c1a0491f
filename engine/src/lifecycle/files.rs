//! A database's directory: creating it, locking it, and checking its files before any is written.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use tierstone_blockmgr::fs::{Access, Dir, Lock};
use tierstone_blockmgr::sync::Mutex;
use tierstone_blockmgr::{BlockManager, Error as BlockError};
use tierstone_btree::Commit;

use super::attach::attach;
use super::tier::OpenTier;
use crate::error::{self, Error, Lift, Result};
use crate::log::{LiveLog, Log, Replay, parse_name};
use crate::options::Options;

pub(crate) const DATA_FILE: &str = "data.tierstone";
/// A new, empty data file, until it is durable.
const NEW_FILE: &str = "new.tierstone";
/// The data file of a backup or a salvage, until it is complete.
pub(crate) const PARTIAL_FILE: &str = "partial.tierstone";

/// Everyone shares the directory's lock, which release 1 takes for itself. The data file's lock keeps
/// a writer apart from other writers and from read-only opens, on every host. On this host the
/// directory's signature does too, even if the data file is replaced. Attached readers take neither.
pub(crate) struct Files {
    blocks: Arc<BlockManager>,
    tier: OpenTier,
    dir: Dir,
    /// An attached reader's log, until it is replayed.
    live_log: Mutex<Option<LiveLog>>,
    is_attached: bool,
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
    let _locked =
        BlockManager::create(dir, NEW_FILE, &options.blocks()).map_err(overtaken).lift()?;
    // Another host may have finished since the listing, but none can while this file is ours.
    match dir.has(DATA_FILE).lift()? {
        true => dir.remove(NEW_FILE).lift(),
        false => dir.rename(NEW_FILE, DATA_FILE).map_err(overtaken).lift(),
    }
}

/// Takes the directory's shared lock, after creating the database if need be.
fn enter(dir: &Dir, options: &Options) -> Result<()> {
    if !dir.has(DATA_FILE).lift()? {
        let is_left = |name: &String| name == PARTIAL_FILE || parse_name(name).is_some();
        // A reader that comes too early must not be in the way of whoever creates the database.
        if options.blocks.read_only && !dir.list().lift()?.iter().any(is_left) {
            return Err(error::not_found(dir.path()));
        }
        dir.lock(lock_for(options)).lift()?;
        let names = dir.list().lift()?;
        if !names.iter().any(|name| name == DATA_FILE) {
            create(dir, &names, options)?;
        }
    }
    dir.lock(Lock::Shared).lift()
}

fn lock_for(options: &Options) -> Lock {
    if options.blocks.read_only { Lock::Shared } else { Lock::Exclusive }
}

/// Opens the directory and does `work` in it. If that finds it locked, the error says by whom.
fn within<T>(options: &Options, path: &Path, work: impl FnOnce(&Dir) -> Result<T>) -> Result<T> {
    let open_dir = if options.create && !options.blocks.read_only { Dir::create } else { Dir::new };
    let dir = open_dir(options.fs.clone(), path).lift()?;
    enter(&dir, options).and_then(|()| work(&dir)).map_err(|error| match error {
        Error::Locked { path, .. } => Error::Locked { path, holder: dir.holder() },
        other => other,
    })
}

impl Files {
    /// When `salvaging`, it does not read the free list, which may be damaged.
    pub fn open(options: &Options, path: &Path, salvaging: bool) -> Result<Self> {
        let read_only = options.blocks.read_only;
        let files = within(options, path, |dir| {
            // First, since some FUSE file systems drop a file's locks whenever it is closed.
            dir.sign(lock_for(options)).lift()?;
            let blocks = Arc::new(BlockManager::open(dir, DATA_FILE, &options.blocks()).lift()?);
            if !read_only && !blocks.can_see_readers().lift()? {
                dir.lock(Lock::Exclusive).lift()?;
            }
            let tier = OpenTier::open(options.tier.as_ref(), &blocks, read_only)?;
            Ok(Self {
                blocks,
                tier,
                dir: dir.clone(),
                live_log: Mutex::default(),
                is_attached: false,
            })
        })?;
        if !salvaging {
            files.blocks.load_free_space().lift()?;
        }
        if !read_only {
            files.replay().into_iter().try_for_each(|replay| replay.run(|_| Ok(())))?;
            files.dir.sync().lift()?;
            files.dir.sync_ancestors().lift()?;
            files.blocks.take_over().lift()?;
        }
        Ok(files)
    }

    /// Opens them beside their writer, if there is one. `options` are read-only.
    pub fn attach(options: &Options, path: &Path) -> Result<Self> {
        within(options, path, |dir| Self::attach_in(dir.clone(), options))
    }

    /// Attaches to the same directory again, wherever that is by now.
    pub fn attach_again(&self, options: &Options) -> Result<Self> {
        if !self.is_attached {
            return Err(error::invalid("only a database from `attach` can be refreshed"));
        }
        self.check_present()?;
        Self::attach_in(self.dir.share().lift()?, options)
    }

    /// It leaves the tier alone: whoever has a tier's file keeps the writer out of it.
    fn attach_in(dir: Dir, options: &Options) -> Result<Self> {
        let (blocks, live_log) = attach(&dir, &options.blocks())?;
        blocks.load_free_space().lift()?;
        let (blocks, tier, live_log) =
            (Arc::new(blocks), OpenTier::default(), Mutex::new(live_log));
        Ok(Self { blocks, tier, dir, live_log, is_attached: true })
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

    /// The log after the last checkpoint, if there is one. An attached reader asks only once.
    pub(super) fn replay(&self) -> Option<Replay<'_>> {
        let manifest = self.blocks.manifest();
        let cipher = self.blocks.cipher().map(|cipher| &**cipher);
        Some(Replay {
            dir: &self.dir,
            cipher,
            start: manifest.log?,
            after: Commit(manifest.commit),
            live: self.live_log.lock().take(),
        })
    }

    /// The directory's lock goes last, so that whoever takes it next finds the rest free.
    pub(super) fn close(&self) {
        self.blocks.close();
        self.tier.close();
        self.dir.close();
    }
}
