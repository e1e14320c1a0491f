//! The nodes of the tree.
//!
//! A node's keys never change. To split or merge it, new nodes take its place and it is
//! *retired*: it takes no more writes, but a reader that has reached it still finds it whole.
//! A node's range only ever widens, when an empty neighbour is removed.

use std::sync::Arc;

use tierstone_blockmgr::Address;
use tierstone_blockmgr::sync::Mutex;
use tierstone_blockmgr::wire::Reader;

use crate::base::Heat;
use crate::budget::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
use crate::epoch::{Garbage, Guard, Slot};
use crate::heap::{Shared, Slice};
use crate::key::{Key, KeyRange};
use crate::leaf::Leaf;
use crate::page::{Page, ROW_OVERHEAD, Stored};

/// The level of the keyless node above a root, which lets a root be treated like any child.
pub(crate) const ANCHOR: u8 = u8::MAX;

/// Far more than any file can fill, since an inner page splits into pages of two children or more.
const MAX_LEVEL: u8 = 64;

pub(crate) const NODE_MEMORY: usize = size_of::<Node>() + 2 * ALLOCATION_OVERHEAD;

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
