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

use super::tombstones::Tombstones;
use crate::page::{Commit, KeyRange, Loss, Losses};

/// The range of a bulk load.
#[derive(Clone)]
pub(crate) struct Load {
    /// [`Commit::MAX`] while the load runs.
    pub until: Commit,
    pub range: KeyRange,
}

/// An immutable list, nearly always empty. Once something is removed from it, it is no longer true
/// of the leaves that were replaced before, so a reader checks its `version` after finding a leaf.
#[derive(Clone, Default)]
pub(crate) struct Ranges {
    pub version: u64,
    pub tombstones: Tombstones,
    pub loads: Vec<Load>,
    pub losses: Arc<Losses>,
}

impl Ranges {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tombstones.is_empty() && self.loads.is_empty() && self.losses.lost.is_empty()
    }

    fn unfinished_loads(&self, at: Commit) -> impl Iterator<Item = &KeyRange> {
        self.loads.iter().filter(move |load| at < load.until).map(|load| &load.range)
    }

    /// Whether a bulk load hides some of `range` from a reader at `at`.
    pub fn is_loading(&self, range: &KeyRange, at: Commit) -> bool {
        self.unfinished_loads(at).any(|load| load.overlaps(range))
    }

    /// A reader at `at` must ignore what was written of `key` before the commit that this returns.
    /// A base counts as written at zero.
    pub fn hidden_before(&self, key: &[u8], at: Commit) -> Commit {
        if self.unfinished_loads(at).any(|load| load.contains(key)) {
            return Commit::MAX;
        }
        self.tombstones.deleted(key, at).unwrap_or_default()
    }

    /// The same for all of `range`, which it narrows at the end, or at the start if `backward`, until
    /// there is one answer.
    pub fn narrow(&self, range: &mut KeyRange, at: Commit, backward: bool) -> Commit {
        for edge in self.unfinished_loads(at).flat_map(|load| [&load.start, &load.end]) {
            if range.start < *edge && *edge < range.end {
                *(if backward { &mut range.start } else { &mut range.end }) = edge.clone();
            }
        }
        let deleted = self.tombstones.narrow(range, at, backward);
        if self.is_loading(range, at) { Commit::MAX } else { deleted.unwrap_or_default() }
    }

    /// What a reader at `at` finds lost of `range`, ascending.
    pub fn lost_within(&self, range: &KeyRange, at: Commit) -> Vec<Loss> {
        let mut lost = Vec::new();
        for Loss { range: mut part, offset } in self.losses.within(range).iter().cloned() {
            part.clip(range);
            let undeleted =
                self.tombstones.stretches(part, at).filter(|(_, is_deleted)| !is_deleted);
            lost.extend(undeleted.map(|(range, _)| Loss { range, offset }));
        }
        lost
    }
}
