//! Checkpoints: every table and the free space, as of one commit.
//!
//! The log is cut at that commit, so recovery replays exactly the commits that the checkpoint
//! lacks. Old segments are deleted only after both headers name the new one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tierstone_blockmgr::sync::{AtomicBool, AtomicU64, Mutex, Ordering::Relaxed};
use tierstone_blockmgr::{BlockManager, Manifest};
use tierstone_btree::{Commit, Signal, Tree};

use super::files::Files;
use crate::catalog::unused_ranges;
use crate::commit::{Checkpoints, Committer};
use crate::durability::Durability;
use crate::error::{Error, Lift, Lifted, Result, tolerate_full_disk};
use crate::health::Health;
use crate::log::Log;
use crate::options::Options;
use crate::stats::CheckpointStats;

/// A free end of the file smaller than this is kept for the next writes.
const TAIL_KEPT: u64 = 8 << 20;

/// However small the log's limit, it may be passed by this much before writers wait.
const LEAST_OVERRUN: u64 = 32 << 20;

/// Merges leave old leaves that only a checkpoint frees. It comes early once those are this share
/// of the data, and this many bytes.
const MOST_HELD: (u64, u64) = (12, 4 << 20);

/// Every commit reads it, so it shares a cache line with nothing else.
#[repr(align(128))]
pub(crate) struct Checkpointer {
    files: Arc<Files>,
    blocks: Arc<BlockManager>,
    tree: Arc<Tree>,
    log: Arc<Log>,
    health: Arc<Health>,
    committer: Arc<Committer>,
    durability: Durability,
    log_limit: u64,
    /// The old blocks that the last checkpoint could not free, since snapshots need them.
    still_held: AtomicU64,
    /// The bulk appends that are under way, or could not be undone.
    appends: AtomicU64,
    running: Mutex<()>,
    /// Raised when the log has passed its limit.
    wanted: Signal,
    /// Set when the log has grown far past its limit.
    overdue: AtomicBool,
    count: AtomicU64,
    last_micros: AtomicU64,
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

impl Checkpointer {
    pub fn new(
        options: &Options,
        files: Arc<Files>,
        tree: Arc<Tree>,
        log: Arc<Log>,
        health: Arc<Health>,
        committer: Arc<Committer>,
    ) -> Self {
        Self {
            blocks: files.blocks().clone(),
            files,
            tree,
            log,
            health,
            committer,
            durability: options.durability,
            log_limit: options.log_limit(),
            still_held: AtomicU64::default(),
            appends: AtomicU64::default(),
            running: Mutex::default(),
            wanted: Signal::default(),
            overdue: AtomicBool::default(),
            count: AtomicU64::default(),
            last_micros: AtomicU64::default(),
        }
    }

    pub fn checkpoint_for(&self, occasion: Occasion) -> Result<()> {
        let _running = self.running.lock();
        match occasion {
            Occasion::Close => self.health.check_not_halted()?,
            _ => self.health.check_writable()?,
        }
        self.halt_if_hopeless(self.files.check_present())?;
        self.blocks.forget_departed_readers();
        let lost_log = self.log.find_loss()?;
        let mut commit = self.halt_if_hopeless(self.write_checkpoint(occasion))?;
        if self.mend() {
            commit = self.halt_if_hopeless(self.write_checkpoint(occasion))?;
        }
        self.still_held.store(self.blocks.held(), Relaxed);
        // Again, since the checkpoint may have taken long, and the log is about to be deleted.
        self.halt_if_hopeless(self.files.check_present())?;
        self.committer.observe(self.release_space(occasion, commit))?;
        lost_log.map_or(Ok(()), Err)
    }

    /// Keeps earlier releases out of the file until [`Checkpointer::end_append`].
    pub fn begin_append(&self) -> Result<()> {
        self.appends.fetch_add(1, Relaxed);
        self.checkpoint().inspect_err(|_| self.end_append())
    }

    /// Call it once the catalog durably has no mark of the append.
    pub fn end_append(&self) {
        self.appends.fetch_sub(1, Relaxed);
    }

    /// Clears up after damage whose rows have been deleted. Returns whether that changed anything.
    fn mend(&self) -> bool {
        // Further damage can stop either step, and must not stop the checkpoint.
        let tolerate = |step: Result<bool>| {
            step.inspect_err(|error| tracing::warn!(%error, "could not clear up after damage"))
                .unwrap_or(false)
        };
        let forgot = tolerate(self.tree.forget_losses(|| unused_ranges(&self.tree)));
        tolerate(self.tree.free_orphans().lift()) || forgot
    }

    /// Halts if no checkpoint will ever succeed, since more writes would only be put at risk: the
    /// data file is lost or damaged, or its sync has failed.
    fn halt_if_hopeless<T>(&self, result: Result<T>) -> Result<T> {
        self.committer.observe(result).inspect_err(|error| {
            if let Error::Corrupt { .. } | Error::FileLost { .. } = error {
                self.committer.halt(error.clone());
            }
        })
    }

    pub(super) fn blocks(&self) -> &BlockManager {
        &self.blocks
    }

    fn write_checkpoint(&self, occasion: Occasion) -> Result<Commit> {
        let started = Instant::now();
        let mut writer = self.tree.lock_checkpoint();
        writer.paced = occasion == Occasion::Background;
        let (is_appending, mut spare) = (self.appends.load(Relaxed) > 0, self.log.spare());
        let paused = loop {
            let paused = self.committer.pause();
            if occasion == Occasion::Close {
                self.log.go_down();
            }
            if spare.is_ready() {
                break paused;
            }
            drop(paused);
            spare.prepare();
        };
        let snapshot = self.tree.snapshot_from(paused.last());
        let (log, covered) = (spare.rotate(), self.log.stats().pending_bytes);
        drop((paused, spare));

        let commit = snapshot.commit();
        self.committer.await_visible(commit)?;
        let (manifest, capture) = writer.write_out(&snapshot, || self.blocks.capture()).lift()?;
        drop((snapshot, writer));

        let manifest = Manifest { log, is_appending, ..manifest };
        // The header vouches that the new segment exists.
        self.log.sync_all()?;
        self.blocks.check_not_overwritten().lift()?;
        if manifest != self.blocks.manifest() || occasion == Occasion::Compaction {
            self.blocks.commit(capture, manifest).lift()?;
            let micros = started.elapsed().as_micros() as u64;
            self.count.fetch_add(1, Relaxed);
            self.last_micros.store(micros, Relaxed);
            tracing::info!(commit = commit.0, micros, "wrote a checkpoint");
        }
        self.log.forget(covered);
        Ok(commit)
    }

    /// Gives back what the checkpoint at `commit` has made needless, and brings the log up.
    fn release_space(&self, occasion: Occasion, commit: Commit) -> Result<()> {
        // A header that failed halfway may name some other segment, which must then stay.
        if self.blocks.is_settled() {
            self.log.remove_before(self.blocks.manifest().log)?;
        }
        let spare = match occasion {
            Occasion::Compaction | Occasion::Close => 0,
            Occasion::Request | Occasion::Background => TAIL_KEPT + self.blocks.space().file / 8,
        };
        self.committer.reserve().trim(spare)?;

        if self.durability == Durability::Checkpoint
            || occasion == Occasion::Close
            || self.log.is_up()
        {
            return Ok(());
        }
        let paused = self.committer.pause();
        if paused.last() != commit {
            return Ok(());
        }
        // If the log cannot start, the checkpoint stands. Commits find the log down, and try again.
        tolerate_full_disk(self.log.start(commit, |start| self.blocks.amend(Some(start)).lift()))
    }

    /// Makes every commit so far durable.
    pub fn sync(&self) -> Result<()> {
        self.health.check_writable()?;
        self.health.take_unreported()?;
        if self.log.is_up() {
            self.committer.observe(self.log.sync_all())
        } else {
            self.checkpoint()
        }
    }

    /// Whether the log has passed its limit, or merges have left much for a checkpoint to free.
    pub fn is_due(&self) -> bool {
        self.log.stats().pending_bytes > self.log_limit
            || self.log_limit != u64::MAX && self.tree.spilled() > 0 && self.would_free_much()
    }

    fn would_free_much(&self) -> bool {
        let held = self.blocks.held().saturating_sub(self.still_held.load(Relaxed));
        held > (self.blocks.used() / MOST_HELD.0).max(MOST_HELD.1)
    }

    /// For between the steps of work that moves blocks. Their old places are free only after a
    /// checkpoint, so one comes if they are many or the disk is full.
    pub fn keep_room(&self) -> Result<()> {
        self.health.check_writable()?;
        match self.committer.reserve().allocate(0) {
            Err(Error::DiskFull { .. }) if self.blocks.held() > 0 => self.checkpoint(),
            Ok(()) if self.would_free_much() => self.checkpoint(),
            other => tolerate_full_disk(other),
        }
    }

    /// Sleeps until a checkpoint may be due, or for `timeout`.
    pub(super) fn sleep(&self, timeout: Duration) {
        self.wanted.wait(timeout);
    }

    /// Ends [`Checkpointer::sleep`].
    pub(super) fn wake(&self) {
        self.wanted.raise();
    }

    pub fn stats(&self) -> CheckpointStats {
        CheckpointStats {
            count: self.count.load(Relaxed),
            last_micros: self.last_micros.load(Relaxed),
        }
    }
}

impl Checkpoints for Checkpointer {
    #[inline]
    fn note_log_size(&self, bytes: u64) {
        if bytes > self.log_limit {
            self.wake();
            if bytes - self.log_limit > self.log_limit.max(LEAST_OVERRUN) {
                self.overdue.store(true, Relaxed);
            }
        }
    }

    /// Back-pressure: on a slow disk, writers would otherwise grow the log without bound while
    /// one checkpoint syncs.
    #[inline]
    fn await_overdue(&self) {
        if self.overdue.load(Relaxed) {
            let _finished = self.tree.stall(|| self.running.lock());
            self.overdue.store(false, Relaxed);
        }
    }

    fn checkpoint(&self) -> Result<()> {
        self.checkpoint_for(Occasion::Request)
    }

    fn merge_spills_for(&self, bytes: u64) -> Result<()> {
        // With room to spare, the next commits do not come straight back here.
        let is_short = || self.committer.reserve().allocate(bytes + MOST_HELD.1).is_err();
        let go_on = || self.keep_room().map(|()| is_short()).map_err(Lifted);
        self.tree.compactor().merge_spills(go_on).lift()?;
        self.checkpoint()
    }
}
