//! Finding a leaf, and reading in the inner pages on the way.

use std::sync::Arc;

use tierstone_blockmgr::sync::{AtomicBool, Ordering::SeqCst};
use tierstone_blockmgr::{Address, Error, Result};

use super::Parts;
use super::storage::Storage;
use crate::memory::{Memory, Ref, Shared};
use crate::node::{Inner, Node, Nodes, Part, Side};
use crate::page::{Child, Key, KeyRange, TOP};

pub(super) struct Descent {
    closed: AtomicBool,
    storage: Arc<Storage>,
    nodes: Arc<Nodes>,
    memory: Arc<Memory>,
}

impl Descent {
    pub fn new(parts: &Parts, storage: Arc<Storage>) -> Self {
        let (nodes, memory) = (parts.nodes.clone(), parts.memory.clone());
        Self { closed: AtomicBool::new(false), storage, nodes, memory }
    }

    /// Loads no inner page from now on.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    pub fn locate(
        &self,
        top: &Shared<Node>,
        key: &[u8],
        side: Side,
        mut range: Option<&mut KeyRange>,
    ) -> Result<Shared<Node>> {
        // Going on from the last node read, not from the top, makes progress in the smallest cache.
        let mut resume: Option<Shared<Node>> = None;
        loop {
            let start = resume.as_ref().unwrap_or(top);
            let guard = self.memory.pin();
            let mut reached: Option<Ref<Node>> = None;
            // The tightest bounds so far. Only the last are copied.
            let (mut low, mut high) = (None, None);
            let (i, leaf) = loop {
                let inner = reached.map_or(&**start, Ref::get).inner();
                let i = inner.route(key, side);
                low = (i > 0).then(|| (&inner.keys, i - 1)).or(low);
                high = (i < inner.keys.count()).then_some((&inner.keys, i)).or(high);
                if inner.level == 1 && range.is_some() {
                    inner.prefetch_leaf(if let Side::At = side {
                        i + 1
                    } else {
                        i.wrapping_sub(1)
                    });
                }
                match inner.visit(i, [Part::Rows, Part::Versions], &guard) {
                    Some(child) if inner.level > 1 => reached = Some(child),
                    leaf => break (i, leaf),
                }
            };
            if let Some(range) = &mut range {
                if resume.is_none() && (low.is_none() || high.is_none()) {
                    **range = KeyRange::all();
                }
                low.inspect(|(keys, i)| range.start = keys.key(*i));
                high.inspect(|(keys, i)| range.end = keys.key(*i));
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
                None => self.nodes.await_successors(),
            }
        }
    }

    /// Brings a child into memory: a leaf without its rows, an inner node from its block.
    /// `None` means that the parent has been retired.
    pub fn load_child(&self, parent: &Inner, i: usize) -> Result<Option<Shared<Node>>> {
        if parent.level == 1 {
            return Ok(parent.leaf_at(i, &self.memory));
        }
        parent.heat.warm();
        let mut read: Option<(Address, Result<Shared<Node>>)> = None;
        loop {
            let state = parent.latch.lock();
            let child = state.children[i];
            if self.closed.load(SeqCst) {
                return Err(Error::Closed);
            }
            if state.retired {
                return Ok(None);
            }
            if let Some(node) = parent.slots[i].get(&self.memory.pin()) {
                return Ok(Some(node));
            }
            // If the address is still in the tree, its block was not freed during the read.
            if let Some((_, node)) = read.take().filter(|(address, _)| *address == child.address) {
                let node = node?;
                parent.slots[i].replace(Some(node.clone()), &mut self.memory.garbage());
                return Ok(Some(node));
            }
            drop(state);
            read = Some((child.address, self.read_inner(child.address, parent.level)));
        }
    }

    /// A key from `from` on whose parent may have spills, before which none has any. It reads only
    /// the inner pages that lead to spills. `start` is the first key of `node`.
    pub fn next_spilled(&self, node: &Inner, start: &[u8], from: &[u8]) -> Result<Option<Key>> {
        let here = || Ok(Some(Key::from_slice(start.max(from))));
        if node.level == 1 {
            let state = node.latch.lock();
            return if state.retired || state.has_spills() { here() } else { Ok(None) };
        }
        for i in node.route(from, Side::At)..node.slots.len() {
            // A child's flag is out of date only while that child is in memory.
            let state = node.latch.lock();
            if !state.retired && node.slots[i].is_empty() && state.children[i].spills == 0 {
                continue;
            }
            drop(state);
            let start = node.start_of(i, start);
            let Some(child) = self.load_child(node, i)? else {
                return Ok(Some(Key::from_slice(from.max(&start[..]))));
            };
            if let Some(key) = self.next_spilled(child.inner(), &start, from)? {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    pub fn wander(
        &self,
        top: &Shared<Node>,
        mut turn: impl FnMut(usize) -> usize,
    ) -> Result<Option<Key>> {
        let (mut node, mut start) = (top.clone(), Key::new());
        while let Node::Inner(inner) = &*node {
            let i = turn(inner.slots.len());
            start = inner.start_of(i, &start);
            let Some(child) = self.load_child(inner, i)? else { return Ok(None) };
            node = child;
        }
        Ok(Some(start))
    }

    fn read_inner(&self, address: Address, parent_level: u8) -> Result<Shared<Node>> {
        let budget = self.memory.budget();
        if parent_level == TOP && address.is_none() {
            return Ok(Inner::above(budget, 1, Child::default()));
        }
        Ok(Inner::loaded(budget, self.storage.read_inner(address, parent_level)?))
    }
}
