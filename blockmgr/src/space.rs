//! Which bytes of the data file are free.
//!
//! A freed block is reused only when no [`Pin`] can need it. A pin needs the blocks that were
//! written before it and freed after it, so a block that comes and goes between two pins is
//! reused at once, however old the oldest pin is.

use std::sync::Arc;

use crate::extents::{Extent, Extents, ROOM_UNIT};
use crate::pins::{PinId, Pins};
use crate::sync::{AtomicU64, Mutex, Ordering::Relaxed};

/// A hole of this size is worth a request of its own, and is used before the file's free end.
const USEFUL_HOLE: u64 = 32 << 10;

/// So is any hole, once they come to this share of the data.
const MOST_IN_HOLES: u64 = 5;

/// Blocks that will soon be freed take the least hole of this size, and leave longer ones whole.
const MEDIUM_HOLE: u64 = 64 << 10;

/// They take the least that fits, once this share of the file is in holes too small to be room.
const MOST_IN_SMALL_HOLES: u64 = 12;

/// The same where requests are what limits the disk, since each such hole costs one.
const MOST_IN_SMALL_HOLES_IF_SLOW: u64 = 4;

/// Which holes a writer prefers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holes {
    /// Those that take all its blocks.
    Long,
    /// Shorter ones, since its blocks will soon be freed.
    Small,
    /// Likewise, on a slow disk.
    SmallIfMany,
}

/// Keeps the blocks that were in use when it was taken from being overwritten.
pub struct Pin {
    space: Arc<Space>,
    id: PinId,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.space.with(|state| state.pins.unpin(self.id, &mut state.free));
    }
}

/// Keeps space that was free from being used.
pub(crate) struct Withheld(Arc<Space>);

impl Drop for Withheld {
    fn drop(&mut self) {
        self.0.with(|state| state.free.absorb(&std::mem::take(&mut state.withheld)));
    }
}

/// How the data file's bytes are used.
#[derive(Clone, Copy, Debug, Default)]
pub struct SpaceStats {
    /// The file's size.
    pub file: u64,
    /// Free for new blocks.
    pub free: u64,
    /// Freed, but still needed by a checkpoint, a snapshot or an attached reader.
    pub held: u64,
}

/// The allocator, with gauges that can be read without its lock.
#[derive(Default)]
pub(crate) struct Space {
    state: Mutex<State>,
    room: AtomicU64,
    longest: AtomicU64,
    memory: AtomicU64,
    used: AtomicU64,
    held: AtomicU64,
}

impl Space {
    pub fn with<R>(&self, f: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = f(&mut state);
        let memory = state.free.memory() + state.withheld.memory() + state.pins.memory();
        self.memory.store(memory, Relaxed);
        self.room.store(state.free.room(), Relaxed);
        self.longest.store(state.free.longest(), Relaxed);
        let SpaceStats { file, free, held } = state.stats();
        self.used.store(file - free - held, Relaxed);
        self.held.store(held, Relaxed);
        result
    }

    /// Pins the blocks in use whose serial is below `next_serial`.
    pub fn pin(self: &Arc<Self>, next_serial: impl FnOnce() -> u64) -> Pin {
        Pin { id: self.with(|state| state.pins.pin(next_serial())), space: self.clone() }
    }

    /// Withholds all that is free, but for what is in `usable`. Nothing else may be withheld at the time.
    pub fn withhold(self: &Arc<Self>, usable: &Extents) -> Withheld {
        self.with(|state| [state.free, state.withheld] = state.free.split_by(usable));
        Withheld(self.clone())
    }

    /// The bytes that are withheld, or that no pin but these needs.
    pub fn held_only_by<'a>(&self, pins: impl Iterator<Item = &'a Pin>) -> u64 {
        let ids = pins.map(|pin| pin.id).collect();
        self.with(|state| state.withheld.bytes() + state.pins.bytes_only_for(&ids))
    }

    /// Free bytes that are sure to be of use.
    pub fn room(&self, in_one_piece: bool) -> u64 {
        if in_one_piece { &self.longest } else { &self.room }.load(Relaxed)
    }

    pub fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn held(&self) -> u64 {
        self.held.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct State {
    size: u64,
    free: Extents,
    withheld: Extents,
    /// Set while compacting.
    pub prefer_low: bool,
    pins: Pins,
}

impl State {
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn stats(&self) -> SpaceStats {
        let held = self.pins.bytes() + self.withheld.bytes();
        SpaceStats { file: self.size, free: self.free.bytes(), held }
    }

    pub fn reset(&mut self, size: u64, free: Extents) {
        (self.size, self.free) = (size, free);
    }

    /// Takes `wanted` bytes or, if no hole has as many, the most that one has, but at least `least`.
    pub fn allocate(&mut self, least: u64, wanted: u64, holes: Holes) -> Option<Extent> {
        let (free, fills_holes) = (&self.free, holes != Holes::Long);
        let share = match holes {
            Holes::SmallIfMany => MOST_IN_SMALL_HOLES_IF_SLOW,
            _ => MOST_IN_SMALL_HOLES,
        };
        let hole = if self.prefer_low {
            free.lowest_fit(least)
        } else if fills_holes && free.bytes() - free.room() > self.size / share {
            free.close_fit(least)
        } else {
            let enough = if fills_holes { wanted.min(MEDIUM_HOLE) } else { wanted };
            free.close_fit(enough.min(self.longest_to_use()).max(least))
        }?;
        let taken = hole.start..hole.end.min(hole.start + wanted);
        self.free.remove(taken.clone()).map(|_| taken)
    }

    fn longest_to_use(&self) -> u64 {
        let tail = self.tail();
        let holes = self.free.bytes() - (self.size - tail);
        let longest_hole = self.free.longest_but_last();
        let spares_end = longest_hole >= USEFUL_HOLE || holes > (tail - holes) / MOST_IN_HOLES;
        if tail < self.size && spares_end { longest_hole } else { self.free.longest() }
    }

    /// The room that there is before the file's free end.
    pub fn room_in_holes(&self) -> u64 {
        self.free.room() - (self.size - self.tail()) / ROOM_UNIT * ROOM_UNIT
    }

    /// Frees bytes that no block has used.
    pub fn give_back(&mut self, extent: Extent) {
        self.free(extent, u64::MAX);
    }

    /// What new blocks can take now.
    pub fn free_extents(&self) -> Extents {
        self.free.clone()
    }

    /// Allocates exactly `extent`, if all of it is free.
    pub fn take(&mut self, extent: Extent) -> bool {
        self.free.remove(extent).is_some()
    }

    /// Frees a block, as soon as no pin needs it.
    pub fn free(&mut self, extent: Extent, serial: u64) {
        if !self.pins.hold(&extent, serial) {
            self.free.insert(extent).expect("a block is freed once");
        }
    }

    /// All that the live tree does not use: to a checkpoint, held blocks are free.
    pub fn unused(&self) -> Vec<Extents> {
        self.pins.held().chain([&self.withheld, &self.free]).cloned().collect()
    }

    /// The file has grown.
    pub fn extend(&mut self, size: u64) {
        self.free.insert(self.size..size).expect("it is past the old end");
        self.size = size;
    }

    /// Where the free space at the end of the file starts.
    pub fn tail(&self) -> u64 {
        self.free.iter().next_back().filter(|e| e.end == self.size).map_or(self.size, |e| e.start)
    }

    /// Gives up the free space from `size` on.
    pub fn shrink(&mut self, size: u64) {
        self.free.remove(size..self.size).expect("only free space is given up");
        self.size = size;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(state: &mut State, len: u64) -> Option<u64> {
        state.allocate(len, len, Holes::Long).map(|extent| extent.start)
    }

    #[test]
    fn a_stretch_is_as_long_as_was_wanted_or_else_the_longest_hole() {
        space_of(1 << 20).with(|state| {
            take(state, 1 << 20);
            state.give_back(0..1024);
            state.give_back(2048..6144);
            assert_eq!(state.allocate(512, 2048, Holes::Long), Some(2048..4096));
            assert_eq!(state.allocate(512, 8192, Holes::Long), Some(4096..6144));
            assert_eq!(state.allocate(1536, 8192, Holes::Long), None);
            state.give_back(1 << 19..1 << 20);
            assert_eq!(state.allocate(512, 8192, Holes::Long), Some(1 << 19..(1 << 19) + 8192));
            (1..60).for_each(|n| state.give_back(8192 * n..8192 * n + 4096));
            let taken = state.allocate(512, 8192, Holes::Long);
            assert_eq!(taken, Some(8192..12_288), "holes have piled up, so the end is spared");
        });
    }

    #[test]
    fn small_holes_pile_up_further_where_each_would_cost_a_slow_request() {
        space_of(4 << 20).with(|state| {
            take(state, 4 << 20);
            state.give_back(3 << 20..4 << 20);
            let mut holes = (0..).map(|n| 8192 * n..8192 * n + 4096);
            let mut length = |more, kind| {
                holes.by_ref().take(more).for_each(|hole| state.give_back(hole));
                state.allocate(2048, 16_384, kind).map(|taken| taken.end - taken.start)
            };
            assert_eq!(length(100, Holes::Small), Some(4096));
            assert_eq!(length(0, Holes::SmallIfMany), Some(16_384));
            assert_eq!(length(200, Holes::SmallIfMany), Some(4096));
        });
    }

    fn space_of(size: u64) -> Arc<Space> {
        let space = Arc::new(Space::default());
        space.with(|state| state.extend(size));
        space
    }

    #[test]
    fn a_block_is_reused_only_when_every_pin_that_saw_it_is_gone() {
        let space = space_of(1024);
        let allocate = || space.with(|state| take(state, 512));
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
            assert_eq!(take(state, 512), Some(0));
            state.free(0..512, 5);
            assert_eq!(take(state, 512), Some(0));
        });
    }

    #[test]
    fn the_best_fit_wins_unless_a_compaction_wants_the_lowest() {
        space_of(8192).with(|state| {
            take(state, 8192);
            state.free(0..1024, 0);
            state.free(4096..4608, 0);
            assert_eq!(take(state, 512), Some(4096));
            state.free(4096..4608, 0);
            state.prefer_low = true;
            assert_eq!([512; 3].map(|len| take(state, len)), [Some(0), Some(512), Some(4096)]);
        });
    }
}
