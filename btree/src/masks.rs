//! Ranges whose rows are hidden from some readers.
//!
//! A *tombstone* is a `delete_range`. It hides the bases and the older versions in its ranges from
//! readers at or after its commit. Bases carry no commit numbers, so nothing newer may be merged
//! into those ranges until a sweep has removed their rows, and the tombstone with them.
//!
//! A *veil* covers a bulk load, which writes bases directly. It hides its range from readers
//! before its commit.

use std::sync::Arc;

use crate::budget::{ALLOCATION_OVERHEAD, Charge, Gauge};
use crate::epoch::{Guard, Ref};
use crate::heap::Shared;
use crate::key::{Commit, KeyRange};
use crate::tree::Tree;

pub(crate) struct Tombstone {
    pub commit: Commit,
    /// Sorted and disjoint.
    pub ranges: Box<[KeyRange]>,
    memory: Charge,
    /// The disk space that its sweep takes.
    sweep: Charge,
}

#[derive(Clone)]
pub(crate) struct Veil {
    /// [`Commit::MAX`] while the load runs.
    pub until: Commit,
    pub range: KeyRange,
}

/// An immutable list, nearly always empty. It is true only of the leaves that were in the tree
/// while it was the current one, so a reader checks its `version` again after finding a leaf.
#[derive(Clone, Default)]
pub(crate) struct Masks {
    pub version: u64,
    pub tombstones: Vec<Arc<Tombstone>>,
    pub veils: Vec<Veil>,
}

impl Masks {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tombstones.is_empty() && self.veils.is_empty()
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
            || self.veils.iter().any(|veil| at < veil.until && veil.range.contains(key))
    }

    /// Whether any mask lies over `key`.
    pub fn touch(&self, key: &[u8]) -> bool {
        self.deleted(key, Commit::MAX).is_some() || self.veils.iter().any(|v| v.range.contains(key))
    }
}

impl Tree {
    #[inline]
    pub(crate) fn masks<'g>(&'g self, guard: &'g Guard) -> Ref<'g, Masks> {
        self.masks.load(guard).expect("there is always a list")
    }

    pub(crate) fn current_masks(&self) -> Shared<Masks> {
        self.masks(&self.epochs.pin()).share()
    }

    pub(crate) fn change_masks(&self, change: impl FnOnce(&mut Masks)) {
        self.replace_masks(0, change);
    }

    /// `released` is the memory of what `change` removes.
    fn replace_masks(&self, released: u64, change: impl FnOnce(&mut Masks)) {
        let mut garbage = self.epochs.garbage();
        let _shape = self.shape.lock();
        let mut masks = Masks::clone(&self.current_masks());
        garbage.bytes = released + (size_of::<Masks>() + size_of_val(&*masks.tombstones)) as u64;
        change(&mut masks);
        masks.version += 1;
        self.masks.replace(Some(Shared::new(masks)), &mut garbage);
    }

    /// Removes the masks up to `horizon`, whose rows have been swept.
    pub(crate) fn drop_masks(&self, horizon: Commit) {
        let release = |tombstone: &Tombstone| {
            tombstone.sweep.release();
            tombstone.memory.release()
        };
        self.replace_masks(self.current_masks().due(horizon).map(release).sum(), |masks| {
            masks.tombstones.retain(|tombstone| tombstone.commit > horizon);
            masks.veils.retain(|veil| veil.until > horizon);
        });
    }

    /// The disk space that sweeping so many ranges may take: the leaf at each end of each, and
    /// never more than all that the tree holds.
    #[inline]
    pub fn sweep_cost(&self, ranges: usize) -> u64 {
        if ranges == 0 {
            return 0;
        }
        let space = self.blocks.space();
        let all = space.file - space.free - space.held + self.budget.get(Gauge::Dirty);
        all.min(2 * (ranges * self.config.page_size) as u64)
    }

    /// Deletes sorted, disjoint ranges as part of `commit`, which is not yet published.
    pub fn delete_ranges(&self, ranges: &[KeyRange], commit: Commit) {
        let keys = ranges.iter().flat_map(|range| [&range.start, &range.end]);
        let spilled = keys.filter(|key| key.spilled()).map(|key| key.len() + ALLOCATION_OVERHEAD);
        let tombstone = Arc::new(Tombstone {
            commit,
            // A clone would round each long key's allocation up.
            ranges: ranges.iter().map(|range| KeyRange::new(&range.start, &range.end)).collect(),
            memory: self.budget.charge(Gauge::Dirty, size_of_val(ranges) + spilled.sum::<usize>()),
            sweep: self.budget.charge(Gauge::Rewrite, self.sweep_cost(ranges.len()) as usize),
        });
        self.change_masks(|masks| masks.tombstones.push(tombstone));
        self.needs_maintenance.raise();
    }

    /// Shows a bulk load from `commit` on, which is not yet published.
    pub fn lift_veil(&self, range: &KeyRange, commit: Commit) {
        self.change_masks(|masks| {
            for veil in masks.veils.iter_mut().filter(|veil| veil.range == *range) {
                veil.until = veil.until.min(commit);
            }
        });
    }
}
