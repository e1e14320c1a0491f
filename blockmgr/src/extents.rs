//! A set of byte ranges, in which neighbours are always merged.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::address::SECTOR;
use crate::wire::{Reader, put_varint};

/// A range of the data file.
pub type Extent = Range<u64>;

/// Disjoint extents, none touching another.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extents {
    ends: BTreeMap<u64, u64>,
    bytes: u64,
}

impl Extents {
    /// The bytes in all extents.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many extents there are.
    pub fn count(&self) -> usize {
        self.ends.len()
    }

    /// The extents, lowest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Extent> {
        self.starting_from(0)
    }

    pub(crate) fn starting_from(&self, offset: u64) -> impl DoubleEndedIterator<Item = Extent> {
        self.ends.range(offset..).map(|(&start, &end)| start..end)
    }

    /// The last extent that starts before `offset`.
    pub(crate) fn before(&self, offset: u64) -> Option<Extent> {
        self.ends.range(..offset).next_back().map(|(&start, &end)| start..end)
    }

    /// Adds an extent and returns what it merged into, or `None` if part of it was in the set.
    #[must_use]
    pub fn insert(&mut self, extent: Extent) -> Option<Extent> {
        let left = self.before(extent.end);
        if extent.is_empty() || left.as_ref().is_some_and(|left| left.end > extent.start) {
            return None;
        }
        let start = left.filter(|left| left.end == extent.start).map_or(extent.start, |l| l.start);
        let end = self.ends.remove(&extent.end).unwrap_or(extent.end);
        self.ends.insert(start, end);
        self.bytes += extent.end - extent.start;
        Some(start..end)
    }

    /// Takes an extent out and returns the one it was part of, or `None` if there is none.
    #[must_use]
    pub fn remove(&mut self, extent: Extent) -> Option<Extent> {
        let whole = self.before(extent.start + 1).filter(|whole| whole.end >= extent.end)?;
        if whole.start < extent.start {
            self.ends.insert(whole.start, extent.start);
        } else {
            self.ends.remove(&whole.start);
        }
        if extent.end < whole.end {
            self.ends.insert(extent.end, whole.end);
        }
        self.bytes -= extent.end - extent.start;
        Some(whole)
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
        let (mut set, mut reader, mut at) = (Self::default(), Reader(bytes), 0u64);
        while !reader.is_empty() {
            let start = at.checked_add(reader.varint()?.checked_mul(SECTOR)?)?;
            at = start.checked_add(reader.varint()?.checked_mul(SECTOR)?)?;
            if start < within.start || at > within.end {
                return None;
            }
            set.insert(start..at)?;
        }
        Some(set)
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
        assert_eq!((set.count(), set.bytes()), (2, 1536));
        let bytes = Extents::encode(set.iter());
        assert_eq!(Extents::decode(&bytes, 0..2047), None);
        assert_eq!(Extents::decode(&bytes, 0..2048), Some(set));
    }
}
