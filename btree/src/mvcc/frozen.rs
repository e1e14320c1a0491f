//! What a snapshot reads once it has left the live tree.
//!
//! Snapshots may be frozen together. They then share the tree of the oldest, and a *history* of the
//! later versions that any of them sees. So a thousand snapshots cost about as much as one.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use tierstone_blockmgr::Pin;
use tierstone_blockmgr::sync::{AtomicBool, AtomicU64, Mutex, Ordering::SeqCst};

use super::ranges::Ranges;
use super::snapshot::Snapshot;
use crate::memory::{Budget, Shared};
use crate::node::{Inner, Node};
use crate::page::{Child, TOP};

pub(crate) struct Frozen {
    pub tree: Arc<FrozenTree>,
    /// The tombstones that the tree still has rows under, the bulk loads and the losses.
    pub ranges: Shared<Ranges>,
    pub history: Option<History>,
}

/// Versions that lie over a frozen tree, as the two trees that `page::history` describes.
#[derive(Clone)]
pub(crate) struct History {
    pub keys: Snapshot,
    pub versions: Snapshot,
}

/// Blocks that no longer change, cached under the same budget as the live tree.
pub(crate) struct FrozenTree {
    /// Above zero.
    pub id: u64,
    pub top: Shared<Node>,
    is_listed: AtomicBool,
    all: Arc<FrozenTrees>,
    _pin: Arc<Pin>,
}

/// Lists the frozen trees that may have nodes in memory, so that eviction need not visit the rest.
#[derive(Default)]
pub(crate) struct FrozenTrees {
    listed: Mutex<BTreeMap<u64, Weak<FrozenTree>>>,
    made: AtomicU64,
    open: AtomicU64,
}

impl FrozenTrees {
    /// The tree under `root`, whose blocks `pin` keeps.
    pub(super) fn add(
        self: &Arc<Self>,
        budget: &Arc<Budget>,
        root: Child,
        pin: &Arc<Pin>,
    ) -> Arc<FrozenTree> {
        let top = Inner::above(budget, TOP, root);
        // It cannot be evicted, so it counts as part of the snapshot that the caller holds.
        top.inner().charge.release();
        self.open.fetch_add(1, SeqCst);
        let (id, is_listed) = (self.made.fetch_add(1, SeqCst) + 1, AtomicBool::new(false));
        Arc::new(FrozenTree { id, top, is_listed, all: self.clone(), _pin: pin.clone() })
    }

    /// Whether any is open.
    pub fn any(&self) -> bool {
        self.open.load(SeqCst) > 0
    }

    /// The first listed tree from `id` on.
    pub fn listed_from(&self, id: u64) -> Option<Arc<FrozenTree>> {
        self.listed.lock().range(id..).find_map(|(_, tree)| tree.upgrade())
    }
}

impl FrozenTree {
    /// Call it after anything that may have brought its root into memory.
    #[inline]
    pub fn list(self: &Arc<Self>) {
        if !self.is_listed.load(SeqCst) {
            let mut listed = self.all.listed.lock();
            listed.insert(self.id, Arc::downgrade(self));
            self.is_listed.store(true, SeqCst);
        }
    }

    /// Takes it off the list if it has no node in memory.
    pub fn unlist_if_empty(&self) {
        let mut listed = self.all.listed.lock();
        // Either a reader that loads the root sees this store, or the next line sees the root.
        self.is_listed.store(false, SeqCst);
        if !self.top.inner().has_resident_children() {
            listed.remove(&self.id);
        }
    }
}

impl Drop for FrozenTree {
    fn drop(&mut self) {
        self.all.listed.lock().remove(&self.id);
        self.all.open.fetch_sub(1, SeqCst);
    }
}
