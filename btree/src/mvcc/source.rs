//! Where a read looks, and what must still be true afterwards for the answer to count.

use super::Mvcc;
use super::frozen::{Frozen, History};
use super::ranges::Ranges;
use super::snapshot::Snapshot;
use crate::memory::{Guard, Shared};
use crate::node::{Node, Nodes};
use crate::page::Commit;

#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    mvcc: &'a Mvcc,
    snapshot: Option<&'a Snapshot>,
    frozen: Option<&'a Frozen>,
    ranges_version: u64,
    /// The commit as of which ranges hide rows. Without a snapshot, it is one that was visible before
    /// the leaf is looked at, so that the leaf has all that this commit wrote over its tombstones.
    pub ranges_at: Commit,
}

impl<'a> Source<'a> {
    #[inline]
    pub fn new(mvcc: &'a Mvcc, snapshot: Option<&'a Snapshot>, guard: &Guard) -> Self {
        let is_own = |snapshot| mvcc.registry.has_issued(snapshot);
        assert!(snapshot.is_none_or(is_own), "a snapshot is used with its own tree");
        let ranges = mvcc.ranges(guard);
        let ranges_at = match snapshot {
            Some(snapshot) => snapshot.commit(),
            // Every commit writes the visible one's cache line, and any range that comes is too new.
            None if ranges.is_empty() => Commit::ZERO,
            None => mvcc.visible(),
        };
        let frozen = snapshot.and_then(Snapshot::frozen);
        Self { mvcc, snapshot, frozen, ranges_version: ranges.version, ranges_at }
    }

    /// The same tree, for a leaf that is known to be in it after this call.
    pub fn renewed(self, guard: &Guard) -> Self {
        Self { frozen: self.frozen, ..Self::new(self.mvcc, self.snapshot, guard) }
    }

    /// The top node of the tree to read: a frozen snapshot's own, or else the `live` one.
    #[inline]
    pub fn top(self, live: &'a Nodes) -> &'a Shared<Node> {
        self.frozen.map_or(live.top(), |frozen| &frozen.tree.top)
    }

    /// The versions that lie over that tree in place of overlays.
    #[inline]
    pub fn history(self) -> Option<&'a History> {
        self.frozen?.history.as_ref()
    }

    /// Call it after a descent that may have read pages.
    #[inline]
    pub fn note_descent(self) {
        self.frozen.inspect(|frozen| frozen.tree.list());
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
