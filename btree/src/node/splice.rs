//! Linking new leaves in, and splitting and merging the inner nodes above them.
//!
//! However far up a split or a merge reaches, readers see it through one pointer swap.

use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use tierstone_blockmgr::Address;

use super::inner::{Entry, Inner, Node};
use super::leaf::Leaf;
use super::path::Path;
use crate::memory::{Budget, Garbage, Guard, Slot};
use crate::page::{Child, TOP};

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(Entry::size).sum()
}

/// One change of the tree's shape. Its maker holds the shape lock.
pub(super) struct Splice<'a> {
    pub budget: &'a Arc<Budget>,
    /// The size above which an inner node is split.
    pub inner_size: usize,
    pub guard: &'a Guard,
}

impl Splice<'_> {
    /// Does the work of [`Nodes::splice`]. `path` leads to the first of `old`.
    pub fn run(
        &self,
        mut path: Path,
        old: &[&Leaf],
        mut new: Vec<Entry>,
        freed: &mut Vec<Address>,
        garbage: &mut Garbage,
    ) -> bool {
        let guard = self.guard;
        let (parent, first) = path.leaf_parent().expect("a claimed leaf stays in memory");
        let mut span = first..first + old.len();
        let leaf_at = |i| parent.slots.get(i).and_then(|slot: &Slot<Node>| slot.load(guard));
        let is_at =
            |(i, leaf): (usize, &&Leaf)| leaf_at(i).is_some_and(|n| ptr::eq(n.leaf(), *leaf));
        if !span.clone().zip(old).all(is_at) {
            return false;
        }

        let mut level = 0;
        loop {
            let (node, _) = path.steps.pop().expect("the top node ends the climb");
            if node.level == TOP {
                new = self.crown(level, new);
            }
            if let ([_], 1) = (&new[..], span.len()) {
                let Entry { child, node: successor, .. } = new.remove(0);
                let mut state = node.latch.lock();
                state.children[span.start] = child;
                state.changes += 1;
                node.slots[span.start].replace(successor, garbage);
                return true;
            }
            let mut entries = node.dissolve(guard, garbage);
            if let Some(first) = new.first_mut() {
                first.start = std::mem::take(&mut entries[span.start].start);
            }
            entries.splice(span, new);

            let (parent, at) = *path.steps.last().expect("only the top node has no parent");
            span = self.absorb_sibling(parent, at, &mut entries, garbage);
            freed.extend(parent.latch.lock().children[span.clone()].iter().map(|c| c.address));
            level = node.level;
            new = match entries.len() {
                // A root with one inner child gives way to it.
                1 if parent.level == TOP && level > 1 => entries,
                _ => self.pack(level, &mut entries),
            };
        }
    }

    /// One root above nodes of `level`, however many there are.
    fn crown(&self, mut level: u8, mut nodes: Vec<Entry>) -> Vec<Entry> {
        while nodes.len() > 1 {
            level += 1;
            nodes = self.pack(level, &mut nodes);
        }
        // A top node that points to nothing is an empty tree.
        nodes.resize_with(1, Entry::default);
        nodes
    }

    /// Builds as many nodes as the entries need.
    fn pack(&self, level: u8, entries: &mut [Entry]) -> Vec<Entry> {
        if entries.len() >= 4 && size(entries) > self.inner_size {
            let (left, right) = entries.split_at_mut(entries.len() / 2);
            let mut nodes = self.pack(level, left);
            nodes.append(&mut self.pack(level, right));
            return nodes;
        }
        let Some(first) = entries.first_mut() else { return Vec::new() };
        let start = std::mem::take(&mut first.start);
        vec![Entry {
            start,
            child: Child::default(),
            node: Some(Inner::build(self.budget, level, entries)),
        }]
    }

    /// If `entries`, of the parent's child `at`, are few, adds those of a small sibling that is in
    /// memory. Returns the children that they now stand for.
    fn absorb_sibling(
        &self,
        parent: &Inner,
        at: usize,
        entries: &mut Vec<Entry>,
        garbage: &mut Garbage,
    ) -> Range<usize> {
        let guard = self.guard;
        let own = size(entries);
        let small = |i: usize| {
            let sibling = parent.slots.get(i)?.load(guard)?.get().inner();
            (own + sibling.size() <= self.inner_size * 3 / 4).then_some((i, sibling))
        };
        let sparse = !entries.is_empty() && own < self.inner_size / 3;
        let found = at.checked_sub(1).and_then(small).or_else(|| small(at + 1));
        let Some((i, sibling)) = found.filter(|_| sparse) else { return at..at + 1 };
        let mut others = sibling.dissolve(guard, garbage);
        if i < at {
            std::mem::swap(entries, &mut others);
        }
        others[0].start = parent.keys.key(i.min(at));
        entries.append(&mut others);
        i.min(at)..i.max(at) + 1
    }
}
