//! One shard's slots, one for each cached block.
//!
//! They are packed to the byte and sorted by tag, with next to no room to spare, which no general
//! hash map offers. Tags are spread evenly, so a search starts within a few slots of its goal.

use super::heat::{Class, Heat, Ranking};
use crate::geometry::Geometry;

/// A tag has at least the first of these many bits, and the second if a slot of `USUAL_WIDTH` bytes
/// has room. Two blocks of a shard with one tag cannot both be cached.
const TAG_BITS: (u32, u32) = (20, 29);
const USUAL_WIDTH: u32 = 12;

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
}

/// The bits of a slot. A tier spends no more on a field than its size and its rules need.
#[derive(Clone, Copy)]
pub(super) struct Packing {
    /// In bytes.
    pub width: usize,
    /// Of the offset, the length, the stamp, the class and the hits, from the lowest bit up.
    fields: [u32; 5],
    /// The tag has the highest bits.
    tag_bits: u32,
    align_bits: u32,
}

impl Packing {
    pub fn new(geometry: &Geometry, ranking: Ranking, counts_hits: bool) -> Self {
        let align_bits = geometry.align.ilog2();
        let fields = [
            geometry.size.next_power_of_two().ilog2() - align_bits,
            geometry.max_block().ilog2(),
            ranking.stamp_bits(),
            if ranking == Ranking::Learned { Class::BITS } else { 0 },
            if counts_hits { 8 } else { 0 },
        ];
        let used: u32 = fields.iter().sum();
        let width = |tag_bits: u32| (used + tag_bits).div_ceil(8);
        let width = width(TAG_BITS.1).min(USUAL_WIDTH).max(width(TAG_BITS.0));
        Self { width: width as usize, fields, tag_bits: (8 * width - used).min(32), align_bits }
    }

    fn pack(&self, tag: u32, Slot { place, heat }: Slot) -> u128 {
        let (offset, len) = (place.offset() >> self.align_bits, place.len().saturating_sub(1));
        let values = [offset, len as u64, heat.stamp.into(), heat.class.0.into(), heat.hits.into()];
        let mut packed = 0;
        for (value, bits) in values.into_iter().zip(self.fields).rev() {
            packed = packed << bits | u128::from(value & ((1 << bits) - 1));
        }
        packed | u128::from(tag >> (32 - self.tag_bits)) << (8 * self.width as u32 - self.tag_bits)
    }

    fn unpack(&self, bytes: &[u8]) -> Slot {
        let mut packed = u128::from(word(bytes, 0))
            | u128::from(word(bytes, self.width - 8)) << (8 * (self.width - 8));
        let [offset, len, stamp, class, hits] = self.fields.map(|bits| {
            let value = packed as u64 & ((1 << bits) - 1);
            packed >>= bits;
            value
        });
        let place = match offset {
            0 => Place::NOWHERE,
            _ => Place::new(offset << self.align_bits, len as u32 + 1),
        };
        let heat = Heat { stamp: stamp as u16, class: Class(class as u8), hits: hits as u8 };
        Slot { place, heat }
    }

    /// The tag of a packed slot, with zeros for the bits that it does not keep.
    fn tag(&self, bytes: &[u8]) -> u32 {
        self.kept((word(bytes, self.width - 8) >> 32) as u32)
    }

    fn kept(&self, tag: u32) -> u32 {
        tag & u32::MAX << (32 - self.tag_bits)
    }

    fn store(&self, tag: u32, slot: Slot, to: &mut [u8]) {
        to.copy_from_slice(&self.pack(tag, slot).to_le_bytes()[..self.width]);
    }
}

fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*bytes[at..].first_chunk().expect("a slot has more than eight bytes"))
}

#[derive(Default)]
pub(super) struct Table(Vec<u8>);

impl Table {
    pub fn memory(&self) -> usize {
        self.0.capacity()
    }

    pub fn get(&self, packing: &Packing, tag: u32) -> Option<Slot> {
        self.find(packing, tag).ok().map(|at| packing.unpack(&self.0[at..]))
    }

    /// Changes a slot, and returns it as it was.
    pub fn update(
        &mut self,
        packing: &Packing,
        tag: u32,
        change: impl FnOnce(Slot) -> Slot,
    ) -> Option<Slot> {
        let at = self.find(packing, tag).ok()?;
        let bytes = &mut self.0[at..at + packing.width];
        let before = packing.unpack(bytes);
        packing.store(tag, change(before), bytes);
        Some(before)
    }

    /// Returns false if the tag is taken.
    pub fn insert(&mut self, packing: &Packing, tag: u32, slot: Slot) -> bool {
        let Err(at) = self.find(packing, tag) else { return false };
        let (len, width) = (self.0.len(), packing.width);
        if len + width > self.0.capacity() {
            self.0.reserve_exact(self.step(packing));
        }
        self.0.resize(len + width, 0);
        self.0.copy_within(at..len, at + width);
        packing.store(tag, slot, &mut self.0[at..at + width]);
        true
    }

    /// Removes a slot, if `wanted` agrees.
    pub fn remove_if(
        &mut self,
        packing: &Packing,
        tag: u32,
        wanted: impl FnOnce(&Slot) -> bool,
    ) -> Option<Slot> {
        let at = self.find(packing, tag).ok()?;
        let slot = Some(packing.unpack(&self.0[at..])).filter(wanted)?;
        self.0.drain(at..at + packing.width);
        self.trim(packing);
        Some(slot)
    }

    /// Puts what `revise` makes of each slot in its place, or removes it.
    pub fn revise(&mut self, packing: &Packing, mut revise: impl FnMut(Slot) -> Option<Slot>) {
        let (mut end, width) = (0, packing.width);
        for at in (0..self.0.len()).step_by(width) {
            let old = packing.unpack(&self.0[at..]);
            let Some(new) = revise(old) else { continue };
            if new != old || end != at {
                packing.store(packing.tag(&self.0[at..]), new, &mut self.0[end..end + width]);
            }
            end += width;
        }
        self.0.truncate(end);
        self.trim(packing);
    }

    /// Every slot, starting from a point that `start` picks.
    pub fn slots(&self, packing: &Packing, start: u32) -> impl Iterator<Item = Slot> {
        let (before, after) = self.0.split_at(self.guess(packing, start));
        let slots = after.chunks_exact(packing.width).chain(before.chunks_exact(packing.width));
        slots.map(|bytes| packing.unpack(bytes))
    }

    /// Where the tag's slot starts, or else where it belongs.
    fn find(&self, packing: &Packing, tag: u32) -> Result<usize, usize> {
        let (tag, width) = (packing.kept(tag), packing.width);
        let tag_at = |at: usize| packing.tag(&self.0[at..]);
        let mut at = self.guess(packing, tag);
        while at < self.0.len() && tag_at(at) < tag {
            at += width;
        }
        while at > 0 && tag_at(at - width) >= tag {
            at -= width;
        }
        if at < self.0.len() && tag_at(at) == tag { Ok(at) } else { Err(at) }
    }

    fn guess(&self, packing: &Packing, tag: u32) -> usize {
        scale(tag, self.0.len() / packing.width) * packing.width
    }

    /// The bytes by which it grows.
    fn step(&self, packing: &Packing) -> usize {
        (self.0.len() / packing.width / 64).max(4) * packing.width
    }

    fn trim(&mut self, packing: &Packing) {
        let step = self.step(packing);
        if self.0.capacity() - self.0.len() > 2 * step {
            self.0.shrink_to(self.0.len() + step);
        }
    }
}

/// Maps a tag to `0..size` by its high bits.
pub(super) fn scale(tag: u32, size: usize) -> usize {
    ((u64::from(tag) * size as u64) >> 32) as usize
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::super::layout::mix;
    use super::*;
    use crate::medium::Medium;

    #[test]
    fn a_table_agrees_with_a_map_and_stays_small_as_it_grows_and_shrinks() {
        for size in [Geometry::MIN_SIZE, 1 << 30, Geometry::MAX_SIZE] {
            let geometry = Geometry::new(size, Medium::Ssd);
            let packing = Packing::new(&geometry, Ranking::Learned, true);
            let (mut table, mut model) = (Table::default(), HashMap::new());
            for step in 0..40_000 {
                let tag = packing.kept(mix(mix(step) % 2000) as u32);
                let growing = step / 10_000 % 2 == 0;
                if mix(!step).is_multiple_of(10) != growing {
                    let len = geometry.max_block() as u32 - step as u32 % 1000;
                    let place = Place::new(size - 32 * (1 + step % 500), len);
                    let (stamp, class) = (step as u16 % 4096, Class(step as u8 % 64));
                    let slot = Slot { place, heat: Heat { stamp, class, hits: step as u8 } };
                    assert_eq!(table.insert(&packing, tag, slot), !model.contains_key(&tag));
                    model.entry(tag).or_insert(slot);
                } else {
                    assert_eq!(table.remove_if(&packing, tag, |_| true), model.remove(&tag));
                }
                assert!(table.memory() <= packing.width * (model.len() * 33 / 32 + 8));
            }
            table.revise(&packing, |slot| (slot.heat.hits % 2 == 0).then_some(slot));
            model.retain(|_, slot| slot.heat.hits % 2 == 0);
            assert!(model.iter().all(|(&tag, &slot)| table.get(&packing, tag) == Some(slot)));
            assert_eq!(table.slots(&packing, 1 << 31).count(), model.len());
        }
    }

    #[test]
    fn a_slot_of_a_terabyte_takes_twelve_bytes() {
        let packing = Packing::new(&Geometry::new(1 << 40, Medium::Ssd), Ranking::Learned, false);
        assert_eq!((packing.width, packing.tag_bits), (12, 23));
    }
}
