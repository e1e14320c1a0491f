//! Freed blocks that checkpoints and snapshots still need.
//!
//! A pin needs the blocks that were written before it and freed after it. So a freed block waits
//! with the newest pin, and when that ends it passes to the pin before, unless it is younger than
//! that one. No step visits every pin.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use crate::extents::{Extent, Extents};

/// Pins sort by the first serial that they do not need, which is also the order of their taking.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PinId {
    next_serial: u64,
    number: u64,
}

/// The blocks that wait with one pin, by the first pin that needed them.
type Waiting = BTreeMap<PinId, Extents>;

#[derive(Default)]
pub(crate) struct Pins {
    pins: BTreeMap<PinId, Waiting>,
    taken: u64,
    bytes: u64,
    memory: u64,
}

impl Pins {
    /// The bytes in the blocks that wait.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The heap that listing them takes.
    pub fn memory(&self) -> u64 {
        self.memory
    }

    pub fn held(&self) -> impl Iterator<Item = &Extents> {
        self.pins.values().flat_map(Waiting::values)
    }

    /// The bytes that would be freed if these pins ended.
    pub fn bytes_only_for(&self, ids: &BTreeSet<PinId>) -> u64 {
        let (mut bytes, mut last_other) = (0, None);
        for (id, waiting) in &self.pins {
            if ids.contains(id) {
                let theirs = waiting.iter().filter(|&(first, _)| Some(first) > last_other);
                bytes += theirs.map(|(_, set)| set.bytes()).sum::<u64>();
            } else {
                last_other = Some(id);
            }
        }
        bytes
    }

    /// Pins the blocks in use whose serial is below `next_serial`, which never falls.
    pub fn pin(&mut self, next_serial: u64) -> PinId {
        self.taken += 1;
        let id = PinId { next_serial, number: self.taken };
        self.pins.insert(id, Waiting::new());
        id
    }

    /// Keeps a freed block if a pin needs it, and returns whether one does.
    pub fn hold(&mut self, extent: &Extent, serial: u64) -> bool {
        let after = PinId { next_serial: serial, number: u64::MAX };
        let Some((&first, _)) = self.pins.range(after..).next() else { return false };
        let newest = self.pins.values_mut().next_back().expect("there is one");
        let set = newest.entry(first).or_default();
        self.memory -= set.memory();
        set.insert(extent.clone()).expect("a block is freed once");
        self.memory += set.memory();
        self.bytes += extent.end - extent.start;
        true
    }

    /// Ends a pin, and adds what only it needed to `free`.
    pub fn unpin(&mut self, id: PinId, free: &mut Extents) {
        let mut waiting = self.pins.remove(&id).expect("a pin ends once");
        let released = match self.pins.range_mut(..id).next_back() {
            None => waiting,
            Some((&before, heir)) => {
                let released = waiting.split_off(&PinId { number: before.number + 1, ..before });
                // The smaller moves, so that no set is passed along a whole row of pins.
                if heir.len() < waiting.len() {
                    mem::swap(heir, &mut waiting);
                }
                for (first, mut set) in waiting {
                    match heir.entry(first) {
                        Entry::Vacant(place) => drop(place.insert(set)),
                        Entry::Occupied(place) => {
                            let kept = place.into_mut();
                            self.memory -= kept.memory() + set.memory();
                            if kept.memory() < set.memory() {
                                mem::swap(kept, &mut set);
                            }
                            kept.absorb(&set);
                            self.memory += kept.memory();
                        }
                    }
                }
                released
            }
        };
        for set in released.values() {
            (self.bytes, self.memory) = (self.bytes - set.bytes(), self.memory - set.memory());
            free.absorb(set);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_held_exactly_while_a_pin_between_its_writing_and_its_freeing_lives() {
        for step in [1, 7, 11, 29] {
            let (mut pins, mut free) = (Pins::default(), Extents::default());
            let (mut ids, mut lives) = (Vec::new(), Vec::new());
            for freed in 1..=30 {
                ids.push(Some(pins.pin(freed)));
                for written in (0..freed).step_by(3) {
                    let start = 1024 * lives.len() as u64;
                    assert!(pins.hold(&(start..start + 512), written));
                    lives.push(written as usize..freed as usize);
                }
                assert!(!pins.hold(&(0..512), freed));
            }
            for n in 0..30 {
                let id = ids[n * step % 30].take().unwrap();
                let foretold = free.bytes() + pins.bytes_only_for(&[id].into());
                pins.unpin(id, &mut free);
                assert_eq!(free.bytes(), foretold);
                let needed =
                    lives.iter().filter(|&life| ids[life.clone()].iter().any(Option::is_some));
                assert_eq!(pins.bytes(), 512 * needed.count() as u64);
                assert_eq!(pins.bytes() + free.bytes(), 512 * lives.len() as u64);
                assert_eq!(pins.memory(), pins.held().map(Extents::memory).sum());
            }
        }
    }
}
