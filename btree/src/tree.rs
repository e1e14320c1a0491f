//! Puts the parts together, and passes each call to the one that it is for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierstone_blockmgr::{BlockManager, Error, Result};

use crate::cache::{Cache, Parts, bequeath, inherit};
use crate::config::Config;
use crate::memory::{Gauge, Memory};
use crate::mend::{free_orphans, load_losses};
use crate::mvcc::{Mvcc, Snapshot};
use crate::node::{Change, Nodes};
use crate::page::{Commit, Key, KeyRange, ROW_OVERHEAD};
use crate::read::{OnSlowScan, Reader, ValueBuffer};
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
    pub spills: u64,
    pub spills_combined: u64,
    pub spills_merged: u64,
    pub spill_reads: u64,
    pub spilled: u64,
    pub lost_ranges: u64,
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
    read_only: bool,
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
    pub fn new(blocks: Arc<BlockManager>, config: Config) -> Result<Self> {
        Self::beside(None, blocks, config)
    }

    /// The same, but it shares the budget of an `earlier` tree of that file, and the pages in memory
    /// that they have in common. Both must be read-only then.
    pub fn beside(
        earlier: Option<&Self>,
        blocks: Arc<BlockManager>,
        config: Config,
    ) -> Result<Self> {
        assert!(earlier.is_none_or(|earlier| earlier.read_only && config.read_only));
        let (manifest, page_size) = (blocks.manifest(), config.page_size);
        let losses = load_losses(&blocks, manifest.losses)?;
        let memory = earlier.map(|earlier| earlier.parts.memory.clone());
        let memory = memory.unwrap_or_else(|| Arc::new(Memory::new(config.cache_size)));
        let parts = Parts {
            needs_maintenance: Arc::default(),
            mvcc: Arc::new(Mvcc::new(
                memory.clone(),
                Commit(manifest.commit),
                losses,
                config.read_only,
            )),
            nodes: Arc::new(Nodes::new(memory.clone(), &manifest, page_size)),
            memory,
        };
        let cache = Arc::new(Cache::new(&parts, blocks, page_size));
        if let Some(earlier) = earlier {
            cache.join(&earlier.cache);
            inherit(&cache, &parts, &earlier.parts);
        }
        let reconciler = Arc::new(Reconciler::new(&parts, cache.clone(), config));
        let checkpointer =
            Arc::new(Checkpointer::new(reconciler.clone(), config.freeze_after, &manifest));
        let signal = parts.needs_maintenance.clone();
        let scheduler =
            Arc::new(Scheduler::new(config, reconciler.clone(), checkpointer.clone(), signal));
        let for_scans = scheduler.clone();
        let on_slow_scan: OnSlowScan = Box::new(move |slowness| for_scans.help_scans(slowness));
        let reader = Reader::new(&parts, cache.clone(), on_slow_scan);
        let writer = Writer::new(&parts, cache.clone(), page_size);
        Ok(Self {
            read_only: config.read_only,
            reader,
            writer,
            scheduler,
            checkpointer,
            reconciler,
            cache,
            parts,
        })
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

    /// The same, but `None` if that would take I/O. It is quicker, and the caller counts its hits.
    #[inline]
    pub fn get_resident(
        &self,
        key: &[u8],
        snapshot: Option<&Snapshot>,
        out: &mut impl ValueBuffer,
    ) -> Option<bool> {
        self.reader.get_resident(key, snapshot, out)
    }

    /// About how many rows `range` has, and their bytes, from a few leaves. `size_of` gives the bytes
    /// of a row from its key and its value's length, or `None` if it does not count.
    pub fn estimate(
        &self,
        range: &KeyRange,
        snapshot: &Snapshot,
        size_of: impl Fn(&[u8], usize) -> Option<usize>,
    ) -> Result<(u64, u64)> {
        self.reader.estimate(range, snapshot, size_of)
    }

    /// Finds the leaf for a write, before anything is logged, since this may have to read inner
    /// pages and can fail. The leaf's own block is not read.
    #[inline]
    pub fn target(&self, key: &[u8]) -> Result<Target> {
        self.writer.target(key)
    }

    /// Like [`Tree::target`]. The result also serves the later keys below `end`.
    pub fn target_with_end(&self, key: &[u8], end: &mut Key) -> Result<Target> {
        self.writer.target_with_end(key, end)
    }

    /// Adds a version to `commit`, which is not yet published. `target` was found for this key.
    /// Returns the leaf if it wants [`Tree::shrink_overlay`] afterwards.
    #[inline]
    pub fn write(
        &self,
        target: &Target,
        key: &[u8],
        change: Change,
        commit: Commit,
    ) -> Result<Option<Target>> {
        self.writer.write(target, key, change, commit)
    }

    /// Has a leaf start at each of the ascending `cuts`, so that a large commit fills no one overlay.
    pub fn split_ahead(&self, cuts: &[Key]) -> Result<()> {
        if self.read_only { Ok(()) } else { self.reconciler.split(cuts) }
    }

    /// Shrinks a large overlay, in memory or by reconciling it. It waits for no other thread.
    pub fn shrink_overlay(&self, target: &Target) -> Result<()> {
        self.scheduler.shrink_overlay(self.writer.node(target).leaf())
    }

    /// Shrinks the overlays that one commit has made large. If they are many and memory is plentiful,
    /// that is left to maintenance.
    pub fn shrink_overlays(&self, targets: Vec<Target>) -> Result<()> {
        match self.scheduler.postpone(targets.iter().map(|target| self.writer.node(target).leaf()))
        {
            true => Ok(()),
            false => targets.into_iter().try_for_each(|target| self.shrink_overlay(&target)),
        }
    }

    /// Deletes sorted, disjoint ranges as part of `commit`, which is not yet published.
    #[inline]
    pub fn delete_ranges(&self, ranges: &[KeyRange], commit: Commit) {
        if !ranges.is_empty() {
            self.parts.mvcc.delete_ranges(ranges, commit);
            self.parts.needs_maintenance.raise();
        }
    }

    /// The disk space that sweeping so many ranges may take.
    #[inline]
    pub fn sweep_cost(&self, ranges: usize) -> u64 {
        self.reconciler.sweep_cost(ranges)
    }

    /// The free space that the data file needs for the next checkpoint to be sure of success, and
    /// for rows to be deleted on a full disk.
    #[inline]
    pub fn space_needed(&self) -> u64 {
        self.reconciler.space_needed()
    }

    /// Whether that space has to be in one piece.
    pub fn needs_one_piece(&self) -> bool {
        self.reconciler.needs_one_piece()
    }

    /// Whether a snapshot keeps old blocks, so that rewriting them would free nothing.
    pub fn has_frozen_snapshot(&self) -> bool {
        self.parts.mvcc.frozen().any()
    }

    /// The most disk space that spilling so many deletions, of so many bytes, could take.
    pub fn spill_cost(&self, rows: usize, bytes: u64) -> u64 {
        let parents = self.parts.memory.budget().get(Gauge::Inner).min(rows as u64 * (16 << 10));
        bytes + (rows * (ROW_OVERHEAD + 2)) as u64 + parents
    }

    /// What the spills take in the file.
    #[inline]
    pub fn spilled(&self) -> u64 {
        self.parts.nodes.spilled()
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

    /// Has the cache leave room for so many bytes of the caller's, until it is called again.
    pub fn lend(&self, bytes: u64) {
        self.parts.memory.budget().set(Gauge::Lent, bytes);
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

    /// How many ranges have lost their rows to damage.
    pub fn lost_ranges(&self) -> usize {
        self.parts.mvcc.current_ranges().losses.lost.len()
    }

    /// Takes the damaged inner pages on the way to `key` out of the tree, so that the key can be
    /// written. Their keys read as errors from then on, until they are written or deleted.
    pub fn isolate_damage(&self, key: &[u8]) -> Result<()> {
        while self.reconciler.abandon_damaged_page(key)? {}
        Ok(())
    }

    /// Has `key`, which damage at `offset` has made unreadable, read as an error even if that
    /// damage should pass.
    pub fn lose_row(&self, key: &[u8], offset: u64) -> Result<()> {
        self.reconciler.lose_row(key, offset)
    }

    /// Forgets what was lost in the ranges that `unused` gives: those that have had no rows to lose
    /// until it was called, or will have no reader again. Returns whether there was any.
    pub fn forget_losses<E>(
        &self,
        unused: impl FnOnce() -> Result<Vec<KeyRange>, E>,
    ) -> Result<bool, E> {
        let seen = self.parts.mvcc.current_ranges().losses.clone();
        if seen.lost.is_empty() {
            return Ok(false);
        }
        let unused = unused()?;
        let _lock = self.lock_checkpoint();
        Ok(self.parts.mvcc.forget_losses(&seen, &unused))
    }

    /// Once no range is lost any more, frees the blocks that only damaged ones pointed to. Returns
    /// whether it did. Call it at most once after each checkpoint, and before the next.
    pub fn free_orphans(&self) -> Result<bool> {
        free_orphans(self.cache.storage(), &self.parts.mvcc)
    }

    /// Call it once a commit of `bytes` has ended and its buffers are dropped. If it was large, the
    /// memory that it took goes back to the system.
    #[inline]
    pub fn release_memory_of(&self, bytes: u64) {
        if bytes > (self.parts.memory.budget().limit / 8).max(8 << 20) {
            // Another thread may have reconciled it, and not yet let go of the overlays. A checkpoint
            // that has the gate alone is past that, and is not waited for.
            let gate = self.cache.storage().gate();
            if gate.try_read().map(drop).is_some() {
                drop(gate.write());
            }
            self.parts.memory.release_to_system();
        }
    }

    /// Frees every page, written or not. Any later call that needs one fails with
    /// [`Error::Closed`].
    pub fn release_cache(&self) {
        let Parts { mvcc, nodes, memory, .. } = &self.parts;
        let (_lock, _gate) = (self.lock_checkpoint(), self.cache.storage().gate().write());
        let has_heirs = self.cache.leave_family();
        let was_large = !has_heirs && self.cache.room().used() > 8 << 20;
        self.cache.close();
        if has_heirs {
            bequeath(&self.parts);
        }
        nodes.unlink_all(nodes.top());
        let first = mvcc.frozen().listed_from(0);
        for tree in std::iter::successors(first, |tree| mvcc.frozen().listed_from(tree.id + 1)) {
            nodes.unlink_all(&tree.top);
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
            used: self.cache.room().used() + memory.retired(),
            dirty: memory.budget().get(Gauge::Dirty),
            hits: self.reader.hits(),
            misses: self.cache.misses(),
            evictions: self.cache.evictions(),
            pages_written: tally.pages_written.load(Relaxed),
            splits: tally.splits.load(Relaxed),
            merges: tally.merges.load(Relaxed),
            spills: tally.spills.load(Relaxed),
            spills_combined: tally.spills_combined.load(Relaxed),
            spills_merged: tally.spills_merged.load(Relaxed),
            spill_reads: self.cache.storage().spill_reads(),
            spilled: self.spilled(),
            lost_ranges: self.lost_ranges() as u64,
            rows_skipped: self.reader.rows_skipped(),
            snapshots_frozen: tally.snapshots_frozen.load(Relaxed),
            stalls,
            stall_micros,
            open_snapshots,
            oldest_snapshot,
        }
    }
}
