//! Keeping overlays and tombstones within their share of the cache: in the background first, and
//! by making writers help when that falls behind.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::striped::thread_number;
use tierstone_blockmgr::sync::{Mutex, MutexGuard, sleep};
use tierstone_blockmgr::{Error, Result};

use super::Below;
use super::checkpoint::Checkpointer;
use super::freeze::patience;
use super::leaves::Reconciler;
use super::plan::Goal;
use super::shrink::{self, Remedy};
use crate::cache::Slowness;
use crate::config::Config;
use crate::memory::{Gauge, Ref, Shared};
use crate::node::{Inner, Leaf, Node, resident_leaf};
use crate::page::{Commit, Key};
use crate::signal::Signal;

/// How many callers' threads may reconcile at once, each with its buffers.
const HELPERS: usize = 4;

/// A writer that helps frees at least this much, unless the cache is tiny.
const LEAST_HELP: u64 = 192 << 10;

/// So many leaves of a parent show how much of its memory snapshots hold.
const SAMPLED_LEAVES: usize = 16;

/// A snapshot that merely slows reads gets this many times as long before it is frozen.
const LENIENCE: u32 = 10;

/// A commit shrinks up to so many overlays itself, and so many more may wait for maintenance.
const SHRUNK_AT_ONCE: usize = 4;
const MOST_POSTPONED: usize = 4096;

/// Maintenance then turns to its other work.
const SHRUNK_IN_A_ROUND: usize = 32;

/// Decides when leaves are reconciled.
pub(crate) struct Scheduler {
    config: Config,
    permits: [Mutex<()>; HELPERS],
    hand: CachePadded<Mutex<Hand>>,
    /// Set when a snapshot keeps versions in memory that slow reads.
    held_back: AtomicBool,
    /// A key of each large overlay that maintenance has yet to shrink.
    postponed: Mutex<Vec<Key>>,
    stalls: CachePadded<AtomicU64>,
    stall_micros: AtomicU64,
    needs_maintenance: Arc<Signal>,
    checkpointer: Arc<Checkpointer>,
    reconciler: Arc<Reconciler>,
}

/// Goes round the live tree in key order, so it always comes to the overlays that have had the
/// longest to grow.
#[derive(Default)]
struct Hand {
    key: Key,
    /// A whole round found nothing to merge at this horizon and version of the ranges.
    exhausted: Option<(Commit, u64)>,
}

/// What one step came to.
enum Step {
    Freed(u64),
    /// Nothing can be merged until a snapshot ends, or another thread finishes its work.
    Blocked,
}

impl Scheduler {
    pub fn new(
        config: Config,
        reconciler: Arc<Reconciler>,
        checkpointer: Arc<Checkpointer>,
        needs_maintenance: Arc<Signal>,
    ) -> Self {
        Self {
            config,
            permits: Default::default(),
            hand: CachePadded::default(),
            held_back: AtomicBool::new(false),
            postponed: Mutex::default(),
            stalls: CachePadded::default(),
            stall_micros: AtomicU64::new(0),
            needs_maintenance,
            checkpointer,
            reconciler,
        }
    }

    #[inline]
    fn below(&self) -> &Below {
        &self.reconciler.below
    }

    /// How often writers have been held up, and for how many microseconds.
    pub fn stalls(&self) -> (u64, u64) {
        (self.stalls.load(Relaxed), self.stall_micros.load(Relaxed))
    }

    fn try_permit(&self) -> Option<MutexGuard<'_, ()>> {
        self.permits.iter().filter(|_| !self.config.read_only).find_map(Mutex::try_lock)
    }

    /// Shrinks a large overlay. It never waits for another thread's work.
    pub fn shrink_overlay(&self, leaf: &Leaf) -> Result<()> {
        self.apply(shrink::after_write(self.below(), leaf))
    }

    /// Leaves the shrinking of these overlays to maintenance, unless it returns false.
    pub fn postpone<'a>(&self, leaves: impl ExactSizeIterator<Item = &'a Leaf>) -> bool {
        let budget = self.below().budget();
        if leaves.len() <= SHRUNK_AT_ONCE || budget.get(Gauge::Dirty) > budget.dirty_trigger() {
            return false;
        }
        let overlays = leaves.filter_map(|leaf| leaf.overlay.get(&self.below().memory.pin()));
        let (keys, mut postponed) =
            (Vec::from_iter(overlays.map(|overlay| overlay.first_key())), self.postponed.lock());
        // Long keys would take memory that no budget counts.
        let has_room = postponed.len() + keys.len() <= MOST_POSTPONED
            && keys.iter().all(|key| key.len() <= 256);
        if has_room {
            postponed.extend(keys);
            self.needs_maintenance.raise();
        }
        has_room
    }

    /// Shrinks a few of those, and asks for another round if more are left.
    fn shrink_postponed(&self) -> Result<()> {
        for _ in 0..SHRUNK_IN_A_ROUND {
            let Some(key) = self.postponed.lock().pop() else { return Ok(()) };
            let leaf = resident_leaf(self.below().nodes.top(), &key, &self.below().memory.pin())
                .map(Ref::share);
            leaf.map_or(Ok(()), |node| self.shrink_overlay(node.leaf()))?;
            self.below().cache.make_room();
        }
        self.needs_maintenance.raise();
        Ok(())
    }

    /// Removes what has slowed scans, unless that is under way.
    pub fn help_scans(&self, slowness: Slowness) {
        let remedy = match slowness {
            _ if self.config.read_only => return,
            Slowness::Versions(overlay) => shrink::after_scans(self.below(), overlay, false),
            Slowness::Deletions(overlay) => shrink::after_scans(self.below(), overlay, true),
            Slowness::OldSnapshot => Remedy::Freeze,
        };
        if let Err(error) = self.apply(remedy) {
            // The read has succeeded. The next checkpoint meets the same error, and reports it.
            tracing::debug!(%error, "could not reconcile a leaf for a scan");
        }
    }

    fn apply(&self, remedy: Remedy) -> Result<()> {
        let if_permitted =
            |work: &dyn Fn() -> Result<()>| self.try_permit().map_or(Ok(()), |_permit| work());
        match remedy {
            Remedy::None => {}
            Remedy::Reconcile(key) => if_permitted(&|| self.reconciler.reconcile_if_cheap(&key))?,
            Remedy::Split(cuts) => if_permitted(&|| self.reconciler.split(&cuts))?,
            Remedy::Freeze => {
                if !self.held_back.load(Relaxed) && !self.held_back.swap(true, Relaxed) {
                    self.needs_maintenance.raise();
                }
            }
        }
        Ok(())
    }

    fn is_overfull(&self) -> bool {
        let dirty = self.below().budget().get(Gauge::Dirty);
        dirty > self.below().budget().dirty_limit()
            || dirty > 0
                && self.below().cache.is_crowded()
                && self.below().cache.room().is_over_limit()
    }

    /// Back-pressure, for a commit that may add `bytes`. If the cache is overfull, the caller frees
    /// at least twice what it adds. `check` can end a wait with an error. The caller holds no unpublished
    /// commit.
    #[inline]
    pub fn throttle<E: From<Error>>(
        &self,
        bytes: u64,
        check: impl Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        self.below().cache.make_room();
        if self.below().budget().get(Gauge::Dirty) > self.below().budget().dirty_trigger() {
            self.needs_maintenance.raise();
        }
        if self.config.read_only || !self.is_overfull() {
            return Ok(());
        }
        let least = (self.below().budget().limit / 128).min(LEAST_HELP);
        self.stall(|| self.help((2 * bytes).max(least), &check))
    }

    /// Counts `delay` as back-pressure on a writer.
    #[cold]
    pub fn stall<R>(&self, delay: impl FnOnce() -> R) -> R {
        self.stalls.fetch_add(1, Relaxed);
        let started = Instant::now();
        let result = delay();
        self.stall_micros.fetch_add(started.elapsed().as_micros() as u64, Relaxed);
        result
    }

    fn help<E: From<Error>>(
        &self,
        mut debt: u64,
        check: &dyn Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        // The others sleep in this queue, which is fair, rather than all poll.
        let _permit = self.permits[thread_number() % HELPERS].lock();
        let (budget, room) = (self.below().budget(), self.below().cache.room());
        let ceiling = budget.limit + budget.limit / 8;
        // It goes on below the limit, so that the next writers find room and few of them wait.
        let is_in_debt = |debt: u64| debt > 0 && budget.get(Gauge::Dirty) > budget.dirty_trigger();
        while is_in_debt(debt) || (debt > 0 || room.resident() > ceiling) && self.is_overfull() {
            check()?;
            match self.step()? {
                Step::Freed(bytes) => debt = debt.saturating_sub(bytes),
                Step::Blocked if self.is_overfull() => sleep(Duration::from_micros(500)),
                Step::Blocked => break,
            }
            self.below().cache.make_room();
        }
        Ok(())
    }

    /// The next parent that has versions up to `horizon`, and where its range starts. Without
    /// `may_wrap`, the hand stops at the last key.
    fn pick(
        &self,
        horizon: Commit,
        ranges_version: u64,
        may_wrap: bool,
    ) -> Option<(Shared<Node>, Key)> {
        let mut hand = self.hand.lock();
        if hand.exhausted == Some((horizon, ranges_version)) {
            return None;
        }
        let first_from = |key| self.below().nodes.dirty_parents(key, horizon).next();
        let mut found = first_from(hand.key.clone());
        if found.is_none() && may_wrap {
            found = first_from(Key::new());
            hand.exhausted = found.is_none().then_some((horizon, ranges_version));
        }
        let (parent, range) = found?;
        hand.key = range.end;
        Some((parent, range.start))
    }

    fn step(&self) -> Result<Step> {
        let horizon = self.below().mvcc.horizon();
        let ranges = self.below().mvcc.current_ranges();
        if ranges.tombstones.any_due(horizon)
            && let Some(lock) = self.checkpointer.try_lock()
        {
            lock.sweep()?;
            return Ok(Step::Freed(0));
        }
        let first = self.pick(horizon, ranges.version, true);
        let patience = patience(self.below(), self.config.freeze_after);
        if self.is_held_back_for(patience)
            && first
                .as_ref()
                .is_none_or(|(parent, _)| self.must_mostly_stay(parent.inner(), horizon))
            && self.freeze_aged(patience)?
        {
            return Ok(Step::Freed(0));
        }
        let Some(first) = first else { return Ok(Step::Blocked) };
        let (more, mut starts) = (|| self.pick(horizon, ranges.version, false), Vec::new());
        let parents = [first].into_iter().chain(std::iter::from_fn(more)).map(|(parent, start)| {
            starts.push(start);
            parent
        });
        let mut bytes = self.reconciler.reconcile_parents(parents, horizon, Goal::Memory)?;
        if bytes == 0 {
            return Ok(Step::Blocked);
        }
        if self.below().cache.is_crowded() {
            bytes += starts.iter().map(|start| self.below().cache.evict_parent(start)).sum::<u64>();
        }
        Ok(Step::Freed(bytes))
    }

    /// Whether a snapshot of this `age` holds the horizon back.
    fn is_held_back_for(&self, age: Duration) -> bool {
        self.below().mvcc.oldest_before(Commit::MAX).is_some_and(|oldest| oldest.age() >= age)
    }

    /// Whether reconciling the leaves of `parent` would copy more versions than it frees. They have
    /// had the longest to grow, so the others are no better.
    fn must_mostly_stay(&self, parent: &Inner, horizon: Commit) -> bool {
        let (mut due, mut all) = (0, 0);
        let leaves = parent.dirty_leaves(Commit::MAX, &self.below().memory.pin());
        for version in leaves.iter().take(SAMPLED_LEAVES).flat_map(|leaf| leaf.overlay.versions()) {
            all += version.size();
            due += if version.commit() <= horizon { version.size() } else { 0 };
        }
        3 * due < all
    }

    /// Freezes the snapshots that have reached `age`, unless the tree is being written already.
    fn freeze_aged(&self, age: Duration) -> Result<bool> {
        self.checkpointer.try_lock().map_or(Ok(false), |lock| lock.freeze_aged(age))
    }

    /// One round of background work, which ends early once `stop` says so. Returns whether some
    /// is left that only has to wait a little.
    pub fn maintain(&self, stop: impl Fn() -> bool) -> Result<bool> {
        self.below().cache.make_room();
        self.below().memory.collect();
        self.below().memory.relax(|| self.below().cache.room().resident());
        if self.config.read_only {
            return Ok(false);
        }
        let usually = self.config.freeze_after;
        if self.held_back.load(Relaxed)
            && (!self.is_held_back_for(usually)
                || self.is_held_back_for(usually * LENIENCE) && self.freeze_aged(usually)?)
        {
            self.held_back.store(false, Relaxed);
        }
        let waiting = self.held_back.load(Relaxed) || self.below().mvcc.unswept() > 0;
        if !self.below().mvcc.current_ranges().is_empty()
            && let Some(lock) = self.checkpointer.try_lock()
        {
            lock.sweep()?;
        }
        let target = self.below().budget().dirty_trigger() - self.below().budget().limit / 32;
        loop {
            let dirty = self.below().budget().get(Gauge::Dirty);
            if stop() {
                return Ok(waiting);
            } else if dirty > target || dirty > 0 && self.below().cache.is_crowded() {
                if let Step::Blocked = self.step()? {
                    return Ok(true);
                }
            } else if let Some(key) = self.below().cache.take_costly_parent() {
                self.reconciler.merge_for_readers(&key)?;
            } else {
                return self.shrink_postponed().map(|()| waiting);
            }
            self.below().cache.make_room();
        }
    }
}
