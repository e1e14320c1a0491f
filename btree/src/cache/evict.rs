//! Dropping what equals its block: cold rows, leaves without an overlay, and childless inner nodes.
//!
//! A clock hand goes round the live tree and the frozen ones in key order. The thread that needs
//! room moves it, so that memory is reused while it is still in that processor's cache. It holds the
//! hand only to take the next parent, so each processor can be evicting under a parent of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::striped::{Counter, processors, thread_number};
use tierstone_blockmgr::sync::Mutex;

use super::Parts;
use super::room::Room;
use super::storage::Storage;
use crate::memory::{Garbage, Memory, Shared, Slot};
use crate::mvcc::{FrozenTree, Mvcc};
use crate::node::{Base, Inner, Node, Nodes, Side, is_most_of};
use crate::page::{Key, KeyRange};
use crate::signal::Signal;

/// A pass gives up after this many parents in a row with nothing to cool or drop, or after the
/// second number once an earlier pass has given up.
const FRUITLESS_PARENTS: (usize, usize) = (128, 4);

pub(super) struct Clock {
    hand: CachePadded<Mutex<Place>>,
    /// One is held throughout a pass. It has where the last pass stopped within its parent.
    evictors: Box<[CachePadded<Mutex<Option<Place>>>]>,
    /// Set while eviction alone cannot make room, because overlays keep their parents in memory.
    crowded: AtomicBool,
    evictions: Counter,
    /// Raised when it cannot.
    needs_maintenance: Arc<Signal>,
    room: Room,
    storage: Arc<Storage>,
    mvcc: Arc<Mvcc>,
    nodes: Arc<Nodes>,
    memory: Arc<Memory>,
}

#[derive(Default)]
struct Place {
    /// 0 for the live tree, or a frozen one's id.
    tree: u64,
    key: Key,
}

/// A node with no inner node in memory below it, and the place to start at.
struct Visit {
    frozen: Option<Arc<FrozenTree>>,
    node: Shared<Node>,
    range: KeyRange,
    from: Place,
}

impl Clock {
    pub fn new(parts: &Parts, storage: Arc<Storage>, room: Room) -> Self {
        let Parts { memory, nodes, mvcc, needs_maintenance } = parts.clone();
        Self {
            hand: CachePadded::default(),
            crowded: AtomicBool::new(false),
            evictors: (0..processors()).map(|_| CachePadded::default()).collect(),
            evictions: Counter::default(),
            needs_maintenance,
            room,
            storage,
            mvcc,
            nodes,
            memory,
        }
    }

    pub fn evictions(&self) -> u64 {
        self.evictions.sum()
    }

    pub fn is_crowded(&self) -> bool {
        self.crowded.load(Relaxed) && self.room.is_full()
    }

    fn top<'a>(&'a self, frozen: &'a Option<Arc<FrozenTree>>) -> &'a Node {
        frozen.as_ref().map_or(self.nodes.top(), |tree| &tree.top)
    }

    /// The first parent from `place` on, within its tree.
    fn find(&self, from: Place) -> Option<Visit> {
        let frozen = match from.tree {
            0 => None,
            id => Some(self.mvcc.frozen().listed_from(id).filter(|tree| tree.id == id)?),
        };
        let Some((node, range)) = self.nodes.next_parent(self.top(&frozen), &from.key) else {
            frozen.inspect(|tree| tree.unlist_if_empty());
            return None;
        };
        Some(Visit { frozen, node, range, from })
    }

    /// Moves the hand past the next parent, or else on to the next tree.
    fn take_next(&self) -> Option<Visit> {
        let mut hand = self.hand.lock();
        let (tree, found) = (hand.tree, self.find(std::mem::take(&mut *hand)));
        match &found {
            Some(visit) => *hand = Place { tree, key: Key::from_slice(&visit.range.end) },
            None => hand.tree = self.mvcc.frozen().listed_from(tree + 1).map_or(0, |next| next.id),
        }
        found
    }

    /// Moves the hand until the cache has a little room.
    pub fn evict(&self) {
        let (over, budget) = (self.room.is_over_limit(), self.memory.budget());
        let wait = || over.then(|| self.evictors[thread_number() % self.evictors.len()].lock());
        let evictor = self.evictors.iter().find_map(|evictor| evictor.try_lock()).or_else(wait);
        let Some(mut stopped_at) = evictor else { return };
        // The goal is fixed now, or one thread could be left to evict for all the others.
        let goal = self.room.resident().saturating_sub(budget.low()).min(budget.limit / 16);
        let crowded = self.crowded.load(Relaxed);
        let most_fruitless = if crowded { FRUITLESS_PARENTS.1 } else { FRUITLESS_PARENTS.0 };
        let mut garbage = self.memory.garbage();
        let (mut fruitless, mut unwritten, mut pending) = (0, Vec::new(), 0);

        while garbage.bytes + pending < goal && fruitless < most_fruitless {
            fruitless += 1;
            let resumed = stopped_at.take().and_then(|place| self.find(place));
            let Some(Visit { frozen, node, range, from }) = resumed.or_else(|| self.take_next())
            else {
                continue;
            };
            let (top, inner, mut progress) = (self.top(&frozen), node.inner(), false);
            if inner.level == 1 && inner.has_resident_children() {
                let first = inner.route(&from.key, Side::At);
                self.prefetch_leaves(&inner.slots[first..]);
                for i in first..inner.slots.len() {
                    if garbage.bytes + pending >= goal {
                        *stopped_at = Some(Place { key: inner.start_of(i, &range.start), ..from });
                        break;
                    }
                    progress |=
                        !inner.slots[i].is_empty() && self.evict_leaf(inner, i, &mut garbage);
                }
            } else if inner.heat.cool() || self.nodes.unlink(top, &node, &range.start, &mut garbage)
            {
                progress = true;
            } else if inner.latch.lock().changes > 0 && Shared::count(&node) <= 2 {
                pending += inner.charge.bytes();
                unwritten.push((node, range.start));
            }
            if progress {
                fruitless = 0;
            }
        }
        let stuck = garbage.bytes + pending < goal;
        if stuck != crowded {
            self.crowded.store(stuck, Relaxed);
        }
        // Garbage counts as retired only once it is dropped, which must not wait for I/O.
        drop((stopped_at, garbage));
        if stuck {
            self.needs_maintenance.raise();
        }
        for (node, key) in unwritten {
            self.write_and_unlink(&node, &key, &mut self.memory.garbage());
        }
    }

    /// Each leaf and its rows are a cache miss apiece, and most are only cooled.
    fn prefetch_leaves(&self, slots: &[Slot<Node>]) {
        let guard = self.memory.pin();
        slots.iter().for_each(|slot| slot.prefetch(2));
        for node in slots.iter().filter_map(|slot| slot.load(&guard)) {
            node.leaf().base.prefetch(2);
            node.leaf().excerpt.prefetch(2);
        }
    }

    /// Cools a leaf, and drops what has gone cold. Returns whether it did either.
    fn evict_leaf(&self, parent: &Inner, i: usize, garbage: &mut Garbage) -> bool {
        let guard = self.memory.pin();
        let Some(node) = parent.slots[i].load(&guard) else { return false };
        let leaf = node.get().leaf();
        let (base, excerpt) = (leaf.base.load(&guard), leaf.excerpt.load(&guard));
        if let Some(rows) = base.or(excerpt) {
            let warm = rows.cool();
            let stays = match base {
                Some(_) => leaf.heat.cool() || is_most_of(&rows.page, warm.len()),
                None => warm.len() == rows.page.count(),
            };
            if stays {
                return true;
            }
            if !warm.is_empty() {
                // Whichever rows the leaf has by now, these are as true of its block.
                if let Some(_state) = leaf.latch.try_lock().filter(|state| !state.retired) {
                    let excerpt = Base::excerpt(self.memory.budget(), &rows.page, &warm);
                    leaf.set_excerpt(Some(excerpt), &guard, garbage);
                    self.evictions.add(base.is_some().into());
                }
                return true;
            }
        } else if !leaf.overlay.is_empty() {
            return false;
        }
        let node = node.share();
        let parent_state = parent.latch.lock();
        let Some(mut state) = leaf.latch.try_lock().filter(|state| !state.retired) else {
            return false;
        };
        let had_rows = leaf.has_rows();
        // Any count beyond the slot's and ours is a thread about to use the leaf.
        let unused = leaf.overlay.is_empty() && Shared::count(&node) <= 2;
        let unlink = leaf.claim.try_lock().filter(|_| unused && !parent_state.retired);
        if unlink.is_some() {
            leaf.retire(&mut state, &guard, garbage);
            parent.slots[i].replace(None, garbage);
        } else {
            leaf.set_excerpt(None, &guard, garbage);
        }
        self.evictions.add(had_rows.into());
        had_rows || unlink.is_some()
    }

    fn write_and_unlink(&self, node: &Shared<Node>, key: &[u8], garbage: &mut Garbage) {
        let Some(_gate) = self.storage.gate().try_read() else { return };
        match self.storage.write_inners(&self.nodes, &[(node.inner(), key)]) {
            Ok(()) => drop(self.nodes.unlink(self.nodes.top(), node, key, garbage)),
            // This may be a reader's thread. The next checkpoint meets the error, and reports it.
            Err(error) => tracing::debug!(%error, "could not write an inner page to evict it"),
        }
    }

    pub fn evict_parent(&self, key: &[u8]) -> u64 {
        let next = self.nodes.next_parent(self.nodes.top(), key);
        let Some((node, range)) = next.filter(|(node, _)| node.inner().level == 1) else {
            return 0;
        };
        let mut garbage = self.memory.garbage();
        for i in 0..node.inner().slots.len() {
            if !node.inner().slots[i].is_empty() {
                self.evict_leaf(node.inner(), i, &mut garbage);
            }
        }
        // As in the clock: the leaves count as retired before the I/O.
        let leaves = std::mem::replace(&mut garbage, self.memory.garbage()).bytes;
        if !node.inner().has_resident_children() {
            self.write_and_unlink(&node, &range.start, &mut garbage);
        }
        leaves + garbage.bytes
    }
}
