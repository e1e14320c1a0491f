//! A leaf: the address of its block, whichever of its rows are in memory, and its overlay.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tierstone_blockmgr::sync::{AtomicU64, Mutex};

use super::base::{Base, Heat};
use super::change::Change;
use super::hints::{Part, Whereabouts};
use super::inner::{NODE_MEMORY, Node};
use super::overlay::{Overlay, Version, oldest_first};
use crate::memory::{Budget, Charge, Garbage, Gauge, Guard, Lines, Memory, Ref, Shared, Slot};
use crate::page::{Child, Commit, LARGEST_INLINE, Stored, hash};

/// The fields that a read uses come first, to share cache lines.
#[repr(C)]
pub(crate) struct Leaf {
    /// All the rows of its block and its spills. It is filled under the latch, and evicted at any time.
    pub base: Slot<Base>,
    /// The [`Lines`] of the base's or the excerpt's keys, so that both hops are fetched at once.
    bytes_hint: AtomicUsize,
    /// A Bloom filter of the overlay's keys.
    filter: [AtomicU64; 4],
    /// Written and replaced under the latch.
    pub overlay: Slot<Overlay>,
    /// Those of the overlay's keys, for the same reason.
    keys_hint: AtomicUsize,
    /// Some of the rows, while there is no base. It changes as the base does.
    pub excerpt: Slot<Base>,
    /// From the reads that need the whole base: scans, and those of keys that it lacks.
    pub heat: Heat,
    /// As its parent had it. Its bits of spills change there, but never to or from none.
    pub child: Child,
    pub latch: Mutex<LeafState>,
    /// Held by whoever is reconciling the leaf. Writers go on meanwhile.
    pub claim: Mutex<()>,
    charge: Charge,
}

#[derive(Default)]
pub(crate) struct LeafState {
    pub retired: bool,
    /// The overlay is not looked at again before its versions have this size.
    pub shrink_at: u64,
    /// The number of the last read of its block for a reader, since the leaf came into memory.
    pub last_miss: Option<u32>,
}

impl LeafState {
    /// Whether an overlay with versions of this size is due to be shrunk.
    #[inline]
    pub fn is_overgrown(&self, filled: u64, page_size: usize) -> bool {
        filled >= self.shrink_at.max(2 * page_size as u64)
    }
}

/// A key's word in a filter, and its bits there.
#[inline]
fn filter_bits(key: &[u8]) -> (usize, u64) {
    let hash = hash(key);
    ((hash >> 62) as usize, 1 << (hash & 63) | 1 << (hash >> 6 & 63))
}

/// Replaces a base or an excerpt, and moves its memory from the budget to the garbage.
fn replace(slot: &Slot<Base>, new: Option<Shared<Base>>, guard: &Guard, garbage: &mut Garbage) {
    let old = slot.load(guard);
    if old.is_some() || new.is_some() {
        garbage.bytes += old.map_or(0, |old| old.release());
        slot.replace(new, garbage);
    }
}

impl Leaf {
    pub fn stub(budget: &Arc<Budget>, child: Child) -> Shared<Node> {
        Shared::new(Node::Leaf(Self {
            base: Slot::new(None),
            bytes_hint: AtomicUsize::new(0),
            filter: std::array::from_fn(|_| AtomicU64::new(0)),
            overlay: Slot::new(None),
            keys_hint: AtomicUsize::new(0),
            excerpt: Slot::new(None),
            heat: Heat::default(),
            child,
            latch: Mutex::default(),
            claim: Mutex::default(),
            charge: budget.charge(Gauge::Clean, NODE_MEMORY),
        }))
    }

    /// Whether some of its rows are in its parent's spills.
    #[inline]
    pub fn is_spilled(&self) -> bool {
        self.child.spills != 0
    }

    /// Whether it has a base or an excerpt.
    pub fn has_rows(&self) -> bool {
        !self.base.is_empty() || !self.excerpt.is_empty()
    }

    /// What its blocks have under `key`, if the rows in memory can tell. That counts as a use.
    #[inline]
    pub fn find_resident<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<Option<Stored<'g>>> {
        let base = self.base.load(guard);
        let rows = base.or_else(|| self.excerpt.load(guard))?.get();
        let Ok(row) = rows.page.search(key) else {
            return base.map(|_| {
                self.heat.warm();
                None
            });
        };
        rows.heat(row).warm();
        Some(Some(rows.page.row(row).1))
    }

    /// Keeps `base` and no excerpt. This and the next two are called under the latch.
    pub fn set_base(&self, base: Shared<Base>, guard: &Guard, garbage: &mut Garbage) {
        self.bytes_hint.store(base.page.index_lines(true).0, Relaxed);
        replace(&self.base, Some(base), guard, garbage);
        replace(&self.excerpt, None, guard, garbage);
    }

    /// Keeps `excerpt`, if there is one, and no base.
    pub fn set_excerpt(&self, excerpt: Option<Shared<Base>>, guard: &Guard, garbage: &mut Garbage) {
        let bytes = excerpt.as_ref().map_or(0, |excerpt| excerpt.page.index_lines(true).0);
        self.bytes_hint.store(bytes, Relaxed);
        replace(&self.excerpt, excerpt, guard, garbage);
        replace(&self.base, None, guard, garbage);
    }

    /// Adds a version, and returns the size of all. The leaf is latched, or not yet in the tree.
    pub fn add(&self, memory: &Memory, key: &[u8], commit: Commit, change: Change) -> u64 {
        let (guard, bytes) = (memory.pin(), (key.len() + change.bytes().len()) as u64);
        let overlay = match self.overlay.load(&guard) {
            Some(overlay) if overlay.has_room_for(bytes) => overlay,
            // An idle scan may hold the small one, which therefore must not grow.
            old => {
                let versions = old.iter().flat_map(|old| old.get().versions());
                self.replace_overlay(memory, oldest_first(versions), bytes);
                self.overlay.load(&guard).expect("it was just made")
            }
        };
        self.insert(&overlay, key, commit, change);
        overlay.filled()
    }

    /// Gives the latched leaf a new overlay with these `versions`, and room for `more` bytes.
    pub fn replace_overlay(&self, memory: &Memory, versions: Vec<Version>, more: u64) {
        let filled: usize = versions.iter().map(|version| version.size()).sum();
        let new = Shared::new(Overlay::new(memory.budget(), filled as u64 + more));
        for version in versions {
            self.insert(&new, version.key(), version.commit(), version.change());
        }
        let mut garbage = memory.garbage();
        if !self.overlay.is_empty() {
            garbage.bytes = self.overlay.load(&memory.pin()).map_or(0, |old| old.release());
        }
        self.overlay.replace(Some(new), &mut garbage);
    }

    /// Adds a version to its `overlay`. Publishing the commit orders all this before any read
    /// that needs it.
    #[inline]
    fn insert(&self, overlay: &Overlay, key: &[u8], commit: Commit, change: Change) {
        // What has not changed is not written, so that readers keep the cache line.
        let (word, bits) = filter_bits(key);
        let filter = self.filter[word].load(Relaxed);
        if filter & bits != bits {
            self.filter[word].store(filter | bits, Relaxed);
        }
        if change.bytes().len() > LARGEST_INLINE {
            overlay.note_large_value(self.disk_cost());
        }
        let Lines(hint) = overlay.insert(key, commit, change);
        if hint != self.keys_hint.load(Relaxed) {
            self.keys_hint.store(hint, Relaxed);
        }
    }

    /// Its overlay, if that has versions up to `horizon`.
    pub fn overlay_up_to<'g>(
        &'g self,
        horizon: Commit,
        guard: &'g Guard,
    ) -> Option<Ref<'g, Overlay>> {
        self.overlay.load(guard).filter(|overlay| overlay.oldest() <= horizon)
    }

    /// False only if the overlay has no published version of `key`.
    #[inline]
    pub fn overlay_may_have(&self, key: &[u8]) -> bool {
        let (word, bits) = filter_bits(key);
        self.filter[word].load(Relaxed) & bits == bits
    }

    #[inline(always)]
    pub(super) fn whereabouts(&self, part: Part) -> Whereabouts {
        let (header, keys) = match (part, self.base.address()) {
            (Part::Rows, 0) => (self.excerpt.address(), &self.bytes_hint),
            (Part::Rows, base) => (base, &self.bytes_hint),
            (Part::Versions, _) => (self.overlay.address(), &self.keys_hint),
        };
        Whereabouts { header, keys: Lines(keys.load(Relaxed)) }
    }

    #[inline]
    pub fn prefetch(&self, part: Part) {
        self.whereabouts(part).prefetch();
    }

    /// The disk space that reconciling it takes: the old block again, and the rounding of a split.
    pub fn disk_cost(&self) -> usize {
        self.child.address.stored_len() + 1024
    }

    /// Marks the leaf as replaced, and moves its memory from the budget to the garbage.
    pub fn retire(&self, state: &mut LeafState, guard: &Guard, garbage: &mut Garbage) {
        state.retired = true;
        let rows = [&self.base, &self.excerpt].map(|slot| slot.load(guard));
        garbage.bytes += self.charge.release()
            + rows.iter().flatten().map(|rows| rows.release()).sum::<u64>()
            + self.overlay.load(guard).map_or(0, |overlay| overlay.release());
    }
}
