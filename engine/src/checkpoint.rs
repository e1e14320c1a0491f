//! Checkpoints: every table and the free space, as of one commit.
//!
//! The log is cut at that commit, so recovery replays exactly the commits that the checkpoint
//! lacks. Old segments are deleted only after both headers name the new one.

use std::time::Instant;

use tierstone_blockmgr::Manifest;
use tierstone_blockmgr::sync::{AtomicBool, AtomicU64, Mutex, Ordering::Relaxed};
use tierstone_btree::Commit;

use crate::durability::Durability;
use crate::engine::Engine;
use crate::error::{Error, Lift, Result};

/// A free end of the file smaller than this is kept for the next writes.
const TAIL_KEPT: u64 = 8 << 20;

/// However small the log's limit, it may be passed by this much before writers wait.
const LEAST_OVERRUN: u64 = 32 << 20;

#[derive(Default)]
pub(crate) struct Checkpoints {
    pub running: Mutex<()>,
    /// Set when the log has grown far past its limit.
    overdue: AtomicBool,
    pub count: AtomicU64,
    pub last_micros: AtomicU64,
}

/// Why a checkpoint is taken.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Occasion {
    /// A caller waits for it.
    Request,
    /// Nobody waits, so it spreads its writes.
    Background,
    /// The free list moves even if nothing else has, and the file's free end goes.
    Compaction,
    /// It leaves no log.
    Close,
}

impl Engine {
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_for(Occasion::Request)
    }

    /// Asks for a checkpoint if the log, at `bytes`, has passed its limit.
    #[inline]
    pub fn note_log_size(&self, bytes: u64) {
        let limit = self.options.log_limit();
        if bytes > limit {
            self.signals.checkpoint.raise();
            if bytes - limit > limit.max(LEAST_OVERRUN) {
                self.checkpoints.overdue.store(true, Relaxed);
            }
        }
    }

    /// Back-pressure: on a slow disk, writers would otherwise grow the log without bound while
    /// one checkpoint syncs.
    #[inline]
    pub fn await_overdue_checkpoint(&self) {
        if self.checkpoints.overdue.load(Relaxed) {
            let _finished = self.tree.stall(|| self.checkpoints.running.lock());
            self.checkpoints.overdue.store(false, Relaxed);
        }
    }

    pub fn checkpoint_for(&self, occasion: Occasion) -> Result<()> {
        let _running = self.checkpoints.running.lock();
        match occasion {
            Occasion::Close => self.health.check_not_halted()?,
            _ => self.check_writable()?,
        }
        let commit = self.observe(self.write_checkpoint(occasion)).inspect_err(|error| {
            // A write has landed on a damaged leaf. No checkpoint will ever succeed, so taking
            // more writes would only put them at risk.
            if let Error::Corrupt { .. } = error {
                self.halt(error.clone());
            }
        })?;
        self.observe(self.tidy_files(occasion, commit))
    }

    fn write_checkpoint(&self, occasion: Occasion) -> Result<Commit> {
        let started = Instant::now();
        let mut upkeep = self.tree.upkeep();
        upkeep.paced = occasion == Occasion::Background;
        let sequencer = self.sequencer.lock();
        let snapshot = self.tree.snapshot_from(sequencer.last);
        if occasion == Occasion::Close {
            self.log.go_down();
        }
        let (log, covered) = (self.log.rotate(), self.log.stats().pending_bytes);
        drop(sequencer);

        let commit = snapshot.commit();
        self.await_visible(commit)?;
        let (root, capture) = upkeep.write_out(&snapshot, || self.blocks.capture()).lift()?;
        drop((snapshot, upkeep));

        let manifest = Manifest { root, commit: commit.0, log };
        // The header vouches that the new segment exists.
        self.log.sync_all()?;
        if manifest != self.blocks.manifest() || occasion == Occasion::Compaction {
            self.blocks.commit(capture, manifest).lift()?;
            let micros = started.elapsed().as_micros() as u64;
            self.checkpoints.count.fetch_add(1, Relaxed);
            self.checkpoints.last_micros.store(micros, Relaxed);
            tracing::info!(commit = commit.0, micros, "wrote a checkpoint");
        }
        self.log.forget(covered);
        Ok(commit)
    }

    /// Gives back what the checkpoint at `commit` has made needless, and brings the log up.
    fn tidy_files(&self, occasion: Occasion, commit: Commit) -> Result<()> {
        // A header that failed halfway may name some other segment, which must then stay.
        if self.blocks.is_settled() {
            self.log.remove_before(self.blocks.manifest().log)?;
        }
        let spare = match occasion {
            Occasion::Compaction | Occasion::Close => 0,
            Occasion::Request | Occasion::Background => TAIL_KEPT + self.blocks.space().file / 8,
        };
        self.blocks.trim(self.space_needed() + spare).lift()?;

        if self.options.durability == Durability::Checkpoint
            || occasion == Occasion::Close
            || self.log.is_up()
        {
            return Ok(());
        }
        let sequencer = self.sequencer.lock();
        if sequencer.last != commit {
            return Ok(());
        }
        match self.log.start(commit, |start| self.blocks.amend(Some(start)).lift()) {
            // The checkpoint stands. Commits find the log down, and try again.
            Err(Error::DiskFull { .. }) => Ok(()),
            other => other,
        }
    }

    /// Makes every commit so far durable.
    pub fn sync(&self) -> Result<()> {
        self.check_writable()?;
        self.health.take_unreported()?;
        if self.log.is_up() { self.observe(self.log.sync_all()) } else { self.checkpoint() }
    }
}
