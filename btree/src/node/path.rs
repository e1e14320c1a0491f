//! Finding a leaf among the nodes that are in memory.
//!
//! A descent may pass through nodes that have just been retired. Each was in the tree at some
//! moment of the descent, which is all that a reader needs. A writer checks under the latch.

use super::hints::Part;
use super::inner::{Inner, Node, Side};
use crate::memory::{Guard, Ref, Shared};
use crate::page::{KeyRange, narrow};

/// The leaf for `key`, if the way to it is in memory.
pub(crate) fn resident_leaf<'g>(
    top: &'g Node,
    key: &[u8],
    guard: &'g Guard,
) -> Option<Ref<'g, Node>> {
    resident_leaf_for(Part::Versions, top, key, guard)
}

/// The same, with a `part` of the leaf on its way from memory.
#[inline(always)]
pub(crate) fn resident_leaf_for<'g>(
    part: Part,
    top: &'g Node,
    key: &[u8],
    guard: &'g Guard,
) -> Option<Ref<'g, Node>> {
    let mut node = top.inner().slots[0].load(guard)?;
    while let Node::Inner(inner) = node.get() {
        node = inner.visit(inner.route(key, Side::At), [part], guard)?;
    }
    Some(node)
}

/// The inner nodes from the top node down towards a key, each with the child that it leads to.
/// It is exact while the shape lock is held.
pub(crate) struct Path<'g> {
    pub steps: Vec<(&'g Inner, usize)>,
}

impl<'g> Path<'g> {
    pub fn new(top: &'g Node, key: &[u8], guard: &'g Guard) -> Self {
        let (mut steps, mut next) = (Vec::with_capacity(8), Some(top));
        while let Some(Node::Inner(inner)) = next {
            let i = inner.route(key, Side::At);
            steps.push((inner, i));
            next = inner.slots[i].load(guard).map(Ref::get);
        }
        Self { steps }
    }

    /// The leaf's parent and the leaf's place in it, if the path gets that far.
    pub fn leaf_parent(&self) -> Option<(&'g Inner, usize)> {
        self.steps.last().copied().filter(|(inner, _)| inner.level == 1)
    }

    /// The range of the last node.
    pub fn range(&self) -> KeyRange {
        let mut range = KeyRange::all();
        for (inner, i) in &self.steps[..self.steps.len() - 1] {
            narrow(&inner.keys, *i, &mut range);
        }
        range
    }

    /// The parent of `node` and its place there, if it is on the path.
    pub fn parent_of(&self, node: &Inner) -> Option<(&'g Inner, usize)> {
        self.steps.windows(2).find(|pair| std::ptr::eq(pair[1].0, node)).map(|pair| pair[0])
    }
}

/// The first resident node from `from` on that has no inner node resident below it, and its
/// range. Walking these visits every leaf in memory, and reads nothing.
pub(super) fn next_parent_below(
    node: &Node,
    range: &KeyRange,
    from: &[u8],
    guard: &Guard,
) -> Option<(Shared<Node>, KeyRange)> {
    let inner = node.inner();
    (inner.route(from, Side::At)..inner.slots.len()).find_map(|i| {
        let child = inner.slots[i].load(guard)?;
        let mut range = range.clone();
        narrow(&inner.keys, i, &mut range);
        if child.inner().level > 1 && child.inner().has_resident_children() {
            return next_parent_below(&child, &range, from, guard);
        }
        (from < &range.end[..]).then(|| (child.share(), range))
    })
}
