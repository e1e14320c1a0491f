//! The nodes of the tree.
//!
//! A node's keys never change. To split or merge it, new nodes take its place and it is
//! *retired*: it takes no more writes, but a reader that has reached it still finds it whole.
//! A node's range only ever widens, when an empty neighbour is removed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use tierstone_blockmgr::Address;
use tierstone_blockmgr::sync::{AtomicU64, Mutex};
use tierstone_blockmgr::wire::Reader;

use crate::budget::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
use crate::epoch::{Garbage, Guard, Slot, prefetch};
use crate::heap::{Shared, Slice};
use crate::key::{Key, KeyRange, hash};
use crate::overlay::Overlay;
use crate::page::{Page, ROW_OVERHEAD, Stored};

/// The level of the keyless node above a root, which lets a root be treated like any child.
pub(crate) const ANCHOR: u8 = u8::MAX;

/// Far more than any file can fill, since an inner page splits into pages of two children or more.
const MAX_LEVEL: u8 = 64;

const NODE_MEMORY: usize = size_of::<Node>() + 2 * ALLOCATION_OVERHEAD;

/// What an inner page stores of a child.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Child {
    /// None for an empty leaf, and for an inner node that has yet to be written.
    pub address: Address,
    /// Whether it is a leaf that points to large values, so that dropping it means reading it.
    pub has_large: bool,
}

impl Child {
    const LEN: usize = Address::LEN + 1;

    pub fn at(address: Address) -> Self {
        Self { address, has_large: false }
    }
}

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
}

/// How many more passes of the clock something survives.
#[derive(Default)]
pub(crate) struct Heat(AtomicU8);

impl Heat {
    const MAX: u8 = 3;

    /// Writes nothing once it is hot, so that readers of a hot page share its cache line.
    #[inline]
    pub fn warm(&self) {
        let heat = self.0.load(Relaxed);
        if heat < Self::MAX {
            self.0.store(heat + 1, Relaxed);
        }
    }

    /// Whether there was heat to take.
    pub fn cool(&self) -> bool {
        self.0.load(Relaxed).checked_sub(1).map(|heat| self.0.store(heat, Relaxed)).is_some()
    }

    pub fn is_warm(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

#[cfg_attr(shuttle, allow(clippy::large_enum_variant))] // Its locks are large.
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

/// An inner page as it is stored: level (1 byte), number of children (2), the children, and a
/// [`Page`] of the keys between them.
pub struct InnerImage {
    pub(crate) level: u8,
    pub(crate) children: Slice<Child>,
    pub(crate) keys: Page,
}

impl InnerImage {
    /// Gives `None` if the bytes are not an inner page.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let level = reader.u8().filter(|level| (1..=MAX_LEVEL).contains(level))?;
        let count = usize::from(reader.u16()?);
        let (children, _) = reader.bytes(count * Child::LEN)?.as_chunks::<{ Child::LEN }>();
        let children = Slice::from_fn(count, |i| {
            let [address @ .., flag] = children[i];
            Child { address: Address(address), has_large: flag != 0 }
        });
        let keys = Page::decode(reader.0.into())?;
        // A scan moves on by these keys, so disorder could make it loop.
        (keys.count() + 1 == count && keys.is_sorted()).then_some(Self { level, children, keys })
    }

    /// Whether it can be the child of a node at `level`.
    pub(crate) fn fits_under(&self, level: u8) -> bool {
        level == ANCHOR || self.level + 1 == level
    }
}

/// Narrows a node's range to that of its child `i`.
pub(crate) fn narrow(keys: &Page, i: usize, range: &mut KeyRange) {
    if i > 0 {
        range.start = keys.key(i - 1);
    }
    if i < keys.count() {
        range.end = keys.key(i);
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

pub(crate) struct Inner {
    /// 1 for the parents of leaves.
    pub level: u8,
    pub keys: Page,
    /// The children that are in memory. They change under the latch.
    pub slots: Slice<Slot<Node>>,
    pub latch: Mutex<InnerState>,
    pub heat: Heat,
    pub charge: Charge,
}

pub(crate) struct InnerState {
    pub children: Slice<Child>,
    /// Changes since it was read or written.
    pub changes: u64,
    pub retired: bool,
}

impl Inner {
    fn assemble(
        budget: &Arc<Budget>,
        image: InnerImage,
        slots: Slice<Slot<Node>>,
        changes: u64,
    ) -> Shared<Node> {
        let InnerImage { level, children, keys } = image;
        let per_child = size_of::<Child>() + size_of::<Slot<Node>>();
        let memory =
            NODE_MEMORY + keys.bytes().len() + slots.len() * per_child + 3 * ALLOCATION_OVERHEAD;
        Shared::new(Node::Inner(Self {
            level,
            keys,
            slots,
            latch: Mutex::new(InnerState { children, changes, retired: false }),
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
    pub fn above(budget: &Arc<Budget>, level: u8, address: Address) -> Shared<Node> {
        let keys = Page::build([].into_iter());
        Self::loaded(
            budget,
            InnerImage { level, children: Slice::from_fn(1, |_| Child::at(address)), keys },
        )
    }

    /// A node that has yet to be written. It takes the entries' nodes.
    pub fn build(budget: &Arc<Budget>, level: u8, entries: &mut [Entry]) -> Shared<Node> {
        let keys = Page::build(entries[1..].iter().map(|e| (&e.start[..], Stored::Inline(&[]))));
        let children = Slice::from_fn(entries.len(), |i| entries[i].child);
        let slots = Slice::from_fn(entries.len(), |i| Slot::new(entries[i].node.take()));
        Self::assemble(budget, InnerImage { level, children, keys }, slots, 1)
    }

    pub fn encode(&self, state: &InnerState) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(3 + self.size());
        bytes.push(self.level);
        bytes.extend_from_slice(&(state.children.len() as u16).to_le_bytes());
        for child in state.children.iter() {
            bytes.extend_from_slice(&child.address.0);
            bytes.push(child.has_large.into());
        }
        bytes.extend_from_slice(self.keys.bytes());
        bytes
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

    /// The lowest key of child `i`, given the node's own.
    pub fn start_of(&self, i: usize, own: &[u8]) -> Key {
        i.checked_sub(1).map_or_else(|| Key::from_slice(own), |key| self.keys.key(key))
    }

    pub fn has_resident_children(&self) -> bool {
        !self.slots.iter().all(Slot::is_empty)
    }

    /// Retires the node, and returns its children for the nodes that replace it.
    pub fn dissolve(&self, guard: &Guard, garbage: &mut Garbage) -> Vec<Entry> {
        let mut state = self.latch.lock();
        state.retired = true;
        garbage.bytes += self.charge.release();
        let entry = |i| Entry {
            start: self.start_of(i, &[]),
            child: state.children[i],
            node: self.slots[i].get(guard),
        };
        (0..self.slots.len()).map(entry).collect()
    }
}

/// A leaf's block, decoded.
pub(crate) struct Base {
    pub page: Page,
    pub charge: Charge,
}

impl Base {
    pub fn new(budget: &Arc<Budget>, page: Page) -> Shared<Self> {
        let memory = size_of::<Self>() + page.bytes().len() + 3 * ALLOCATION_OVERHEAD;
        Shared::new(Self { page, charge: budget.charge(Gauge::Clean, memory) })
    }
}

/// The fields that a read uses come first, to share a cache line.
#[repr(C)]
pub(crate) struct Leaf {
    /// Filled under the latch, and evicted at any time.
    pub base: Slot<Base>,
    /// Where the base's bytes are, so that they are fetched along with the base itself.
    bytes_hint: AtomicUsize,
    /// A Bloom filter of the overlay's keys.
    filter: [AtomicU64; 4],
    pub heat: Heat,
    pub child: Child,
    /// Written and replaced under the latch.
    pub overlay: Slot<Overlay>,
    pub latch: Mutex<LeafState>,
    /// Held by whoever is reconciling the leaf. Writers go on meanwhile.
    pub claim: Mutex<()>,
    charge: Charge,
}

#[derive(Default)]
pub(crate) struct LeafState {
    pub retired: bool,
    /// The overlay is not looked at again before it has this many bytes.
    pub tidy_at: u64,
}

/// A key's word in a filter, and its bits there.
#[inline]
fn filter_bits(key: &[u8]) -> (usize, u64) {
    let hash = hash(key);
    ((hash >> 62) as usize, 1 << (hash & 63) | 1 << (hash >> 6 & 63))
}

impl Leaf {
    pub fn stub(budget: &Arc<Budget>, child: Child) -> Shared<Node> {
        Shared::new(Node::Leaf(Self {
            base: Slot::new(None),
            bytes_hint: AtomicUsize::new(0),
            filter: std::array::from_fn(|_| AtomicU64::new(0)),
            heat: Heat::default(),
            child,
            overlay: Slot::new(None),
            latch: Mutex::default(),
            claim: Mutex::default(),
            charge: budget.charge(Gauge::Clean, NODE_MEMORY),
        }))
    }

    pub fn set_base(&self, base: Shared<Base>, garbage: &mut Garbage) {
        self.bytes_hint.store(base.page.bytes().as_ptr().addr(), Relaxed);
        self.base.replace(Some(base), garbage);
    }

    #[inline]
    pub fn prefetch_base(&self) {
        prefetch(self.bytes_hint.load(Relaxed), 8);
    }

    /// False only if the overlay has no published version of `key`.
    #[inline]
    pub fn overlay_may_have(&self, key: &[u8]) -> bool {
        let (word, bits) = filter_bits(key);
        self.filter[word].load(Relaxed) & bits == bits
    }

    /// Call it under the latch. Publishing the commit orders it before any read that needs it.
    pub fn note_in_filter(&self, key: &[u8]) {
        let (word, bits) = filter_bits(key);
        self.filter[word].store(self.filter[word].load(Relaxed) | bits, Relaxed);
    }

    /// An overlay for this leaf, not yet linked.
    pub fn new_overlay(&self, budget: &Arc<Budget>) -> Shared<Overlay> {
        // The old block again, and the rounding of a split.
        Shared::new(Overlay::new(budget, self.child.address.stored_len() + 1024))
    }

    /// Marks the leaf as replaced, and moves its memory from the budget to the garbage.
    pub fn retire(&self, state: &mut LeafState, guard: &Guard, garbage: &mut Garbage) {
        state.retired = true;
        garbage.bytes += self.charge.release()
            + self.base.load(guard).map_or(0, |base| base.charge.release())
            + self.overlay.load(guard).map_or(0, |overlay| overlay.release());
    }
}
