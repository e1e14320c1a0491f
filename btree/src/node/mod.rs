//! The tree in memory: leaves with their overlays, inner nodes with their spills, and its shape.
//!
//! It calls `page` and `memory`, and does no I/O. A node's keys never change. To split or merge
//! it, new nodes take its place and it is *retired*: it takes no more writes, but a reader that
//! has reached it still finds it whole. A node's range only ever widens, when an empty neighbour
//! is removed.

mod attach;
mod base;
mod change;
mod hints;
mod inner;
mod leaf;
mod overlay;
mod path;
mod spills;
mod splice;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::sync::Mutex;
use tierstone_blockmgr::{Address, Manifest, Result};

pub(crate) use self::attach::{Attachment, SpilledLeaf};
pub(crate) use self::base::{Base, Selection, is_most_of};
pub use self::change::{Change, patch};
pub(crate) use self::hints::Part;
pub(crate) use self::inner::{DirtyLeaf, Entry, Inner, InnerState, Node, Side};
pub(crate) use self::leaf::{Leaf, LeafState};
pub(crate) use self::overlay::{Mark, Overlay, Place, Version, oldest_first};
use self::path::next_parent_below;
pub(crate) use self::path::{Path, resident_leaf, resident_leaf_for};
pub(crate) use self::spills::{Spill, SpillStack, Spills};
use self::splice::Splice;
pub(crate) use self::splice::{Refusal, Unlinked};
use crate::memory::{Garbage, Guard, Memory, Shared};
use crate::page::{Child, Commit, Key, KeyRange, TOP, narrow};

/// Every split copies the parent, every cold write keeps one in memory, and merging a parent's
/// spills writes all its leaves.
const LARGEST_INNER: usize = 4 << 10;

/// A leaf and its range.
pub(crate) type Member = (Shared<Node>, KeyRange);

/// The live tree's nodes. Every change to its shape goes through here.
pub(crate) struct Nodes {
    top: Shared<Node>,
    /// Held, never across I/O, to replace or unlink inner nodes.
    shape: CachePadded<Mutex<()>>,
    inner_size: usize,
    spilled: CachePadded<AtomicU64>,
    memory: Arc<Memory>,
}

impl Nodes {
    pub fn new(memory: Arc<Memory>, manifest: &Manifest, page_size: usize) -> Self {
        Self {
            top: Inner::above(memory.budget(), TOP, Child::root_of(manifest)),
            shape: CachePadded::default(),
            inner_size: (page_size / 2).min(LARGEST_INNER),
            spilled: AtomicU64::new(manifest.spilled).into(),
            memory,
        }
    }

    /// The keyless node above the root.
    #[inline]
    pub fn top(&self) -> &Shared<Node> {
        &self.top
    }

    /// The size above which an inner node is split.
    pub fn inner_size(&self) -> usize {
        self.inner_size
    }

    /// The root as it was last written.
    pub fn root(&self) -> Child {
        self.top.inner().latch.lock().children[0]
    }

    /// Returns once the successors of the nodes that are retired by now have been linked.
    pub fn await_successors(&self) {
        drop(self.shape.lock());
    }

    /// Runs `f` on the exact path to `key`, while the shape cannot change.
    pub fn with_path<R>(&self, key: &[u8], f: impl FnOnce(Path, &Guard) -> R) -> R {
        let _shape = self.shape.lock();
        let guard = self.memory.pin();
        f(Path::new(&self.top, key, &guard), &guard)
    }

    /// The first node under `top`, from `from` on, that has no inner node in memory below it, and
    /// its range. Walking these visits every leaf in memory, and reads nothing.
    pub fn next_parent(&self, top: &Node, from: &[u8]) -> Option<(Shared<Node>, KeyRange)> {
        next_parent_below(top, &KeyRange::all(), from, &self.memory.pin())
    }

    /// The parents from `from` on that have versions up to `horizon`, with their ranges.
    pub fn dirty_parents(
        &self,
        mut from: Key,
        horizon: Commit,
    ) -> impl Iterator<Item = (Shared<Node>, KeyRange)> {
        let all = std::iter::from_fn(move || {
            self.next_parent(&self.top, &from).inspect(|(_, range)| from = range.end.clone())
        });
        all.filter(move |(parent, _)| parent.inner().has_dirty_leaves(horizon, &self.memory.pin()))
    }

    /// Whether the leaf for `key` has versions up to `horizon`.
    pub fn is_dirty(&self, key: &[u8], horizon: Commit) -> bool {
        let guard = self.memory.pin();
        let leaf = resident_leaf(&self.top, key, &guard);
        leaf.is_some_and(|node| node.leaf().overlay_up_to(horizon, &guard).is_some())
    }

    /// The leaves that `choose` picks by their place in the parent of the leaf for `key`, with
    /// their exact ranges. `None` means that the parent is not in memory.
    pub fn siblings(
        &self,
        key: &[u8],
        choose: impl Fn(&Inner, usize) -> Range<usize>,
    ) -> Option<Vec<Member>> {
        self.with_path(key, |path, _| {
            let (parent, at) = path.leaf_parent()?;
            let parent_range = path.range();
            let sibling = |i| {
                let mut range = parent_range.clone();
                narrow(&parent.keys, i, &mut range);
                Some((parent.leaf_at(i, &self.memory)?, range))
            };
            choose(parent, at).map(sibling).collect()
        })
    }

    /// Runs `f` on the latched parent of `leaf`, which is under `top` and holds `key`, and on the
    /// leaf's place there. `None` means that the tree has moved on.
    pub fn with_parent<R>(
        &self,
        top: &Node,
        (leaf, key): (&Leaf, &[u8]),
        f: impl FnOnce(&Inner, &InnerState, usize) -> R,
    ) -> Option<R> {
        let guard = self.memory.pin();
        if let Some((parent, at)) = Path::new(top, key, &guard).leaf_parent() {
            let state = parent.latch.lock();
            if !state.retired && parent.has_leaf_at(at, leaf, &guard) {
                return Some(f(parent, &state, at));
            }
        }
        drop(guard);
        self.await_successors();
        None
    }

    /// Puts `new`, which is not empty, in place of the claimed leaves `old`. The first of those
    /// holds `key`, and those that `new` does not take over are latched.
    pub fn splice(
        &self,
        key: &[u8],
        old: &[&Leaf],
        new: Vec<Entry>,
        garbage: &mut Garbage,
    ) -> Result<Unlinked, Refusal> {
        self.with_path(key, |path, guard| {
            Splice { budget: self.memory.budget(), inner_size: self.inner_size, guard }
                .run(path, old, new, garbage)
                .inspect(|unlinked| self.count_spilled(0, unlinked))
        })
    }

    /// Links a spill into the parent of its leaves.
    pub fn attach(
        &self,
        attachment: Attachment,
        garbage: &mut Garbage,
    ) -> Result<Unlinked, Refusal> {
        let added = attachment.spill.as_ref().map_or(0, |spill| spill.index.stored_bytes());
        self.with_path(attachment.leaves[0].key, |path, guard| {
            let (parent, _) = path.leaf_parent().expect("a claimed leaf stays in memory");
            attachment.apply(parent, guard, garbage).inspect(|gone| self.count_spilled(added, gone))
        })
    }

    /// The caller holds the shape lock.
    fn count_spilled(&self, added: u64, unlinked: &Unlinked) {
        let gone = unlinked.spills.iter().map(|spill| spill.index.stored_bytes()).sum();
        self.spilled.store((self.spilled() + added).saturating_sub(gone), Relaxed);
    }

    /// What all spills take in the file.
    #[inline]
    pub fn spilled(&self) -> u64 {
        self.spilled.load(Relaxed)
    }

    /// The same for a checkpoint, once every node is written: zero just if there is no spill. The
    /// count is too high after a damaged parent has gone with its spills.
    pub fn settle_spilled(&self) -> u64 {
        let spilled = if self.root().spills == 0 { 0 } else { self.spilled().max(1) };
        self.spilled.store(spilled, Relaxed);
        spilled
    }

    /// Puts an empty subtree in place of the inner page on the way to `key` that is at `offset` and
    /// not in memory. `before` first learns its range. The page and all under it become orphans.
    pub fn abandon(&self, key: &[u8], offset: u64, before: impl FnOnce(KeyRange)) {
        self.with_path(key, |path, guard| {
            let &(parent, at) = path.steps.last().filter(|(parent, _)| parent.level > 1)?;
            let mut state = parent.latch.lock();
            let address = state.children[at].address;
            if address.offset() != offset || parent.slots[at].load(guard).is_some() {
                return None;
            }
            let mut range = path.range();
            narrow(&parent.keys, at, &mut range);
            before(range);
            let levels = if parent.level == TOP { 1..2 } else { 1..parent.level };
            let empty = levels.fold(None, |node, level| {
                Some(Inner::build(
                    self.memory.budget(),
                    level,
                    &mut [Entry { node, ..Entry::default() }],
                ))
            });
            state.children[at] = Child::default();
            state.changes += 1;
            parent.slots[at].replace(empty, &mut self.memory.garbage());
            Some(())
        });
    }

    /// Tells the parent of `node`, whose range holds `key`, that `bytes` have been written for it
    /// after so many `changes`. Returns the block that nothing points to now: the old one, or the
    /// new one if the node has changed again.
    pub fn record_write(
        &self,
        node: &Inner,
        key: &[u8],
        (changes, bytes): (u64, &[u8]),
        address: Address,
    ) -> Address {
        // Under the shape lock, eviction cannot see it clean before its parent knows where it is.
        self.with_path(key, |path, _| {
            let Some((parent, at)) = path.parent_of(node) else { return address };
            let (mut parent, mut state) = (parent.latch.lock(), node.latch.lock());
            if state.changes != changes || bytes != node.encode(&state) {
                return address;
            }
            parent.changes += 1;
            state.changes = 0;
            parent.children[at].spills = state.has_spills().into();
            std::mem::replace(&mut parent.children[at].address, address)
        })
    }

    /// Drops an inner node under `top` that is written, childless and unused. `key` is in its range.
    pub fn unlink(
        &self,
        top: &Node,
        node: &Shared<Node>,
        key: &[u8],
        garbage: &mut Garbage,
    ) -> bool {
        let inner = node.inner();
        let _shape = self.shape.lock();
        let guard = self.memory.pin();
        let Some((parent, at)) = Path::new(top, key, &guard).parent_of(inner) else {
            return false;
        };
        let (_parent_state, mut state) = (parent.latch.lock(), inner.latch.lock());
        if state.changes > 0 || inner.has_resident_children() || Shared::count(node) > 2 {
            return false;
        }
        (state.retired, state.spills) = (true, Spills::default());
        garbage.bytes += inner.charge.release();
        parent.slots[at].replace(None, garbage);
        true
    }

    /// Drops every node under `top`, written or not. Nothing may be loaded or reconciled again.
    pub fn unlink_all(&self, top: &Node) {
        let mut garbage = self.memory.garbage();
        let _shape = self.shape.lock();
        let _state = top.inner().latch.lock();
        // The nodes keep their charges until they are freed, but collection goes by this count.
        garbage.bytes += 1;
        top.inner().slots[0].replace(None, &mut garbage);
    }
}
