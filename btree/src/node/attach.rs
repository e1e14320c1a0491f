//! Linking a new spill in, together with the successors of the leaves whose versions it took.

use std::sync::Arc;

use tierstone_blockmgr::Result;

use super::inner::{Inner, InnerState, Node, Side};
use super::leaf::Leaf;
use super::spills::{Spill, Spills};
use super::splice::{Refusal, Unlinked};
use crate::memory::{Garbage, Guard, Shared};

/// A latched leaf whose versions have been spilled.
pub(crate) struct SpilledLeaf<'a> {
    pub old: &'a Leaf,
    /// A key in its range.
    pub key: &'a [u8],
    /// Whether the new spill has rows from its overlay.
    pub gave_rows: bool,
    /// What stays in memory of it.
    pub successor: Option<Shared<Node>>,
}

/// A spill that is written, and the change that it makes to its parent.
pub(crate) struct Attachment<'a> {
    /// The parent's spills as they were when it was made.
    pub before: &'a Spills,
    /// How many of those stay. It has the live rows of the newer ones.
    pub kept: usize,
    /// `None` if there turned out to be no row.
    pub spill: Option<Arc<Spill>>,
    pub leaves: Vec<SpilledLeaf<'a>>,
}

impl Attachment<'_> {
    /// The caller holds the shape lock. Each successor reads as its leaf did, so readers may see
    /// them come one by one.
    pub(super) fn apply(
        self,
        parent: &Inner,
        guard: &Guard,
        garbage: &mut Garbage,
    ) -> Result<Unlinked, Refusal> {
        let places: Vec<_> =
            self.leaves.iter().map(|leaf| parent.route(leaf.key, Side::At)).collect();
        let InnerState { children, spills, changes, .. } = &mut *parent.latch.lock();
        let is_there = |(&at, leaf): (_, &SpilledLeaf)| parent.has_leaf_at(at, leaf.old, guard);
        if !spills.is_same(self.before) || !places.iter().zip(&self.leaves).all(is_there) {
            return Err(Refusal::Moved);
        }
        let mut unlinked = Unlinked::default();
        let push = |spill| spills.push(self.kept, spill, children, &mut unlinked.spills);
        let bit = self.spill.map_or(0, push);
        for (at, leaf) in places.into_iter().zip(self.leaves) {
            children[at].spills |= if leaf.gave_rows { bit } else { 0 };
            parent.slots[at].replace(leaf.successor, garbage);
        }
        spills.drop_unused(children, &mut unlinked.spills);
        *changes += 1;
        Ok(unlinked)
    }
}
