//! Ranges whose rows are hidden from some readers.
//!
//! A *range tombstone* is a `delete_range`. It hides the bases and the older versions in its ranges
//! from readers at or after its commit. Bases carry no commit numbers, so nothing newer may be
//! merged into those ranges until a sweep has removed their rows, and the tombstone with them.
//!
//! A bulk load writes full leaves straight to disk, so its range is hidden from readers before the
//! commit that ends it.
//!
//! A *lost range* is where a damaged block was. A key there that has no row, not even a deletion,
//! reads as an error, until a range tombstone covers it.

use std::sync::Arc;

use crate::memory::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
use crate::page::{Commit, KeyRange, Loss, Losses};

pub(crate) struct Tombstone {
    pub commit: Commit,
    /// Sorted and disjoint.
    pub ranges: Box<[KeyRange]>,
    memory: Charge,
    /// The disk space that its sweep takes.
    sweep: Charge,
}

impl Tombstone {
    /// `sweep` is the disk space that removing its rows may take.
    pub(super) fn new(
        budget: &Arc<Budget>,
        ranges: &[KeyRange],
        commit: Commit,
        sweep: u64,
    ) -> Self {
        let keys = ranges.iter().flat_map(|range| [&range.start, &range.end]);
        let long = keys.filter(|key| key.spilled()).map(|key| key.len() + ALLOCATION_OVERHEAD);
        Self {
            commit,
            // A clone would round each long key's allocation up.
            ranges: ranges.iter().map(|range| KeyRange::new(&range.start, &range.end)).collect(),
            memory: budget.charge(Gauge::Dirty, size_of_val(ranges) + long.sum::<usize>()),
            sweep: budget.charge(Gauge::Disk, sweep as usize),
        }
    }

    /// Ends its charges, and returns its memory.
    pub(super) fn release(&self) -> u64 {
        self.sweep.release();
        self.memory.release()
    }
}

/// The range of a bulk load.
#[derive(Clone)]
pub(crate) struct Load {
    /// [`Commit::MAX`] while the load runs.
    pub until: Commit,
    pub range: KeyRange,
}

/// An immutable list, nearly always empty. It is true only of the leaves that were in the tree
/// while it was the current one, so a reader checks its `version` again after finding a leaf.
#[derive(Clone, Default)]
pub(crate) struct Ranges {
    pub version: u64,
    pub tombstones: Vec<Arc<Tombstone>>,
    pub loads: Vec<Load>,
    pub losses: Arc<Losses>,
}

impl Ranges {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tombstones.is_empty() && self.loads.is_empty() && self.losses.lost.is_empty()
    }

    /// The tombstones up to `at`.
    pub fn due(&self, at: Commit) -> impl Iterator<Item = &Tombstone> {
        self.tombstones.iter().map(Arc::as_ref).filter(move |tombstone| tombstone.commit <= at)
    }

    /// The last commit up to `at` that deleted a range around `key`.
    pub fn deleted(&self, key: &[u8], at: Commit) -> Option<Commit> {
        self.due(at).filter(|t| KeyRange::find(&t.ranges, key).is_some()).map(|t| t.commit).max()
    }

    /// Whether one tombstone up to `at` covers all of `range`.
    pub fn deletes_all(&self, range: &KeyRange, at: Commit) -> bool {
        self.due(at)
            .any(|t| KeyRange::find(&t.ranges, &range.start).is_some_and(|r| r.covers(range)))
    }

    /// Whether a reader at `at` must ignore `key` as `written`. A base counts as written at zero.
    pub fn hides(&self, key: &[u8], written: Commit, at: Commit) -> bool {
        self.deleted(key, at).is_some_and(|deleted| written < deleted)
            || self.loads.iter().any(|load| at < load.until && load.range.contains(key))
    }

    /// Whether any of the ranges holds `key`.
    pub fn touch(&self, key: &[u8]) -> bool {
        self.deleted(key, Commit::MAX).is_some()
            || self.loads.iter().any(|v| v.range.contains(key))
            || self.losses.find(key).is_some()
    }

    /// What a reader at `at` finds lost of `range`, ascending.
    pub fn lost_within(&self, range: &KeyRange, at: Commit) -> Vec<Loss> {
        let mut losses = Losses { lost: self.losses.within(range).to_vec(), orphanings: 0 };
        if !losses.lost.is_empty() {
            self.due(at).flat_map(|tombstone| &tombstone.ranges).for_each(|r| losses.remove(r));
        }
        losses.lost.retain_mut(|loss| {
            loss.range.clip(range);
            !loss.range.is_empty()
        });
        losses.lost
    }
}
