//! Puts the parts together, and passes each call to the one that it is for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierstone_blockmgr::{BlockManager, Error, Result};

use crate::cache::{Cache, Parts};
use crate::config::Config;
use crate::memory::{Gauge, Memory};
use crate::mvcc::{Mvcc, Snapshot};
use crate::node::Nodes;
use crate::page::{Commit, KeyRange};
use crate::read::{OnSlowOverlay, Reader, ValueBuffer};
use crate::reconcile::{CheckpointLock, Checkpointer, Compactor, Loader, Reconciler, Scheduler};
use crate::signal::Signal;
use crate::verify::{Census, verify_checkpoint};
use crate::write::{Target, Writer};

/// The tree's figures. `tierstone::Stats` says what each means.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Stats {
    pub used: u64,
    pub dirty: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub pages_written: u64,
    pub splits: u64,
    pub merges: u64,
    pub rows_skipped: u64,
    pub snapshots_frozen: u64,
    pub stalls: u64,
    pub stall_micros: u64,
    pub open_snapshots: u64,
    pub oldest_snapshot: Duration,
}

/// A multi-version B+-tree. The caller numbers the commits, applies each, and publishes them
/// in order.
pub struct Tree {
    page_size: usize,
    reader: Reader,
    writer: Writer,
    scheduler: Arc<Scheduler>,
    checkpointer: Arc<Checkpointer>,
    reconciler: Arc<Reconciler>,
    cache: Arc<Cache>,
    parts: Parts,
}

impl AsRef<Reader> for Tree {
    #[inline]
    fn as_ref(&self) -> &Reader {
        &self.reader
    }
}

impl Tree {
    /// The tree of the block manager's last checkpoint. No page is read yet.
    pub fn new(blocks: Arc<BlockManager>, config: Config) -> Self {
        let (manifest, page_size) = (blocks.manifest(), config.page_size);
        let memory = Arc::new(Memory::new(config.cache_size));
        let parts = Parts {
            needs_maintenance: Arc::default(),
            mvcc: Arc::new(Mvcc::new(memory.clone(), Commit(manifest.commit))),
            nodes: Arc::new(Nodes::new(memory.clone(), manifest.root, page_size)),
            memory,
        };
        let cache = Arc::new(Cache::new(&parts, blocks, page_size));
        let reconciler = Arc::new(Reconciler::new(&parts, cache.clone(), page_size));
        let checkpointer = Arc::new(Checkpointer::new(reconciler.clone(), config.freeze_after));
        let signal = parts.needs_maintenance.clone();
        let scheduler =
            Arc::new(Scheduler::new(config, reconciler.clone(), checkpointer.clone(), signal));
        let for_scans = scheduler.clone();
        let on_slow_overlay: OnSlowOverlay =
            Box::new(move |overlay, deletions| for_scans.reconcile_for_scans(overlay, deletions));
        let reader = Reader::new(&parts, cache.clone(), on_slow_overlay);
        let writer = Writer::new(&parts, cache.clone(), page_size);
        Self { page_size, reader, writer, scheduler, checkpointer, reconciler, cache, parts }
    }

    /// The last commit that readers see.
    #[inline]
    pub fn visible(&self) -> Commit {
        self.parts.mvcc.visible()
    }

    /// Shows every commit up to this one. All of them must have been applied.
    #[inline]
    pub fn publish(&self, commit: Commit) {
        self.parts.mvcc.publish(commit);
    }

    /// A snapshot at the visible commit.
    pub fn snapshot(&self) -> Snapshot {
        self.parts.mvcc.snapshot()
    }

    /// A snapshot at `commit` or the visible one, whichever is later. It must not be read before
    /// its commit is published.
    pub fn snapshot_from(&self, commit: Commit) -> Snapshot {
        self.parts.mvcc.snapshot_from(commit)
    }

    /// Reads `key` into the empty `out`, at `snapshot` or else at the visible commit.
    /// Returns whether it has a value.
    #[inline]
    pub fn get(
        &self,
        key: &[u8],
        snapshot: Option<&Snapshot>,
        out: &mut impl ValueBuffer,
    ) -> Result<bool> {
        self.reader.get(key, snapshot, out)
    }

    /// Finds the leaf for a write, before anything is logged, since this may have to read inner
    /// pages and can fail. The leaf's own block is not read.
    #[inline]
    pub fn target(&self, key: &[u8]) -> Result<Target> {
        self.writer.target(key)
    }

    /// Adds a version to `commit`, which is not yet published. `None` deletes the key. `target` was
    /// found for this very key. Returns the leaf if it wants [`Tree::shrink_overlay`] afterwards.
    #[inline]
    pub fn write(
        &self,
        target: &Target,
        key: &[u8],
        value: Option<&[u8]>,
        commit: Commit,
    ) -> Result<Option<Target>> {
        self.writer.write(target, key, value, commit)
    }

    /// Shrinks a large overlay, in memory or by reconciling it. It waits for no other thread.
    pub fn shrink_overlay(&self, target: &Target) -> Result<()> {
        self.scheduler.shrink_overlay(self.writer.node(target).leaf())
    }

    /// Deletes sorted, disjoint ranges as part of `commit`, which is not yet published.
    pub fn delete_ranges(&self, ranges: &[KeyRange], commit: Commit) {
        self.parts.mvcc.delete_ranges(ranges, commit, self.sweep_cost(ranges.len()));
        self.parts.needs_maintenance.raise();
    }

    /// The disk space that sweeping so many ranges may take: the leaf at each end of each, and
    /// never more than all that the tree holds.
    #[inline]
    pub fn sweep_cost(&self, ranges: usize) -> u64 {
        if ranges == 0 {
            return 0;
        }
        let space = self.cache.storage().blocks().space();
        let dirty = self.parts.memory.budget().get(Gauge::Dirty);
        (space.file - space.free - space.held + dirty).min(2 * (ranges * self.page_size) as u64)
    }

    /// The most disk space that writing out all that is in memory could take.
    #[inline]
    pub fn unwritten(&self) -> u64 {
        let budget = self.parts.memory.budget();
        [Gauge::Disk, Gauge::Inner, Gauge::Dirty].map(|gauge| budget.get(gauge)).iter().sum()
    }

    /// Back-pressure, for a commit that may add `bytes`. `check` can end a wait with an error. The
    /// caller holds no unpublished commit.
    #[inline]
    pub fn throttle<E: From<Error>>(
        &self,
        bytes: u64,
        check: impl Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        self.scheduler.throttle(bytes, check)
    }

    /// Back-pressure for a commit that deletes ranges.
    pub fn throttle_range_deletes(&self) -> Result<()> {
        self.scheduler.throttle_range_deletes()
    }

    /// Counts `delay` as back-pressure on a writer.
    pub fn stall<R>(&self, delay: impl FnOnce() -> R) -> R {
        self.scheduler.stall(delay)
    }

    /// Raised when [`Tree::maintain`] has work to do.
    pub fn needs_maintenance(&self) -> &Signal {
        &self.parts.needs_maintenance
    }

    /// One round of background work, which ends early once `stop` says so. Returns whether some
    /// is left that only has to wait a little.
    pub fn maintain(&self, stop: impl Fn() -> bool) -> Result<bool> {
        self.scheduler.maintain(stop)
    }

    /// Waits for the right to write the whole tree. A checkpoint takes it before its snapshot, lest
    /// that be frozen.
    pub fn lock_checkpoint(&self) -> CheckpointLock<'_> {
        self.checkpointer.lock()
    }

    /// Hides a range that has no rows, and gets no writes, until [`Tree::end_load`].
    pub fn begin_load(&self, range: &KeyRange) -> Result<()> {
        let lock = self.lock_checkpoint();
        // Older snapshots may still see rows there, and old deletions would hide the new ones.
        lock.merge_through(&self.snapshot())?;
        self.parts.mvcc.begin_load(range);
        Ok(())
    }

    /// A loader with no rows yet.
    pub fn loader(&self) -> Loader<'_> {
        Loader::new(&self.reconciler)
    }

    /// Shows a bulk load from `commit` on, which is not yet published.
    pub fn end_load(&self, range: &KeyRange, commit: Commit) {
        self.parts.mvcc.end_load(range, commit);
    }

    /// The tree's part in compaction.
    pub fn compactor(&self) -> Compactor<'_> {
        Compactor::new(&self.reconciler)
    }

    /// Checks every checksum of the last checkpoint, the order of all keys, and that each byte is
    /// used once or free. Counts the rows in each of `counted`.
    pub fn verify(&self, counted: &[KeyRange]) -> Result<Census> {
        verify_checkpoint(self.cache.storage(), counted)
    }

    /// Call it once a commit of `bytes` has ended and its buffers are dropped. If it was large, the
    /// memory that it took goes back to the system.
    #[inline]
    pub fn release_memory_of(&self, bytes: u64) {
        if bytes > (self.parts.memory.budget().limit / 8).max(8 << 20) {
            // Another thread may have reconciled it, and not yet let go of the overlays.
            drop(self.cache.storage().gate().write());
            self.parts.memory.release_to_system();
        }
    }

    /// Frees every page, written or not. Any later call that needs one fails with
    /// [`Error::Closed`].
    pub fn release_cache(&self) {
        let Parts { mvcc, nodes, memory, .. } = &self.parts;
        let (_lock, _gate) = (self.lock_checkpoint(), self.cache.storage().gate().write());
        let was_large = self.cache.room().resident() > 8 << 20;
        self.cache.close();
        nodes.unlink_all(nodes.top());
        for snapshot in (0..).map_while(|n| mvcc.frozen(n)) {
            snapshot.frozen().inspect(|frozen| nodes.unlink_all(&frozen.top));
        }
        memory.collect();
        if was_large {
            // An open scan's page, or another database's, would keep its whole segment.
            memory.release_to_system();
        }
    }

    /// The present figures.
    pub fn stats(&self) -> Stats {
        let Parts { mvcc, memory, .. } = &self.parts;
        let (tally, (stalls, stall_micros)) = (self.reconciler.tally(), self.scheduler.stalls());
        let (open_snapshots, oldest_snapshot) = mvcc.census();
        Stats {
            used: self.cache.room().resident() + memory.retired(),
            dirty: memory.budget().get(Gauge::Dirty),
            hits: self.reader.hits(),
            misses: self.cache.misses(),
            evictions: self.cache.evictions(),
            pages_written: tally.pages_written.load(Relaxed),
            splits: tally.splits.load(Relaxed),
            merges: tally.merges.load(Relaxed),
            rows_skipped: self.reader.rows_skipped(),
            snapshots_frozen: self.checkpointer.snapshots_frozen(),
            stalls,
            stall_micros,
            open_snapshots,
            oldest_snapshot,
        }
    }
}
