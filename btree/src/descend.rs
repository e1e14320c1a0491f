//! Finding a leaf, and reading in the pages on the way.
//!
//! A descent may pass through nodes that have just been retired. Each was in the tree at some
//! moment of the descent, which is all that a reader needs. A writer checks under the latch.

use tierstone_blockmgr::{Address, Result};

use crate::epoch::{Guard, Ref};
use crate::heap::{Shared, Slice};
use crate::key::KeyRange;
use crate::leaf::Leaf;
use crate::node::{ANCHOR, Inner, InnerImage, Node, Side, narrow};
use crate::page::{MAX_PAGE_LEN, Page};
use crate::tree::Tree;

/// The cache lines that a node takes, which are fetched together.
const NODE_LINES: usize = 3;

/// The leaf for `key`, if the way to it is in memory.
#[inline]
pub(crate) fn resident_leaf<'g>(
    anchor: &'g Node,
    key: &[u8],
    guard: &'g Guard,
) -> Option<Ref<'g, Node>> {
    let mut node = anchor.inner().slots[0].load(guard)?;
    while let Node::Inner(inner) = node.get() {
        let slot = &inner.slots[inner.route(key, Side::At)];
        slot.prefetch(NODE_LINES);
        node = slot.load(guard)?;
    }
    Some(node)
}

/// The inner nodes from the anchor down towards a key, each with the child that it leads to.
/// It is exact while the shape lock is held.
pub(crate) struct Path<'g> {
    pub steps: Vec<(&'g Inner, usize)>,
}

impl<'g> Path<'g> {
    pub fn new(anchor: &'g Node, key: &[u8], guard: &'g Guard) -> Self {
        let (mut steps, mut next) = (Vec::with_capacity(8), Some(anchor));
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
pub(crate) fn next_frontier(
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
            return next_frontier(&child, &range, from, guard);
        }
        (from < &range.end[..]).then(|| (child.share(), range))
    })
}

impl Tree {
    /// The leaf for `key`, without its base. `range` becomes the leaf's range or, after an error,
    /// that of the page that could not be read.
    pub(crate) fn locate(
        &self,
        anchor: &Shared<Node>,
        key: &[u8],
        side: Side,
        mut range: Option<&mut KeyRange>,
    ) -> Result<Shared<Node>> {
        // Going on from the last node read, not from the top, makes progress in the smallest cache.
        let mut resume: Option<Shared<Node>> = None;
        loop {
            if let (None, Some(range)) = (&resume, &mut range) {
                **range = KeyRange::all();
            }
            let start = resume.as_ref().unwrap_or(anchor);
            let guard = self.epochs.pin();
            let mut reached: Option<Ref<Node>> = None;
            // The tightest bounds so far. Only the last are copied.
            let (mut low, mut high) = (None, None);
            let (i, leaf) = loop {
                let inner = reached.map_or(&**start, Ref::get).inner();
                let i = inner.route(key, side);
                low = (i > 0).then(|| (&inner.keys, i - 1)).or(low);
                high = (i < inner.keys.count()).then_some((&inner.keys, i)).or(high);
                inner.slots[i].prefetch(NODE_LINES);
                match inner.slots[i].load(&guard) {
                    Some(child) if inner.level > 1 => reached = Some(child),
                    leaf => break (i, leaf),
                }
            };
            if let Some(range) = &mut range {
                for (bound, found) in [(&mut range.start, low), (&mut range.end, high)] {
                    found.inspect(|(keys, i)| *bound = keys.key(*i));
                }
            }
            if let Some(leaf) = leaf {
                return Ok(leaf.share());
            }
            let parent = reached.map_or_else(|| start.clone(), Ref::share);
            drop(guard);
            resume = self.load_child(parent.inner(), i)?;
            match resume {
                Some(leaf) if parent.inner().level == 1 => return Ok(leaf),
                Some(_) => {}
                // The parent's successor is linked by the time that this lock is free.
                None => drop(self.shape.lock()),
            }
        }
    }

    /// Brings a child into memory: a leaf as a stub, an inner node from its block.
    /// `None` means that the parent has changed.
    pub(crate) fn load_child(&self, parent: &Inner, i: usize) -> Result<Option<Shared<Node>>> {
        parent.heat.warm();
        let mut read: Option<(Address, Result<Shared<Node>>)> = None;
        loop {
            let state = parent.latch.lock();
            let child = state.children[i];
            if state.retired {
                return Ok(None);
            }
            if let Some(node) = parent.slots[i].get(&self.epochs.pin()) {
                return Ok(Some(node));
            }
            let node = match read.take() {
                _ if parent.level == 1 => Leaf::stub(&self.budget, child),
                // The address is still in the tree, so its block was not freed during the read.
                Some((address, node)) if address == child.address => node?,
                _ => {
                    drop(state);
                    read = Some((child.address, self.read_inner(child.address, parent.level)));
                    continue;
                }
            };
            parent.slots[i].replace(Some(node.clone()), &mut self.epochs.garbage());
            return Ok(Some(node));
        }
    }

    fn read_inner(&self, address: Address, parent_level: u8) -> Result<Shared<Node>> {
        if parent_level == ANCHOR && address.is_none() {
            return Ok(Inner::above(&self.budget, 1, Address::NONE));
        }
        let bytes: Vec<u8> = self.blocks.read(address, MAX_PAGE_LEN)?;
        Ok(Inner::loaded(&self.budget, self.decode_inner(address, &bytes, parent_level)?))
    }

    pub(crate) fn decode_inner(
        &self,
        address: Address,
        bytes: &[u8],
        parent_level: u8,
    ) -> Result<InnerImage> {
        let image = InnerImage::decode(bytes).filter(|image| image.fits_under(parent_level));
        image.ok_or_else(|| self.blocks.damage(address, "an inner page is malformed"))
    }

    pub(crate) fn decode_leaf(&self, address: Address, bytes: Slice<u8>) -> Result<Page> {
        Page::decode(bytes).ok_or_else(|| self.blocks.damage(address, "a leaf page is malformed"))
    }
}
