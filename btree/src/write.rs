//! Adding versions to overlays.

use std::sync::Arc;

use tierstone_blockmgr::Result;

use crate::cache::{Cache, Parts};
use crate::memory::{Memory, Shared};
use crate::mvcc::Mvcc;
use crate::node::{Change, Node, Nodes, Side, resident_leaf};
use crate::page::{Commit, Key, KeyRange, LARGEST_INLINE};

/// The leaf that a write will go to. Holding it keeps the way there in memory.
pub struct Target {
    node: Shared<Node>,
    /// The address of its tree's budget, which the leaf keeps alive.
    tree: usize,
}

impl Target {
    /// The disk space that writing a value of `len` here would add to the next checkpoint, besides
    /// its own bytes. Only a large value cannot be spilled.
    #[inline]
    pub fn disk_cost(&self, len: usize) -> u64 {
        if len > LARGEST_INLINE { self.node.leaf().disk_cost() as u64 } else { 0 }
    }

    /// Whether both are the same leaf.
    pub fn same_leaf(&self, other: &Self) -> bool {
        Shared::ptr_eq(&self.node, &other.node)
    }
}

/// Applies commits to the live tree.
pub(crate) struct Writer {
    page_size: usize,
    cache: Arc<Cache>,
    mvcc: Arc<Mvcc>,
    nodes: Arc<Nodes>,
    memory: Arc<Memory>,
}

impl Writer {
    pub fn new(parts: &Parts, cache: Arc<Cache>, page_size: usize) -> Self {
        let Parts { mvcc, nodes, memory, .. } = parts.clone();
        Self { page_size, cache, mvcc, nodes, memory }
    }

    #[inline]
    fn id(&self) -> usize {
        Arc::as_ptr(self.memory.budget()).addr()
    }

    #[inline]
    pub fn node<'a>(&self, target: &'a Target) -> &'a Shared<Node> {
        assert!(target.tree == self.id(), "a target is used with its own tree");
        &target.node
    }

    #[inline]
    pub fn target(&self, key: &[u8]) -> Result<Target> {
        self.memory.look_ahead();
        Ok(Target { node: self.leaf_to_write(key)?, tree: self.id() })
    }

    pub fn target_with_end(&self, key: &[u8], end: &mut Key) -> Result<Target> {
        let mut range = KeyRange::all();
        let node = self.cache.locate(self.nodes.top(), key, Side::At, Some(&mut range))?;
        *end = range.end;
        Ok(Target { node, tree: self.id() })
    }

    #[inline]
    fn leaf_to_write(&self, key: &[u8]) -> Result<Shared<Node>> {
        if let Some(leaf) = resident_leaf(self.nodes.top(), key, &self.memory.pin()) {
            // The rest of it arrives while the commit is being logged.
            leaf.leaf().overlay.prefetch(3);
            return Ok(leaf.share());
        }
        self.cache.locate(self.nodes.top(), key, Side::At, None)
    }

    pub fn write(
        &self,
        target: &Target,
        key: &[u8],
        change: Change,
        commit: Commit,
    ) -> Result<Option<Target>> {
        // The successor of a split leaf is good for this key only, so the caller never gets it.
        let mut successor = None;
        loop {
            let node = successor.as_ref().unwrap_or(self.node(target));
            let state = node.leaf().latch.lock();
            if !state.retired {
                let filled = node.leaf().add(&self.memory, key, commit, change);
                let overgrown = state.is_overgrown(filled, self.page_size);
                drop(state);
                if change != Change::Delete {
                    self.mvcc.gaps().cut_out(key);
                }
                return Ok(overgrown.then(|| Target { node: node.clone(), tree: target.tree }));
            }
            drop(state);
            successor = Some(self.leaf_to_write(key)?);
        }
    }
}
