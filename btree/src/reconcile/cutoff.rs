//! Which versions of a claimed leaf may leave memory.

use crate::memory::Shared;
use crate::mvcc::{Mvcc, Ranges};
use crate::node::{Overlay, Version, oldest_first};
use crate::page::{Commit, Row, Stored};

/// The horizon and the ranges, read after the leaves were claimed.
#[derive(Clone)]
pub(super) struct Cutoff {
    pub horizon: Commit,
    pub ranges: Shared<Ranges>,
}

impl Cutoff {
    pub fn now(mvcc: &Mvcc) -> Self {
        Self { horizon: mvcc.horizon(), ranges: mvcc.current_ranges() }
    }

    /// Whether every reader sees a range tombstone over `key`.
    pub fn is_deleted(&self, key: &[u8]) -> bool {
        self.ranges.tombstones.deleted(key, self.horizon).is_some()
    }

    /// The rows that go to disk.
    pub fn due_rows<'a>(&'a self, overlay: Option<&'a Overlay>) -> impl Iterator<Item = Row<'a>> {
        let versions = overlay.into_iter().flat_map(Overlay::newest);
        (versions.filter_map(|newest| newest.as_of(self.horizon)))
            .filter(|version| !self.is_deleted(version.key()))
            .map(|version| (version.key(), Stored::of(version.value())))
    }

    /// The versions that must stay in an overlay: they are too new, or lie over a tombstone that
    /// would hide them in a block. They come in the order that is cheapest to insert.
    pub fn staying<'a>(&self, overlay: &'a Overlay) -> Vec<Version<'a>> {
        oldest_first(overlay.versions().filter(|version| {
            let deleted = || self.ranges.tombstones.deleted(version.key(), self.horizon);
            version.commit() > self.horizon || deleted().is_some_and(|at| at <= version.commit())
        }))
    }
}
