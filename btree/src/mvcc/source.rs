//! Where a read looks, and what must still be true afterwards for the answer to count.

use super::Mvcc;
use super::ranges::Ranges;
use super::snapshot::{Frozen, Snapshot};
use crate::memory::{Guard, Shared};
use crate::node::{Node, Nodes};

#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    mvcc: &'a Mvcc,
    snapshot: Option<&'a Snapshot>,
    frozen: Option<&'a Frozen>,
    ranges_version: u64,
}

impl<'a> Source<'a> {
    #[inline]
    pub fn new(mvcc: &'a Mvcc, snapshot: Option<&'a Snapshot>, guard: &Guard) -> Self {
        let is_own = |snapshot| mvcc.registry.has_issued(snapshot);
        assert!(snapshot.is_none_or(is_own), "a snapshot is used with its own tree");
        let ranges_version = mvcc.ranges(guard).version;
        Self { mvcc, snapshot, frozen: snapshot.and_then(Snapshot::frozen), ranges_version }
    }

    /// The top node of the tree to read: a frozen snapshot's own, or else the `live` one.
    #[inline]
    pub fn top(self, live: &'a Nodes) -> &'a Shared<Node> {
        self.frozen.map_or(live.top(), |frozen| &frozen.top)
    }

    /// Call it after taking hold of a leaf's overlay. Returns the ranges that apply to that leaf,
    /// or `None` if the leaf may be too new for them or for the snapshot.
    #[inline]
    pub fn confirm<'g>(self, guard: &'g Guard) -> Option<&'g Ranges>
    where
        'a: 'g,
    {
        if let Some(frozen) = self.frozen {
            return Some(&frozen.ranges);
        }
        let ranges = self.mvcc.ranges(guard).get();
        let still_live = self.snapshot.and_then(Snapshot::frozen).is_none();
        (still_live && ranges.version == self.ranges_version).then_some(ranges)
    }
}
