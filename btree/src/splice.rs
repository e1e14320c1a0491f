//! Changing inner nodes: linking new leaves in, and writing inner pages out.
//!
//! However far up a split or a merge reaches, readers see it through one pointer swap.

use std::ops::Range;
use std::ptr;

use tierstone_blockmgr::{Address, Result};

use crate::descend::Path;
use crate::epoch::{Garbage, Guard, Slot};
use crate::leaf::Leaf;
use crate::node::{ANCHOR, Child, Entry, Inner, Node};
use crate::tree::Tree;

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(Entry::size).sum()
}

impl Tree {
    /// Half a leaf: every split copies the parent, and every cold write keeps one in memory.
    fn inner_size(&self) -> usize {
        self.config.page_size / 2
    }

    /// Puts `new` in place of the latched leaves `old`, the first of which holds `key`. Adds the
    /// blocks of replaced inner pages to `freed`. Fails if `old` no longer share a parent.
    pub(crate) fn splice(
        &self,
        key: &[u8],
        old: &[&Leaf],
        mut new: Vec<Entry>,
        freed: &mut Vec<Address>,
        garbage: &mut Garbage,
    ) -> bool {
        let _shape = self.shape.lock();
        let guard = self.epochs.pin();
        let mut path = Path::new(&self.anchor, key, &guard);
        let (parent, first) = path.leaf_parent().expect("a claimed leaf stays in memory");
        let mut span = first..first + old.len();
        let leaf_at = |i| parent.slots.get(i).and_then(|slot: &Slot<Node>| slot.load(&guard));
        let is_at =
            |(i, leaf): (usize, &&Leaf)| leaf_at(i).is_some_and(|n| ptr::eq(n.leaf(), *leaf));
        if !span.clone().zip(old).all(is_at) {
            return false;
        }

        let mut level = 0;
        loop {
            let (node, _) = path.steps.pop().expect("the anchor ends the climb");
            if node.level == ANCHOR {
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
            let mut entries = node.dissolve(&guard, garbage);
            if let Some(first) = new.first_mut() {
                first.start = std::mem::take(&mut entries[span.start].start);
            }
            entries.splice(span, new);

            let (parent, at) = *path.steps.last().expect("only the anchor has no parent");
            span = self.absorb_sibling(parent, at, &mut entries, &guard, garbage);
            freed.extend(parent.latch.lock().children[span.clone()].iter().map(|c| c.address));
            level = node.level;
            new = match entries.len() {
                // A root with one inner child gives way to it.
                1 if parent.level == ANCHOR && level > 1 => entries,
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
        // An anchor that points to nothing is an empty tree.
        nodes.resize_with(1, Entry::default);
        nodes
    }

    /// Builds as many nodes as the entries need.
    fn pack(&self, level: u8, entries: &mut [Entry]) -> Vec<Entry> {
        if entries.len() >= 4 && size(entries) > self.inner_size() {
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
            node: Some(Inner::build(&self.budget, level, entries)),
        }]
    }

    /// If `entries`, of the parent's child `at`, are few, adds those of a small sibling that is in
    /// memory. Returns the children that they now stand for.
    fn absorb_sibling(
        &self,
        parent: &Inner,
        at: usize,
        entries: &mut Vec<Entry>,
        guard: &Guard,
        garbage: &mut Garbage,
    ) -> Range<usize> {
        let own = size(entries);
        let small = |i: usize| {
            let sibling = parent.slots.get(i)?.load(guard)?.get().inner();
            (own + sibling.size() <= self.inner_size() * 3 / 4).then_some((i, sibling))
        };
        let sparse = !entries.is_empty() && own < self.inner_size() / 3;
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

    /// Writes those of some inner nodes that have changed. Each comes with a key in its range.
    /// Their inner children have been written, and the caller holds the gate.
    pub(crate) fn write_inners(&self, nodes: &[(&Inner, &[u8])]) -> Result<()> {
        let (mut blocks, mut written) = (self.blocks.writer(), Vec::new());
        for &(node, key) in nodes {
            let state = node.latch.lock();
            if state.changes > 0 && !state.retired {
                let (changes, bytes) = (state.changes, node.encode(&state));
                drop(state);
                written.push((node, key, changes, blocks.write(&bytes, Address::NONE)?, bytes));
            }
        }
        blocks.flush()?;
        blocks.keep();
        for (node, key, changes, mut spare, bytes) in written {
            // Under this lock, eviction cannot see it clean before its parent knows where it is.
            let shape = self.shape.lock();
            let guard = self.epochs.pin();
            if let Some((parent, at)) = Path::new(&self.anchor, key, &guard).parent_of(node) {
                let (mut parent, mut state) = (parent.latch.lock(), node.latch.lock());
                if state.changes == changes && bytes == node.encode(&state) {
                    std::mem::swap(&mut parent.children[at].address, &mut spare);
                    parent.changes += 1;
                    state.changes = 0;
                }
            }
            drop((guard, shape));
            self.blocks.free(spare);
        }
        Ok(())
    }
}
