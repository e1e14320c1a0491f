//! Creating and recovering a database.
//!
//! Nothing is written until the files are known to be sound. After that, recovery trusts nothing
//! that it merely read: the header is written again, and what the log held goes into a checkpoint.

use std::path::Path;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::fs::Dir;
use tierstone_blockmgr::sync::Mutex;
use tierstone_btree::{Commit, KeyRange, Tree};

use crate::batch::{Batch, Decoded, Logged, Row, patch};
use crate::commit::Sequencer;
use crate::conflicts::Conflicts;
use crate::engine::Engine;
use crate::error::{self, Error, Lift, Lifted, Result};
use crate::log::{Log, Replay, parse_name};
use crate::options::Options;
use crate::tier::OpenTier;

pub(crate) const DATA_FILE: &str = "data.tierstone";
/// A new, empty data file, until it is durable.
const NEW_FILE: &str = "new.tierstone";
/// The data file of a backup or a salvage, until it is complete.
pub(crate) const PARTIAL_FILE: &str = "partial.tierstone";

/// What a salvage's replay had to leave out.
#[derive(Default)]
pub(crate) struct Skipped {
    pub keys: Vec<(KeyRange, Error)>,
    pub log: Option<Error>,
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
    dir.remove(NEW_FILE).lift()?;
    BlockManager::create(dir, NEW_FILE, &options.blocks)
        .inspect_err(|_| drop(dir.remove(NEW_FILE)))
        .lift()?;
    dir.rename(NEW_FILE, DATA_FILE).lift()
}

impl Engine {
    /// With `skipped`, a read-only open goes on past damage, and notes it there.
    pub fn open(options: &Options, path: &Path, mut skipped: Option<&mut Skipped>) -> Result<Self> {
        options.validate()?;
        let dir = Dir::new(options.fs.clone(), path).lift()?;
        let read_only = options.blocks.read_only;
        if options.create && !read_only {
            dir.create().lift()?;
        }
        let lock = dir.lock().lift()?;
        let names = dir.list().lift()?;
        if !names.iter().any(|name| name == DATA_FILE) {
            create(&dir, &names, options)?;
        }

        let blocks = Arc::new(BlockManager::open(&dir, DATA_FILE, &options.blocks).lift()?);
        let tier = OpenTier::open(options.tier.as_ref(), &blocks)?;
        let manifest = blocks.manifest();
        let after = Commit(manifest.commit);
        let cipher = blocks.cipher().cloned();
        let replay =
            manifest.log.map(|start| Replay { dir: &dir, cipher: cipher.as_deref(), start, after });
        if skipped.is_none() {
            blocks.load_free_space().lift()?;
        }
        if !read_only {
            replay.iter().try_for_each(|replay| replay.run(|_, _| Ok(())))?;
            dir.sync().lift()?;
            dir.sync_ancestors().lift()?;
            blocks.amend(manifest.log).lift()?;
        }

        let evidence = (options.cache_size / 16).max(4 << 20) as usize;
        let engine = Self {
            options: options.clone(),
            dir: dir.clone(),
            lock: Mutex::new(Some(lock)),
            tree: Tree::new(blocks.clone(), options.tree()),
            blocks,
            tier,
            log: Log::new(dir.clone(), cipher.clone()),
            health: Default::default(),
            sequencer: CachePadded::new(Mutex::new(Sequencer {
                last: after,
                conflicts: Conflicts::new(evidence),
                lost: 0,
            })),
            order: Default::default(),
            catalog: Default::default(),
            checkpoints: Default::default(),
            signals: Default::default(),
            short_of_space: Mutex::default(),
            compacting: Mutex::default(),
            promised: Default::default(),
        };
        if let Some(replay) = replay {
            let result = replay.run(|_, decoded| engine.replay(decoded, skipped.as_deref_mut()));
            match (result, &mut skipped) {
                (Err(error), Some(skipped)) => skipped.log = Some(error),
                (result, _) => result?,
            }
            tracing::info!(commits = engine.tree.visible().0 - after.0, "replayed the log");
        }
        match engine.undo_unfinished_loads() {
            // The salvage meets the same damage in the catalog, and reports it.
            Err(_) if skipped.is_some() => {}
            other => other?,
        }
        if !read_only {
            // On a full disk the log stays down, and the first write tries again.
            tolerate_full_disk(engine.checkpoint())?;
        }
        Ok(engine)
    }

    fn replay(&self, decoded: Decoded, mut skipped: Option<&mut Skipped>) -> Result<()> {
        let mut patched = Vec::new();
        let mut rows = Vec::with_capacity(decoded.rows.len());
        for (key, logged) in decoded.rows {
            let mut old = Vec::new();
            let reachable = match logged {
                Logged::Patch(..) => self.tree.get(key, None, &mut old).map(drop).lift(),
                _ if skipped.is_some() => self.tree.target(key).map(drop).lift(),
                _ => Ok(()),
            };
            match (reachable, &mut skipped, logged) {
                (Err(error), Some(skipped), _) => skipped.keys.push((KeyRange::only(key), error)),
                (Err(error), None, _) => return Err(error),
                (Ok(()), _, Logged::Put(value)) => rows.push(Row::new(key, Some(value))),
                (Ok(()), _, Logged::Delete) => rows.push(Row::new(key, None)),
                (Ok(()), _, Logged::Patch(offset, bytes)) => {
                    patch(&mut old, offset, bytes);
                    patched.push((rows.len(), old));
                    rows.push(Row::new(key, None));
                }
            }
        }
        for (i, value) in &patched {
            rows[*i].value = Some(value);
        }
        self.recover(Batch { ranges: &decoded.ranges, rows: &rows })
    }

    /// Commits in memory alone, before any other thread runs.
    pub fn recover(&self, batch: Batch) -> Result<()> {
        let commit = self.tree.visible().next();
        let untidy = self.apply(batch, commit, &self.targets(batch)?)?;
        self.sequencer.lock().last = commit;
        self.tree.publish(commit);
        untidy
            .into_iter()
            .try_for_each(|target| tolerate_full_disk(self.tree.tidy(&target).lift()))?;
        tolerate_full_disk(self.tree.throttle_range_deletes().lift())?;
        tolerate_full_disk(self.tree.throttle(self.weight(batch), || Ok::<_, Lifted>(())).lift())?;
        self.tree.release_memory_of(batch.size());
        Ok(())
    }
}

/// What cannot be written during recovery stays in memory, where it can be read.
fn tolerate_full_disk(result: Result<()>) -> Result<()> {
    match result {
        Err(Error::DiskFull { .. }) => Ok(()),
        other => other,
    }
}
