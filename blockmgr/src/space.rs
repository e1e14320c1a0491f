//! Which bytes of the data file are free.
//!
//! A freed block is reused only when no [`Pin`] can need it. A pin needs the blocks that were
//! written before it and freed after it, so a block that comes and goes between two pins is
//! reused at once, however old the oldest pin is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::extents::{Extent, Extents};
use crate::sync::{AtomicU64, Mutex, Ordering::Relaxed};

/// Only whole multiples of this count as room, since a smaller hole may fit no page.
const ROOM_UNIT: u64 = 16 << 10;

/// Heap bytes for one extent in one index, with its share of half-empty B-tree nodes.
const ENTRY_MEMORY: u64 = 32;

/// Keeps the blocks that were in use when it was taken from being overwritten.
pub struct Pin {
    space: Arc<Space>,
    id: u64,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.space.with(|state| state.unpin(self.id));
    }
}

/// How the data file's bytes are used.
#[derive(Clone, Copy, Debug, Default)]
pub struct SpaceStats {
    /// The file's size.
    pub file: u64,
    /// Free for new blocks.
    pub free: u64,
    /// Freed, but still needed by a checkpoint or a snapshot.
    pub held: u64,
}

/// The allocator, with gauges that can be read without its lock.
#[derive(Default)]
pub(crate) struct Space {
    state: Mutex<State>,
    room: AtomicU64,
    memory: AtomicU64,
}

impl Space {
    pub fn with<R>(&self, f: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = f(&mut state);
        let held: usize = state.held.values().map(Extents::count).sum();
        self.room.store(state.room, Relaxed);
        self.memory.store((2 * state.free.count() + held) as u64 * ENTRY_MEMORY, Relaxed);
        result
    }

    /// Pins the blocks in use whose serial is below `next_serial`.
    pub fn pin(self: &Arc<Self>, next_serial: impl FnOnce() -> u64) -> Pin {
        self.with(|state| {
            state.last_pin += 1;
            state.pins.insert(state.last_pin, next_serial());
            Pin { space: self.clone(), id: state.last_pin }
        })
    }

    /// Free bytes that are sure to be of use.
    pub fn room(&self) -> u64 {
        self.room.load(Relaxed)
    }

    pub fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct State {
    size: u64,
    free: Extents,
    /// Length and start of the free extents that begin below the boundary.
    by_size: BTreeSet<(u64, u64)>,
    /// While compacting, space from here on is used last.
    boundary: Option<u64>,
    room: u64,
    /// Each pin's id, and the first serial that it does not need.
    pins: BTreeMap<u64, u64>,
    last_pin: u64,
    /// Freed blocks, by the first and the last pin that need them.
    held: BTreeMap<(u64, u64), Extents>,
}

impl State {
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn stats(&self) -> SpaceStats {
        let held = self.held.values().map(Extents::bytes).sum();
        SpaceStats { file: self.size, free: self.free.bytes(), held }
    }

    pub fn reset(&mut self, size: u64, free: Extents) {
        (self.size, self.free) = (size, free);
        self.set_boundary(None);
    }

    pub fn set_boundary(&mut self, boundary: Option<u64>) {
        (self.boundary, self.room) = (boundary, 0);
        self.by_size.clear();
        let free = std::mem::take(&mut self.free);
        free.iter().for_each(|extent| self.index(extent));
        self.free = free;
    }

    fn index(&mut self, extent: Extent) {
        let len = extent.end - extent.start;
        self.room += len / ROOM_UNIT * ROOM_UNIT;
        if len > 0 && self.boundary.is_none_or(|boundary| extent.start < boundary) {
            self.by_size.insert((len, extent.start));
        }
    }

    fn unindex(&mut self, extent: Extent) {
        let len = extent.end - extent.start;
        self.room -= len / ROOM_UNIT * ROOM_UNIT;
        self.by_size.remove(&(len, extent.start));
    }

    /// Makes an extent free now.
    pub fn release(&mut self, extent: Extent) {
        let merged = self.free.insert(extent.clone()).expect("an extent is freed once");
        self.unindex(merged.start..extent.start);
        self.unindex(extent.end..merged.end);
        self.index(merged);
    }

    fn take(&mut self, extent: Extent) {
        let whole = self.free.remove(extent.clone()).expect("only free space is taken");
        self.unindex(whole.clone());
        self.index(whole.start..extent.start);
        self.index(extent.end..whole.end);
    }

    /// The start of the best fit for `len` bytes, if the file has one.
    pub fn allocate(&mut self, len: u64) -> Option<u64> {
        let best = self.by_size.range((len, 0)..).next().map(|&(_, start)| start);
        let start = best.or_else(|| {
            let mut beyond = self.free.starting_from(self.boundary?);
            beyond.find(|extent| extent.end - extent.start >= len).map(|extent| extent.start)
        })?;
        self.take(start..start + len);
        Some(start)
    }

    /// Frees a block, as soon as no pin needs it.
    pub fn free(&mut self, extent: Extent, serial: u64) {
        let mut needing = self.pins.iter().rev().take_while(|&(_, &next)| serial < next);
        match needing.next() {
            None => self.release(extent),
            Some((&last, _)) => {
                let first = needing.last().map_or(last, |(&id, _)| id);
                self.hold((first, last), extent);
            }
        }
    }

    fn hold(&mut self, pins: (u64, u64), extent: Extent) {
        self.held.entry(pins).or_default().insert(extent).expect("a block is freed once");
    }

    fn unpin(&mut self, id: u64) {
        self.pins.remove(&id);
        let ended = |&(first, last): &(u64, u64), _: &mut Extents| first == id || last == id;
        for ((first, last), extents) in self.held.extract_if(.., ended).collect::<Vec<_>>() {
            let mut rest = self.pins.range(first..=last).map(|(&id, _)| id);
            match (rest.next(), rest.next_back()) {
                (None, _) => extents.iter().for_each(|extent| self.release(extent)),
                (Some(first), last) => {
                    let pins = (first, last.unwrap_or(first));
                    extents.iter().for_each(|extent| self.hold(pins, extent));
                }
            }
        }
    }

    /// All that the live tree does not use: to a checkpoint, held blocks are free.
    pub fn unused(&self) -> Vec<Extent> {
        self.held.values().chain([&self.free]).flat_map(Extents::iter).collect()
    }

    /// The file has grown.
    pub fn extend(&mut self, size: u64) {
        self.release(self.size..size);
        self.size = size;
    }

    /// Where the free space at the end of the file starts.
    pub fn tail(&self) -> u64 {
        self.free.iter().next_back().filter(|e| e.end == self.size).map_or(self.size, |e| e.start)
    }

    /// Gives up the free space from `size` on.
    pub fn shrink(&mut self, size: u64) {
        self.take(size..self.size);
        self.size = size;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn space_of(size: u64) -> Arc<Space> {
        let space = Arc::new(Space::default());
        space.with(|state| state.extend(size));
        space
    }

    #[test]
    fn a_block_is_reused_only_when_every_pin_that_saw_it_is_gone() {
        let space = space_of(1024);
        let allocate = || space.with(|state| state.allocate(512));
        assert_eq!(allocate(), Some(0));
        let first = space.pin(|| 1);
        assert_eq!(allocate(), Some(512));
        let second = space.pin(|| 2);
        space.with(|state| state.free(0..512, 0));
        space.with(|state| state.free(512..1024, 1));
        let _later = space.pin(|| 2);
        assert_eq!(allocate(), None);

        drop(second);
        assert_eq!((allocate(), allocate()), (Some(512), None));
        drop(first);
        assert_eq!(allocate(), Some(0));
    }

    #[test]
    fn a_block_younger_than_every_pin_is_reused_at_once() {
        let space = space_of(512);
        let _pin = space.pin(|| 5);
        space.with(|state| {
            assert_eq!(state.allocate(512), Some(0));
            state.free(0..512, 5);
            assert_eq!(state.allocate(512), Some(0));
        });
    }

    #[test]
    fn the_best_fit_wins_unless_it_lies_past_the_boundary() {
        space_of(8192).with(|state| {
            state.allocate(8192);
            state.release(0..1024);
            state.release(4096..4608);
            assert_eq!(state.allocate(512), Some(4096));
            state.release(4096..4608);
            state.set_boundary(Some(2048));
            assert_eq!([512; 3].map(|len| state.allocate(len)), [Some(0), Some(512), Some(4096)]);
        });
    }
}
