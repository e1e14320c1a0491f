//! Inner nodes, and what they are built from.

use std::ops::Range;
use std::sync::Arc;

use tierstone_blockmgr::sync::Mutex;

use super::base::Heat;
use super::hints::{Hint, Hints, Part, Whereabouts};
use super::leaf::Leaf;
use super::overlay::Overlay;
use super::spills::Spills;
use crate::memory::{
    ALLOCATION_OVERHEAD, Budget, Charge, Garbage, Gauge, Guard, Memory, Ref, Shared, Slice, Slot,
    prefetch,
};
use crate::page::{
    Child, Commit, InnerImage, Key, KeyRange, Page, ROW_OVERHEAD, Stored, encode_inner,
};

pub(crate) const NODE_MEMORY: usize = size_of::<Node>() + 2 * ALLOCATION_OVERHEAD;

/// A child on its way into a new inner node.
#[derive(Default)]
pub(crate) struct Entry {
    /// The lowest key of its range. That of a node's first child is not stored.
    pub start: Key,
    pub child: Child,
    pub node: Option<Shared<Node>>,
}

impl Entry {
    /// Its share of a page.
    pub fn size(&self) -> usize {
        self.start.len() + ROW_OVERHEAD + Child::LEN
    }

    /// Whether it is a leaf that has no rows anywhere, and only keeps its range from its neighbours.
    pub fn is_void(&self) -> bool {
        self.node.is_none() && self.child == Child::default()
    }
}

#[cfg_attr(shuttle, allow(clippy::large_enum_variant))] // Its locks are large.
#[repr(u8)] // So that the tag is in the cache line that is read first.
pub(crate) enum Node {
    Inner(Inner),
    Leaf(Leaf),
}

impl Node {
    #[inline]
    pub fn inner(&self) -> &Inner {
        match self {
            Self::Inner(inner) => inner,
            Self::Leaf(_) => unreachable!("a leaf above level 0"),
        }
    }

    #[inline]
    pub fn leaf(&self) -> &Leaf {
        match self {
            Self::Leaf(leaf) => leaf,
            Self::Inner(_) => unreachable!("an inner node at level 0"),
        }
    }
}

/// Which leaf a key leads to.
#[derive(Clone, Copy)]
pub(crate) enum Side {
    /// The one whose range holds it.
    At,
    /// The one whose range holds the keys just below it.
    Below,
}

/// The fields that a descent uses come first, to share cache lines.
#[repr(C)]
pub(crate) struct Inner {
    /// 1 for the parents of leaves.
    pub level: u8,
    pub heat: Heat,
    pub keys: Page,
    /// The children that are in memory. They change under the latch.
    pub slots: Slice<Slot<Node>>,
    hints: Hints,
    pub latch: Mutex<InnerState>,
    pub charge: Charge,
}

pub(crate) struct InnerState {
    pub children: Slice<Child>,
    pub spills: Spills,
    /// Changes since it was read or written.
    pub changes: u64,
    pub retired: bool,
}

impl InnerState {
    /// Whether there is a spill in it or, as they were last written, under its children.
    pub fn has_spills(&self) -> bool {
        self.children.iter().any(|child| child.spills != 0)
    }
}

/// A leaf with versions to reconcile.
pub(crate) struct DirtyLeaf {
    /// Its place in its parent.
    pub at: usize,
    pub node: Shared<Node>,
    pub overlay: Shared<Overlay>,
}

impl Inner {
    fn assemble(
        budget: &Arc<Budget>,
        image: InnerImage,
        slots: Slice<Slot<Node>>,
        changes: u64,
    ) -> Shared<Node> {
        let InnerImage { level, children, spills, keys } = image;
        let spills = Spills::loaded(budget, spills);
        let per_child = size_of::<Child>() + size_of::<Slot<Node>>();
        let hints = Hints::new(budget, level, slots.len());
        let arrays = keys.bytes().len() + slots.len() * per_child + hints.memory();
        let memory = NODE_MEMORY + arrays + 3 * ALLOCATION_OVERHEAD;
        Shared::new(Node::Inner(Self {
            level,
            keys,
            slots,
            hints,
            latch: Mutex::new(InnerState { children, spills, changes, retired: false }),
            heat: Heat::default(),
            charge: budget.charge(Gauge::Inner, memory),
        }))
    }

    /// A node that equals its block.
    pub fn loaded(budget: &Arc<Budget>, image: InnerImage) -> Shared<Node> {
        let slots = Slice::from_fn(image.children.len(), |_| Slot::new(None));
        Self::assemble(budget, image, slots, 0)
    }

    /// A node with one child, that needs no block to be made again.
    pub fn above(budget: &Arc<Budget>, level: u8, child: Child) -> Shared<Node> {
        let keys = Page::empty();
        Self::loaded(
            budget,
            InnerImage { level, children: Slice::from_fn(1, |_| child), spills: Vec::new(), keys },
        )
    }

    /// A node that has yet to be written. It takes the entries' nodes.
    pub fn build(budget: &Arc<Budget>, level: u8, entries: &mut [Entry]) -> Shared<Node> {
        let keys = Page::build(entries[1..].iter().map(|e| (&e.start[..], Stored::Inline(&[]))));
        let children = Slice::from_fn(entries.len(), |i| entries[i].child);
        let slots = Slice::from_fn(entries.len(), |i| Slot::new(entries[i].node.take()));
        Self::assemble(budget, InnerImage { level, children, spills: Vec::new(), keys }, slots, 1)
    }

    pub fn encode(&self, state: &InnerState) -> Vec<u8> {
        encode_inner(self.level, &state.children, state.spills.indexes(), &self.keys)
    }

    pub fn size(&self) -> usize {
        self.keys.bytes().len() + self.slots.len() * Child::LEN
    }

    /// The child that `key` leads to.
    #[inline]
    pub fn route(&self, key: &[u8], side: Side) -> usize {
        match (self.keys.search(key), side) {
            (Ok(i), Side::At) => i + 1,
            (Ok(i) | Err(i), _) => i,
        }
    }

    /// Child `i`, if it is in memory. What will be searched there next is on its way by then: an inner
    /// node's keys, or these `parts` of a leaf.
    #[inline(always)]
    pub fn visit<'g, const N: usize>(
        &'g self,
        i: usize,
        parts: [Part; N],
        guard: &'g Guard,
    ) -> Option<Ref<'g, Node>> {
        if self.level > 1 {
            let [hint] = self.approach(i, [Part::Rows]);
            let child = self.slots[i].load(guard)?;
            Whereabouts { header: 0, keys: child.inner().keys.index_lines(false) }.arrive(hint);
            return Some(child);
        }
        let hints = self.approach(i, parts);
        let child = self.slots[i].load(guard)?;
        for (part, hint) in parts.into_iter().zip(hints) {
            child.leaf().whereabouts(part).arrive(hint);
        }
        Some(child)
    }

    /// Starts fetching child `i`, and its `parts` if they are where they were at the last visit.
    #[inline(always)]
    fn approach<const N: usize>(&self, i: usize, parts: [Part; N]) -> [Option<Hint<'_>>; N] {
        let child = self.slots[i].address();
        // A get reads only the start of a node. The others go on to its latch or its count.
        prefetch(child, if matches!(parts[..], [Part::Rows]) { 2 } else { 4 });
        let mut hints = [const { None }; N];
        for (hint, part) in hints.iter_mut().zip(parts) {
            *hint = self.hints.follow(part as usize * self.slots.len() + i, child);
        }
        hints
    }

    /// Starts fetching leaf `i`, if there is one, for a scan that may come to it.
    #[inline]
    pub fn prefetch_leaf(&self, i: usize) {
        if self.slots.get(i).is_some_and(|slot| !slot.is_empty()) {
            self.approach(i, [Part::Rows, Part::Versions]);
        }
    }

    /// The lowest key of child `i`, given the node's own.
    pub fn start_of(&self, i: usize, own: &[u8]) -> Key {
        i.checked_sub(1).map_or_else(|| Key::from_slice(own), |key| self.keys.key(key))
    }

    pub fn has_resident_children(&self) -> bool {
        !self.slots.iter().all(Slot::is_empty)
    }

    /// The leaf at `i`, which is brought into memory without its rows if need be. `None` means that
    /// this node has been retired.
    pub fn leaf_at(&self, i: usize, memory: &Memory) -> Option<Shared<Node>> {
        self.heat.warm();
        let state = self.latch.lock();
        (!state.retired).then(|| {
            self.slots[i].get(&memory.pin()).unwrap_or_else(|| {
                let node = Leaf::stub(memory.budget(), state.children[i]);
                self.slots[i].replace(Some(node.clone()), &mut memory.garbage());
                node
            })
        })
    }

    /// Its leaves that have versions up to `horizon`.
    pub fn dirty_leaves(&self, horizon: Commit, guard: &Guard) -> Vec<DirtyLeaf> {
        let dirty = |(at, slot): (usize, &Slot<Node>)| {
            let node = slot.load(guard)?;
            let overlay = node.get().leaf().overlay_up_to(horizon, guard)?;
            Some(DirtyLeaf { at, node: node.share(), overlay: overlay.share() })
        };
        let slots = if self.level == 1 { &self.slots[..] } else { &[] };
        slots.iter().for_each(|slot| slot.prefetch(2));
        slots
            .iter()
            .filter_map(|slot| slot.load(guard))
            .for_each(|node| node.leaf().prefetch(Part::Versions));
        slots.iter().enumerate().filter_map(dirty).collect()
    }

    pub fn has_dirty_leaves(&self, horizon: Commit, guard: &Guard) -> bool {
        let mut nodes = self.slots.iter().filter_map(|slot| slot.load(guard));
        self.level == 1 && nodes.any(|node| node.leaf().overlay_up_to(horizon, guard).is_some())
    }

    /// Whether `leaf` is its child `i`.
    pub fn has_leaf_at(&self, i: usize, leaf: &Leaf, guard: &Guard) -> bool {
        let node = self.slots.get(i).and_then(|slot| slot.load(guard));
        node.is_some_and(|node| std::ptr::eq(node.leaf(), leaf))
    }

    /// The keys of its children `span`, but for the bounds that it has from its own parent.
    pub fn range_of(&self, span: Range<usize>) -> KeyRange {
        let mut range = KeyRange::all();
        if span.start > 0 {
            range.start = self.keys.key(span.start - 1);
        }
        if span.end <= self.keys.count() {
            range.end = self.keys.key(span.end - 1);
        }
        range
    }

    /// Retires the node, and returns its children and its spills for the nodes that replace it.
    pub fn dissolve(&self, guard: &Guard, garbage: &mut Garbage) -> (Vec<Entry>, Spills) {
        let mut state = self.latch.lock();
        state.retired = true;
        garbage.bytes += self.charge.release();
        let entry = |i| Entry {
            start: self.start_of(i, &[]),
            child: state.children[i],
            node: self.slots[i].get(guard),
        };
        ((0..self.slots.len()).map(entry).collect(), std::mem::take(&mut state.spills))
    }
}
