//! Linking new leaves in, and splitting and merging the inner nodes above them.
//!
//! However far up a split or a merge reaches, readers see it through one pointer swap. A parent
//! that has spills keeps its range and its leaves' ranges: it neither splits nor merges.

use std::ops::Range;
use std::sync::Arc;

use tierstone_blockmgr::{Address, Result};

use super::inner::{Entry, Inner, InnerState};
use super::leaf::Leaf;
use super::path::Path;
use super::spills::Spill;
use crate::memory::{Budget, Garbage, Guard};
use crate::page::{Child, END_OF_VITAL, ROW_OVERHEAD, TOP};

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(Entry::size).sum()
}

/// Drops the leaves that have no rows anywhere. The tree's very first stays while it has a sibling,
/// which would otherwise take over the vital keys.
fn drop_void(entries: &mut Vec<Entry>, is_leftmost: bool) {
    let mut stays = is_leftmost && !entries.iter().all(Entry::is_void);
    entries.retain(|entry| std::mem::take(&mut stays) || !entry.is_void());
}

/// What a change has taken out of the tree. Its blocks are free.
#[derive(Default)]
pub(crate) struct Unlinked {
    pub pages: Vec<Address>,
    pub spills: Vec<Arc<Spill>>,
}

/// Why new leaves were not linked in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Refusal {
    /// What they were made from has changed.
    Moved,
    /// Their parent would have to split, and has spills.
    ParentFull,
}

/// One change of the tree's shape. Its maker holds the shape lock.
pub(super) struct Splice<'a> {
    pub budget: &'a Arc<Budget>,
    /// The size above which an inner node is split.
    pub inner_size: usize,
    pub guard: &'a Guard<'a>,
}

impl Splice<'_> {
    /// Does the work of [`Nodes::splice`]. `path` leads to the first of `old`.
    pub fn run(
        &self,
        mut path: Path,
        old: &[&Leaf],
        mut new: Vec<Entry>,
        garbage: &mut Garbage,
    ) -> Result<Unlinked, Refusal> {
        let (parent, first) = path.leaf_parent().expect("a claimed leaf stays in memory");
        let mut span = first..first + old.len();
        if !span.clone().zip(old).all(|(i, leaf)| parent.has_leaf_at(i, leaf, self.guard)) {
            return Err(Refusal::Moved);
        }
        let keeps_spills = {
            let children = &parent.latch.lock().children;
            // Only the parent has the present bits of a leaf that stays.
            let mut old = old.iter().zip(&children[span.clone()]);
            for Entry { child, node, .. } in new.iter_mut().filter(|new| new.child.spills != 0) {
                let leaf = node.as_ref().expect("a leaf that stays is in memory").leaf();
                *child = *old.find(|(old, _)| std::ptr::eq(**old, leaf)).expect("it was there").1;
            }
            let others = children[..span.start].iter().chain(&children[span.end..]);
            others.chain(new.iter().map(|new| &new.child)).any(|child| child.spills != 0)
        };
        if !keeps_spills {
            // Otherwise a neighbour would take over the range, and with it the spills' dead rows.
            new.retain(|entry| !entry.is_void() || entry.start.is_empty());
        } else if self.outgrows(parent, span.clone(), &new) {
            return Err(Refusal::ParentFull);
        }

        let (mut level, mut unlinked) = (0, Unlinked::default());
        loop {
            let (node, _) = path.steps.pop().expect("the top node ends the climb");
            if node.level == TOP {
                new = self.crown(level, new);
            }
            if let ([_], 1) = (&new[..], span.len()) {
                let Entry { child, node: successor, .. } = new.remove(0);
                let InnerState { children, spills, changes, .. } = &mut *node.latch.lock();
                children[span.start] = child;
                spills.drop_unused(children, &mut unlinked.spills);
                *changes += 1;
                node.slots[span.start].replace(successor, garbage);
                return Ok(unlinked);
            }
            let (mut entries, mut spills) = node.dissolve(self.guard, garbage);
            if let Some(first) = new.first_mut() {
                first.start = std::mem::take(&mut entries[span.start].start);
            }
            let ends_vital = span.start > 0 && entries[1].start[..] == *END_OF_VITAL;
            entries.splice(span, new);

            let (parent, at) = *path.steps.last().expect("only the top node has no parent");
            level = node.level;
            if level == 1 && keeps_spills {
                span = at..at + 1;
                new = vec![self.build(level, &mut entries)];
                let state = &mut *new[0].node.as_ref().expect("it is built").inner().latch.lock();
                spills.drop_unused(&mut state.children, &mut unlinked.spills);
                state.spills = spills;
            } else {
                spills.drop_unused(&mut [], &mut unlinked.spills);
                if level == 1 {
                    let is_leftmost = path.steps.iter().all(|(_, at)| *at == 0);
                    drop_void(&mut entries, is_leftmost);
                    // The first leaf takes over no range from those that have gone.
                    if let Some(second) = entries.get_mut(1).filter(|_| is_leftmost && ends_vital) {
                        second.start = END_OF_VITAL.into();
                    }
                }
                span = self.absorb_sibling(parent, at, &mut entries, garbage);
                new = match entries.len() {
                    // A root with one inner child gives way to it.
                    1 if parent.level == TOP && level > 1 => entries,
                    _ => self.pack(level, &mut entries),
                };
            }
            let replaced = &parent.latch.lock().children[span.clone()];
            unlinked.pages.extend(replaced.iter().map(|child| child.address));
        }
    }

    /// Whether a parent that cannot split would be too large with `new` in place of `span`.
    fn outgrows(&self, parent: &Inner, span: Range<usize>, new: &[Entry]) -> bool {
        if let ([_], 1) = (new, span.len()) {
            return false;
        }
        let key_len = |i: usize| parent.keys.prefix().len() + parent.keys.row(i).0.len();
        let size_of = |i: usize| i.checked_sub(1).map_or(0, key_len) + ROW_OVERHEAD + Child::LEN;
        // The first of the new leaves takes the place of the first of the old.
        let staying = (0..=span.start).chain(span.end..parent.slots.len());
        staying.map(size_of).sum::<usize>() + size(&new[1..]) > 2 * self.inner_size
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
        if entries.is_empty() { Vec::new() } else { vec![self.build(level, entries)] }
    }

    fn build(&self, level: u8, entries: &mut [Entry]) -> Entry {
        let start = std::mem::take(&mut entries[0].start);
        Entry {
            start,
            child: Child::default(),
            node: Some(Inner::build(self.budget, level, entries)),
        }
    }

    /// If `entries`, of the parent's child `at`, are few, adds those of a small sibling that is in
    /// memory and has no spills. Returns the children that they now stand for.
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
            let fits = own + sibling.size() <= self.inner_size * 3 / 4;
            (fits && sibling.latch.lock().spills.is_empty()).then_some((i, sibling))
        };
        let sparse = !entries.is_empty() && own < self.inner_size / 3;
        let found = at.checked_sub(1).and_then(small).or_else(|| small(at + 1));
        let Some((i, sibling)) = found.filter(|_| sparse) else { return at..at + 1 };
        let (mut others, _) = sibling.dissolve(guard, garbage);
        if i < at {
            std::mem::swap(entries, &mut others);
        }
        others[0].start = parent.keys.key(i.min(at));
        entries.append(&mut others);
        i.min(at)..i.max(at) + 1
    }
}
