//! A set of sector-aligned byte ranges, in which neighbours are always merged.
//!
//! A file that is rewritten at random has about one hole for each block, so they are kept as they
//! are stored, in short runs of varints: a few bytes each, where a tree's entry takes dozens.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::address::SECTOR;
use crate::wire::{Reader, put_varint};

/// A range of the data file.
pub type Extent = Range<u64>;

/// Each change decodes and encodes a run of up to this many extents.
const RUN: usize = 64;

/// A run's entries in the two maps, and its allocation.
const RUN_MEMORY: u64 = 112;

/// Only whole multiples of this count as room, since a smaller hole may fit no page.
pub const ROOM_UNIT: u64 = 16 << 10;

/// Disjoint extents, none touching another.
#[derive(Clone, Debug, Default)]
pub struct Extents {
    /// By the start of their first extent.
    runs: BTreeMap<u64, Box<[u8]>>,
    /// The length of each run's longest extent, and its key.
    by_longest: BTreeSet<(u64, u64)>,
    count: usize,
    bytes: u64,
    room: u64,
    memory: u64,
}

impl PartialEq for Extents {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

fn len(extent: &Extent) -> u64 {
    extent.end - extent.start
}

fn unpack(run: &[u8]) -> Vec<Extent> {
    let (mut extents, mut reader, mut at) = (Vec::with_capacity(RUN + 2), Reader(run), 0);
    while let (Some(gap), Some(sectors)) = (reader.varint(), reader.varint()) {
        let start = at + gap * SECTOR;
        at = start + sectors * SECTOR;
        extents.push(start..at);
    }
    extents
}

/// Bytes, room, and the longest length.
fn measure(extents: &[Extent]) -> (u64, u64, u64) {
    extents.iter().map(len).fold((0, 0, 0), |(bytes, room, longest), len| {
        (bytes + len, room + len / ROOM_UNIT * ROOM_UNIT, longest.max(len))
    })
}

impl Extents {
    /// The bytes in all extents.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The bytes that are sure to be of use for new blocks.
    pub(crate) fn room(&self) -> u64 {
        self.room
    }

    /// The length of the longest extent.
    pub(crate) fn longest(&self) -> u64 {
        self.by_longest.last().map_or(0, |&(longest, _)| longest)
    }

    /// The same, leaving out the last extent.
    pub(crate) fn longest_but_last(&self) -> u64 {
        let Some((last_key, last_run)) = self.runs.last_key_value() else { return 0 };
        let (in_last, mut others) = (unpack(last_run), self.by_longest.iter().rev());
        let elsewhere = others.find(|(_, key)| key != last_key).map_or(0, |&(longest, _)| longest);
        measure(&in_last[..in_last.len() - 1]).2.max(elsewhere)
    }

    /// The heap that it takes.
    pub(crate) fn memory(&self) -> u64 {
        self.memory
    }

    /// The extents, lowest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Extent> {
        self.runs.values().flat_map(|run| unpack(run))
    }

    /// An extent that fits `wanted` bytes closely.
    pub(crate) fn close_fit(&self, wanted: u64) -> Option<Extent> {
        let (_, key) = self.by_longest.range((wanted, 0)..).next()?;
        let fits = unpack(&self.runs[key]).into_iter().filter(|extent| len(extent) >= wanted);
        fits.min_by_key(len)
    }

    /// The lowest extent that fits `wanted` bytes.
    pub(crate) fn lowest_fit(&self, wanted: u64) -> Option<Extent> {
        // Runs that share a length are in order, so only the first of each length is looked at.
        let first_from = |longest| self.by_longest.range((longest, 0)..).next();
        let firsts =
            std::iter::successors(first_from(wanted), |(longest, _)| first_from(longest + 1));
        let key = firsts.map(|(_, key)| key).min()?;
        unpack(&self.runs[key]).into_iter().find(|extent| len(extent) >= wanted)
    }

    fn take_run(&mut self, key: u64) -> Vec<Extent> {
        let Some(run) = self.runs.remove(&key) else { return Vec::new() };
        let extents = unpack(&run);
        let (bytes, room, longest) = measure(&extents);
        self.by_longest.remove(&(longest, key));
        (self.count, self.bytes, self.room) =
            (self.count - extents.len(), self.bytes - bytes, self.room - room);
        self.memory -= RUN_MEMORY + run.len() as u64;
        extents
    }

    fn put_runs(&mut self, extents: &[Extent]) {
        let even = extents.len().div_ceil(extents.len().div_ceil(RUN).max(1));
        for extents in extents.chunks(even.max(1)) {
            let (key, run) = (extents[0].start, Self::encode(extents.iter().cloned()));
            let (bytes, room, longest) = measure(extents);
            self.by_longest.insert((longest, key));
            (self.count, self.bytes, self.room) =
                (self.count + extents.len(), self.bytes + bytes, self.room + room);
            self.memory += RUN_MEMORY + run.len() as u64;
            self.runs.insert(key, run.into());
        }
    }

    /// Lets `change` work on a stretch that has the last extent to start before `offset`, and any
    /// that starts there.
    fn edit<R>(&mut self, offset: u64, change: impl FnOnce(&mut Vec<Extent>) -> R) -> R {
        let before = self.runs.range(..offset).next_back().map(|(&key, _)| key);
        let mut extents = before.map_or_else(Vec::new, |key| self.take_run(key));
        // A short run is joined to the next, or they could dwindle to one extent each.
        let next = self.runs.range(offset..).next().map(|(&key, _)| key);
        if let Some(key) = next.filter(|&key| key == offset || extents.len() < RUN / 4) {
            extents.append(&mut self.take_run(key));
        }
        let result = change(&mut extents);
        self.put_runs(&extents);
        result
    }

    /// Adds an extent and returns what it merged into, or `None` if part of it was in the set.
    #[must_use]
    pub fn insert(&mut self, extent: Extent) -> Option<Extent> {
        self.edit(extent.end, |extents| {
            let first = extents.partition_point(|other| other.end < extent.start);
            let last = extents.partition_point(|other| other.start <= extent.end);
            let touching = extents.get(first..last)?;
            if extent.is_empty()
                || touching.iter().any(|other| other.start < extent.end && extent.start < other.end)
            {
                return None;
            }
            let merged =
                touching.iter().fold(extent, |a, b| a.start.min(b.start)..a.end.max(b.end));
            extents.splice(first..last, [merged.clone()]);
            Some(merged)
        })
    }

    /// Takes an extent out and returns the one it was part of, or `None` if there is none.
    #[must_use]
    pub fn remove(&mut self, extent: Extent) -> Option<Extent> {
        self.edit(extent.start + 1, |extents| {
            let at = extents.partition_point(|other| other.start <= extent.start).checked_sub(1)?;
            let whole = Some(extents[at].clone()).filter(|whole| whole.end >= extent.end)?;
            let rest = [whole.start..extent.start, extent.end..whole.end];
            extents.splice(at..=at, rest.into_iter().filter(|rest| !rest.is_empty()));
            Some(whole)
        })
    }

    /// A set of ascending extents, or `None` if one is missing or empty, or two overlap.
    fn from_sorted(extents: impl Iterator<Item = Option<Extent>>) -> Option<Self> {
        let (mut set, mut run) = (Self::default(), Vec::<Extent>::new());
        for extent in extents {
            let extent = extent.filter(|extent| !extent.is_empty())?;
            match run.last_mut() {
                Some(last) if last.end > extent.start => return None,
                Some(last) if last.end == extent.start => last.end = extent.end,
                _ => {
                    if run.len() == RUN * 3 / 4 {
                        set.put_runs(&run);
                        run.clear();
                    }
                    run.push(extent);
                }
            }
        }
        set.put_runs(&run);
        Some(set)
    }

    /// Its bytes that `other` has too, and the rest.
    pub(crate) fn split_by(&self, other: &Self) -> [Self; 2] {
        [true, false].map(|wanted| {
            let (mut ours, mut theirs, mut at) =
                (self.iter().peekable(), other.iter().peekable(), 0);
            // Each step ends at the next edge of either set.
            let pieces = std::iter::from_fn(|| {
                while ours.next_if(|extent| extent.end <= at).is_some() {}
                let own = ours.peek()?;
                let start = at.max(own.start);
                while theirs.next_if(|extent| extent.end <= start).is_some() {}
                let next = theirs.peek().cloned().unwrap_or(u64::MAX..u64::MAX);
                let is_shared = next.start <= start;
                at = own.end.min(if is_shared { next.end } else { next.start });
                Some((is_shared == wanted).then_some(start..at))
            });
            Self::from_sorted(pieces.flatten().map(Some)).expect("they ascend")
        })
    }

    /// Adds all of a set that shares no byte with this one.
    pub(crate) fn absorb(&mut self, other: &Self) {
        let overlap = "an extent is freed once";
        if other.count < self.count / RUN {
            for extent in other.iter() {
                self.insert(extent).expect(overlap);
            }
            return;
        }
        let merged = {
            let (mut ours, mut theirs) = (self.iter().peekable(), other.iter().peekable());
            let lowest = || {
                ours.next_if(|a| theirs.peek().is_none_or(|b| a.start < b.start))
                    .or_else(|| theirs.next())
            };
            Self::from_sorted(std::iter::from_fn(lowest).map(Some))
        };
        *self = merged.expect(overlap);
    }

    /// Each extent as two varints, in sectors: its distance from the one before, and its length.
    pub fn encode(sorted: impl IntoIterator<Item = Extent>) -> Vec<u8> {
        let (mut out, mut at) = (Vec::new(), 0);
        for extent in sorted {
            put_varint(&mut out, (extent.start - at) / SECTOR);
            put_varint(&mut out, (extent.end - extent.start) / SECTOR);
            at = extent.end;
        }
        out
    }

    /// Reads what [`Extents::encode`] wrote, if all of it lies `within`.
    pub fn decode(bytes: &[u8], within: Extent) -> Option<Self> {
        let (mut reader, mut at) = (Reader(bytes), 0u64);
        let mut next = |reader: &mut Reader| {
            let start = at.checked_add(reader.varint()?.checked_mul(SECTOR)?)?;
            at = start.checked_add(reader.varint()?.checked_mul(SECTOR)?)?;
            (start >= within.start && at <= within.end).then_some(start..at)
        };
        Self::from_sorted(std::iter::from_fn(|| (!reader.is_empty()).then(|| next(&mut reader))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_merge_and_overlaps_are_refused() {
        let mut set = Extents::default();
        assert_eq!(set.insert(0..512), Some(0..512));
        assert_eq!(set.insert(1024..2048), Some(1024..2048));
        assert_eq!(set.insert(512..1536), None);
        assert_eq!(set.insert(512..1024), Some(0..2048));
        assert_eq!(set.remove(512..1024), Some(0..2048));
        assert_eq!(set.remove(0..1024), None);
        assert_eq!((set.count, set.bytes()), (2, 1536));
        let bytes = Extents::encode(set.iter());
        assert_eq!(Extents::decode(&bytes, 0..2047), None);
        assert_eq!(Extents::decode(&bytes, 0..2048), Some(set));
    }

    #[test]
    fn many_holes_agree_with_a_bitmap_and_take_a_few_bytes_each() {
        let (mut set, mut free) = (Extents::default(), vec![false; 40_000]);
        for step in 0..200_000u64 {
            let first = (step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % 39_990;
            let (sectors, extent) = (
                first as usize..(first + step % 3) as usize + 1,
                first * SECTOR..(first + step % 3 + 1) * SECTOR,
            );
            let adding = step % 7 < 4;
            let done = if adding { set.insert(extent) } else { set.remove(extent) }.is_some();
            assert_eq!(done, free[sectors.clone()].iter().all(|&free| free != adding));
            if done {
                free[sectors].fill(adding);
            }
        }
        let sectors = (0..)
            .zip(&free)
            .filter(|(_, free)| **free)
            .map(|(n, _)| Some(n * SECTOR..(n + 1) * SECTOR));
        assert_eq!(Some(&set), Extents::from_sorted(sectors).as_ref());
        assert!(set.count > 5000 && set.memory() < 8 * set.count as u64);
        for wanted in [1, 5, 12, 1000].map(|sectors| sectors * SECTOR) {
            let lowest = set.iter().find(|extent| len(extent) >= wanted).map(|extent| extent.start);
            assert_eq!(
                (
                    set.lowest_fit(wanted).map(|extent| extent.start),
                    set.close_fit(wanted).is_some()
                ),
                (lowest, lowest.is_some())
            );
        }
    }

    #[test]
    fn a_split_gives_the_sectors_that_two_sets_share_and_the_rest() {
        let set = |bits: u32| {
            let sectors = (0..6).filter(|sector| bits >> sector & 1 == 1);
            Extents::from_sorted(sectors.map(|n| Some(n * SECTOR..(n + 1) * SECTOR))).unwrap()
        };
        for (a, b) in (0..64).flat_map(|a| (0..64).map(move |b| (a, b))) {
            assert_eq!(set(a).split_by(&set(b)), [set(a & b), set(a & !b)]);
        }
    }
}
