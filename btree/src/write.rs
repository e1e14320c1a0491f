//! Adding versions to overlays.

use std::sync::Arc;

use tierstone_blockmgr::Result;

use crate::descend::resident_leaf;
use crate::heap::{self, Shared};
use crate::key::Commit;
use crate::leaf::Leaf;
use crate::node::{Node, Side};
use crate::tree::Tree;

/// The leaf that a write will go to. Holding it keeps the way there in memory.
pub struct Target {
    node: Shared<Node>,
    /// The address of its tree's budget, which the leaf keeps alive.
    tree: usize,
}

impl Target {
    #[inline]
    fn new(tree: &Tree, node: Shared<Node>) -> Self {
        Self { node, tree: Arc::as_ptr(&tree.budget).addr() }
    }

    #[inline]
    pub(crate) fn node(&self, tree: &Tree) -> &Shared<Node> {
        assert!(
            self.tree == Arc::as_ptr(&tree.budget).addr(),
            "a target is used with its own tree"
        );
        &self.node
    }

    /// The disk space that a write here would add to the next checkpoint, besides its own bytes.
    pub fn rewrite_cost(&self) -> u64 {
        let leaf = self.node.leaf();
        if leaf.overlay.is_empty() { leaf.rewrite_cost() as u64 } else { 0 }
    }

    /// Whether both are the same leaf.
    pub fn same_leaf(&self, other: &Self) -> bool {
        Shared::ptr_eq(&self.node, &other.node)
    }
}

impl Tree {
    /// Finds the leaf for a write, before anything is logged, since this may have to read inner
    /// pages and can fail. The leaf's own block is not read.
    #[inline]
    pub fn target(&self, key: &[u8]) -> Result<Target> {
        heap::look_ahead();
        Ok(Target::new(self, self.leaf_to_write(key)?))
    }

    #[inline]
    fn leaf_to_write(&self, key: &[u8]) -> Result<Shared<Node>> {
        if let Some(leaf) = resident_leaf(&self.anchor, key, &self.epochs.pin()) {
            // It arrives while the commit is being logged.
            leaf.leaf().prefetch_overlay();
            return Ok(leaf.share());
        }
        self.locate(&self.anchor, key, Side::At, None)
    }

    /// Adds a version to `commit`, which is not yet published. `None` deletes the key. `target` was
    /// found for this very key. Returns the leaf to [`Tree::tidy`] afterwards, if it wants that.
    pub fn write(
        &self,
        target: &Target,
        key: &[u8],
        value: Option<&[u8]>,
        commit: Commit,
    ) -> Result<Option<Target>> {
        // The successor of a split leaf is good for this key only, so the caller never gets it.
        let mut successor = None;
        loop {
            let node = successor.as_ref().unwrap_or(target.node(self));
            let state = node.leaf().latch.lock();
            if !state.retired {
                let untidy = self.insert(node.leaf(), key, value, commit) >= self.tidy_at(&state);
                return Ok(untidy.then(|| Target::new(self, node.clone())));
            }
            drop(state);
            successor = Some(self.leaf_to_write(key)?);
        }
    }

    /// Returns the size of the overlay's versions. The leaf is latched, or not yet in the tree.
    pub(crate) fn insert(
        &self,
        leaf: &Leaf,
        key: &[u8],
        value: Option<&[u8]>,
        commit: Commit,
    ) -> u64 {
        if leaf.overlay.is_empty() {
            leaf.overlay.replace(Some(leaf.new_overlay(&self.budget)), &mut self.epochs.garbage());
        }
        let guard = self.epochs.pin();
        let overlay = leaf.overlay.load(&guard).expect("it was just made");
        leaf.insert(&overlay, key, commit, value);
        overlay.filled()
    }
}
