//! Keeping overlays and tombstones within their share of the cache: in the background first, and
//! by making writers help when that falls behind.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tierstone_blockmgr::sync::{Mutex, MutexGuard, sleep};
use tierstone_blockmgr::{Error, Result};

use crate::budget::Gauge;
use crate::counter::thread_number;
use crate::descend::{next_frontier, resident_leaf};
use crate::key::{Commit, Key, KeyRange};
use crate::tree::Tree;

/// How many callers' threads may reconcile at once, each with its buffers.
const HELPERS: usize = 4;

/// Every read under a tombstone looks through all of them.
const MAX_TOMBSTONES: usize = 32;

/// A snapshot that merely slows reads gets this many times the usual patience.
const LENIENCE: u32 = 10;

#[derive(Default)]
pub(crate) struct Relief {
    permits: [Mutex<()>; HELPERS],
    hand: Mutex<Hand>,
}

/// Goes round the live tree in key order, so it always comes to the overlays that have had the
/// longest to grow.
#[derive(Default)]
struct Hand {
    key: Key,
    /// A key and the overlay's size for each leaf picked from the last few parents.
    picked: Vec<(Key, u64)>,
    /// A whole round found nothing to merge at this horizon and version of the masks.
    exhausted: Option<(Commit, u64)>,
}

impl Relief {
    pub fn try_permit(&self, tree: &Tree) -> Option<MutexGuard<'_, ()>> {
        self.permits.iter().filter(|_| !tree.config.read_only).find_map(Mutex::try_lock)
    }
}

/// What one step of relief came to.
enum Step {
    Freed(u64),
    /// Nothing can be merged until a snapshot ends, or another thread finishes its work.
    Blocked,
}

impl Tree {
    /// Whether the leaf for `key` has versions up to `horizon`.
    pub(crate) fn is_dirty(&self, key: &[u8], horizon: Commit) -> bool {
        let guard = self.epochs.pin();
        let leaf = resident_leaf(&self.anchor, key, &guard);
        leaf.and_then(|node| node.get().leaf().overlay.load(&guard))
            .is_some_and(|o| o.oldest() <= horizon)
    }

    fn is_overfull(&self) -> bool {
        let dirty = self.budget.get(Gauge::Dirty);
        dirty > self.budget.dirty_limit()
            || dirty > 0 && self.is_crowded() && self.resident() > self.budget.limit
    }

    /// Back-pressure, for a commit that may add `bytes`. If the cache is overfull, the caller frees
    /// twice what it adds. `check` can end a wait with an error. The caller holds no unpublished
    /// commit.
    #[inline]
    pub fn throttle<E: From<Error>>(
        &self,
        bytes: u64,
        check: impl Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        self.make_room();
        if self.budget.get(Gauge::Dirty) > self.budget.dirty_trigger() {
            self.needs_maintenance.raise();
        }
        if self.config.read_only || !self.is_overfull() {
            return Ok(());
        }
        self.stall(|| self.help(2 * bytes, &check))
    }

    /// Counts `delay` as back-pressure on a writer.
    #[cold]
    pub fn stall<R>(&self, delay: impl FnOnce() -> R) -> R {
        self.counters.stalls.fetch_add(1, Relaxed);
        let started = Instant::now();
        let result = delay();
        self.counters.stall_micros.fetch_add(started.elapsed().as_micros() as u64, Relaxed);
        result
    }

    fn help<E: From<Error>>(
        &self,
        mut debt: u64,
        check: &dyn Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        // The others sleep in this queue, which is fair, rather than all poll.
        let _permit = self.relief.permits[thread_number() % HELPERS].lock();
        let ceiling = self.budget.limit + self.budget.limit / 8;
        while (debt > 0 || self.resident() > ceiling) && self.is_overfull() {
            check()?;
            match self.relieve()? {
                Step::Freed(bytes) => debt = debt.saturating_sub(bytes),
                Step::Blocked => sleep(Duration::from_micros(500)),
            }
            self.make_room();
        }
        Ok(())
    }

    /// Back-pressure for a commit that deletes ranges.
    pub fn throttle_range_deletes(&self) -> Result<()> {
        let too_many = || self.current_masks().tombstones.len() >= MAX_TOMBSTONES;
        if self.config.read_only || !too_many() {
            return Ok(());
        }
        self.stall(|| {
            let upkeep = self.upkeep();
            if too_many() {
                upkeep.advance_horizon(self.visible())?;
                upkeep.sweep()?;
            }
            Ok(())
        })
    }

    /// The next leaves to reconcile, and whether they are the last picked from their parent.
    fn pick(&self, horizon: Commit, masks_version: u64) -> Option<(Vec<(Key, u64)>, bool)> {
        let mut hand = self.relief.hand.lock();
        let mut laps = 0;
        // A crowded cache wants one parent finished, and otherwise a full batch is cheapest.
        let enough = if self.is_crowded() { 1 } else { self.batch_len() / 2 + 1 };
        while hand.picked.len() < enough && (laps == 0 || hand.picked.is_empty()) {
            if laps == 2 || hand.exhausted == Some((horizon, masks_version)) {
                hand.exhausted = Some((horizon, masks_version));
                return None;
            }
            let next = next_frontier(&self.anchor, &KeyRange::all(), &hand.key, &self.epochs.pin());
            let Some((parent, range)) = next else {
                hand.key.clear();
                laps += 1;
                continue;
            };
            let mut leaves = self.dirty_leaves(parent.inner(), horizon);
            // The small overlays may yet grow, unless it is their parent that has to go.
            if !self.is_crowded() {
                let (total, count) =
                    (leaves.iter().map(|(_, bytes)| bytes).sum::<u64>(), leaves.len() as u64);
                leaves.retain(|(_, bytes)| bytes * count >= total);
            }
            hand.key = range.end;
            hand.picked.append(&mut leaves);
            hand.picked.sort_by_key(|&(_, bytes)| bytes);
        }
        let left = hand.picked.len().saturating_sub(self.batch_len());
        Some((hand.picked.split_off(left), left == 0))
    }

    fn relieve(&self) -> Result<Step> {
        let horizon = self.registry.horizon();
        let masks = self.current_masks();
        if masks.due(horizon).next().is_some()
            && let Some(upkeep) = self.try_upkeep()
        {
            upkeep.sweep()?;
            return Ok(Step::Freed(0));
        }
        let Some((mut picked, last)) = self.pick(horizon, masks.version) else {
            return Ok(if self.freeze_oldest(self.config.patience)? {
                Step::Freed(0)
            } else {
                Step::Blocked
            });
        };
        picked.retain(|(key, _)| masks.deleted(key, horizon).is_none());
        let mut bytes = picked.iter().map(|(_, bytes)| bytes).sum();
        let mut keys: Vec<Key> = picked.into_iter().map(|(key, _)| key).collect();
        // In key order, so that their new blocks may lie side by side.
        keys.sort();
        // Without any, they have to wait for the sweep that another thread is making.
        let Some(first) = keys.first() else { return Ok(Step::Blocked) };
        self.reconcile_batch(&keys, horizon)?;
        if last && self.is_crowded() {
            bytes += self.evict_parent(first);
        }
        Ok(Step::Freed(bytes))
    }

    /// Freezes the oldest snapshot if it holds the horizon back and has reached `age`.
    fn freeze_oldest(&self, age: Duration) -> Result<bool> {
        let Some(upkeep) = self.try_upkeep() else { return Ok(false) };
        let oldest = self.registry.oldest_live();
        match oldest.filter(|oldest| oldest.commit() < self.visible() && oldest.age() >= age) {
            Some(oldest) => upkeep.freeze(&oldest).map(|()| true),
            None => Ok(false),
        }
    }

    /// One round of background work, which ends early once `stop` says so. Returns whether some
    /// is left that only has to wait a little.
    pub fn maintain(&self, stop: impl Fn() -> bool) -> Result<bool> {
        self.make_room();
        self.collect_all();
        if self.config.read_only {
            return Ok(false);
        }
        let waiting = self.held_back.load(Relaxed) || !self.current_masks().tombstones.is_empty();
        if waiting {
            self.freeze_oldest(self.config.patience * LENIENCE)?;
            if self.registry.oldest_live().is_none_or(|oldest| oldest.age() < self.config.patience)
            {
                self.held_back.store(false, Relaxed);
            }
        }
        if !self.current_masks().is_empty()
            && let Some(upkeep) = self.try_upkeep()
        {
            upkeep.sweep()?;
        }
        let target = self.budget.dirty_trigger() - self.budget.limit / 32;
        loop {
            let dirty = self.budget.get(Gauge::Dirty);
            if stop() || dirty <= target && !(dirty > 0 && self.is_crowded()) {
                return Ok(waiting);
            }
            if let Step::Blocked = self.relieve()? {
                return Ok(true);
            }
            self.make_room();
        }
    }
}
