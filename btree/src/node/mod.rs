//! The tree in memory: leaves with their overlays, the inner nodes above them, and its shape.
//!
//! It calls `page` and `memory`, and does no I/O. A node's keys never change. To split or merge
//! it, new nodes take its place and it is *retired*: it takes no more writes, but a reader that
//! has reached it still finds it whole. A node's range only ever widens, when an empty neighbour
//! is removed.

mod base;
mod inner;
mod leaf;
mod overlay;
mod path;
mod splice;

use std::ops::Range;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::Address;
use tierstone_blockmgr::sync::Mutex;

pub(crate) use self::base::{Base, Selection, is_most_of};
pub(crate) use self::inner::{Entry, Inner, Node, Side};
pub(crate) use self::leaf::{Leaf, LeafState};
pub(crate) use self::overlay::{Mark, Overlay, Place, Version, oldest_first};
use self::path::next_parent_below;
pub(crate) use self::path::{NODE_LINES, Path, resident_leaf};
use self::splice::Splice;
use crate::memory::{Garbage, Guard, Memory, Shared};
use crate::page::{Child, Commit, KeyRange, TOP, narrow};

/// A leaf and its range.
pub(crate) type Member = (Shared<Node>, KeyRange);

/// The live tree's nodes. Every change to its shape goes through here.
pub(crate) struct Nodes {
    top: Shared<Node>,
    /// Held, never across I/O, to replace or unlink inner nodes.
    shape: CachePadded<Mutex<()>>,
    inner_size: usize,
    memory: Arc<Memory>,
}

impl Nodes {
    pub fn new(memory: Arc<Memory>, root: Address, page_size: usize) -> Self {
        Self {
            top: Inner::above(memory.budget(), TOP, root),
            shape: CachePadded::default(),
            // Every split copies the parent, and every cold write keeps one in memory.
            inner_size: page_size / 2,
            memory,
        }
    }

    /// The keyless node above the root.
    #[inline]
    pub fn top(&self) -> &Shared<Node> {
        &self.top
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

    /// Whether the leaf for `key` has versions up to `horizon`.
    pub fn is_dirty(&self, key: &[u8], horizon: Commit) -> bool {
        let guard = self.memory.pin();
        let leaf = resident_leaf(&self.top, key, &guard);
        leaf.and_then(|node| node.get().leaf().overlay.load(&guard))
            .is_some_and(|overlay| overlay.oldest() <= horizon)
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

    /// Puts `new` in place of the latched leaves `old`, the first of which holds `key`. Adds the
    /// blocks of replaced inner pages to `freed`. Fails if `old` no longer share a parent.
    pub fn splice(
        &self,
        key: &[u8],
        old: &[&Leaf],
        new: Vec<Entry>,
        freed: &mut Vec<Address>,
        garbage: &mut Garbage,
    ) -> bool {
        self.with_path(key, |path, guard| {
            Splice { budget: self.memory.budget(), inner_size: self.inner_size, guard }
                .run(path, old, new, freed, garbage)
        })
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
        state.retired = true;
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
