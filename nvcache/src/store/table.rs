//! One shard of the index: a slot for each cached block, and ghosts of blocks that are not cached.
//!
//! The table resizes to stay between 42% and 80% full. With 16 bytes a slot and two ghosts of 4
//! bytes beside it, a block costs at most 58 bytes, which no general hash map promises.

use super::heat::{Heat, Tick};

const MIN_SLOTS: usize = 8;
const GHOST_WAYS: usize = 8;

/// Where an entry is, and the length of its block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place(u64);

impl Place {
    /// The place of a block while cleaning moves it.
    pub const NOWHERE: Self = Self(0);

    pub fn new(offset: u64, len: u32) -> Self {
        Self((offset / 32) << 24 | u64::from(len))
    }

    pub fn offset(self) -> u64 {
        (self.0 >> 24) * 32
    }

    pub fn len(self) -> usize {
        (self.0 & 0xff_ffff) as usize
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Slot {
    pub place: Place,
    pub heat: Heat,
    /// Part of the key's hash, or zero in an empty slot. The whole key is on the medium.
    pub tag: u32,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// Fifteen bits of the tag, then whether the block is a newcomer. Zero in an empty ghost.
    mark: u16,
    stamp: Tick,
}

/// Linear probing, without tombstones.
pub(super) struct Table {
    slots: Box<[Slot]>,
    ghosts: Box<[[Ghost; GHOST_WAYS]]>,
    len: usize,
}

impl Table {
    pub fn with_slots(slots: usize) -> Self {
        let slots = slots.max(MIN_SLOTS);
        Self {
            slots: vec![Slot::default(); slots].into(),
            ghosts: vec![Default::default(); 2 * slots / GHOST_WAYS].into(),
            len: 0,
        }
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.slots) + size_of_val(&*self.ghosts)
    }

    pub fn get(&mut self, tag: u32) -> Option<&mut Slot> {
        self.find(tag).ok().map(|at| &mut self.slots[at])
    }

    /// Returns false if the tag is taken.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let Err(at) = self.find(slot.tag) else { return false };
        self.slots[at] = slot;
        self.len += 1;
        if self.len * 100 > self.slots.len() * 80 {
            self.resize();
        }
        true
    }

    pub fn remove(&mut self, tag: u32) -> Option<Slot> {
        let mut hole = self.find(tag).ok()?;
        let removed = self.slots[hole];
        // Pull back every later slot of the run that the hole would cut off from its home.
        let size = self.slots.len();
        let mut at = self.next(hole);
        while self.slots[at].tag != 0 {
            let behind = |other| (at + size - other) % size;
            if behind(scale(self.slots[at].tag, size)) >= behind(hole) {
                self.slots[hole] = self.slots[at];
                hole = at;
            }
            at = self.next(at);
        }
        self.slots[hole] = Slot::default();
        self.len -= 1;
        if self.len * 100 < size * 42 && size > MIN_SLOTS {
            self.resize();
        }
        Some(removed)
    }

    /// Every slot in use, starting from a point that `start` picks.
    pub fn slots(&self, start: u32) -> impl Iterator<Item = &Slot> {
        let (before, after) = self.slots.split_at(scale(start, self.slots.len()));
        after.iter().chain(before).filter(|slot| slot.tag != 0)
    }

    /// Remembers the heat of a block that is not cached, in place of the coldest such memory.
    pub fn remember(&mut self, tag: u32, heat: Heat, now: Tick) {
        let ghosts = &mut self.ghosts[scale(tag, self.ghosts.len())];
        let worth = |ghost: &&mut Ghost| (ghost.mark != 0, ghost.heat().level(now));
        let coldest = ghosts.iter_mut().min_by_key(worth).expect("a set has ghosts");
        *coldest = Ghost { mark: mark(tag) | u16::from(heat.newcomer), stamp: heat.stamp };
    }

    /// Takes back what was remembered.
    pub fn recall(&mut self, tag: u32) -> Option<Heat> {
        let ghosts = &mut self.ghosts[scale(tag, self.ghosts.len())];
        let ghost = ghosts.iter_mut().find(|ghost| ghost.mark & !1 == mark(tag))?;
        Some(std::mem::take(ghost).heat())
    }

    /// The tag's slot, or else the empty one where it belongs.
    fn find(&self, tag: u32) -> Result<usize, usize> {
        let mut at = scale(tag, self.slots.len());
        loop {
            match self.slots[at].tag {
                0 => return Err(at),
                found if found == tag => return Ok(at),
                _ => at = self.next(at),
            }
        }
    }

    fn next(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() { 0 } else { at + 1 }
    }

    /// Ghosts keep too little of their tags to be moved, so they are forgotten.
    fn resize(&mut self) {
        let mut resized = Self::with_slots(self.len * 100 / 56);
        for &slot in self.slots(0) {
            resized.insert(slot);
        }
        *self = resized;
    }
}

impl Ghost {
    fn heat(self) -> Heat {
        Heat { stamp: self.stamp, hits: 0, newcomer: self.mark & 1 == 1 }
    }
}

fn mark(tag: u32) -> u16 {
    ((tag as u16) << 1).max(2)
}

/// Maps a tag to `0..size` by its high bits.
fn scale(tag: u32, size: usize) -> usize {
    ((u64::from(tag) * size as u64) >> 32) as usize
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::super::layout::mix;
    use super::*;

    #[test]
    fn a_table_agrees_with_a_map_and_stays_small_as_it_grows_and_shrinks() {
        let (mut table, mut model) = (Table::with_slots(0), HashMap::new());
        for step in 0..60_000 {
            let tag = (mix(mix(step) % 2000) as u32).max(1);
            let growing = step / 10_000 % 2 == 0;
            if mix(!step).is_multiple_of(10) != growing {
                let slot = Slot { tag, place: Place(step), heat: Heat::default() };
                assert_eq!(table.insert(slot), !model.contains_key(&tag));
                model.entry(tag).or_insert(slot);
            } else {
                assert_eq!(table.remove(tag), model.remove(&tag));
            }
            assert!(table.memory() <= 58 * model.len().max(MIN_SLOTS));
        }
        assert_eq!(table.slots(1 << 31).count(), model.len());
    }
}
