//! The free space of a tier, known only in DRAM, so that freeing writes nothing.
//!
//! A removed entry is merely dead. Its space becomes a gap, merged with its neighbours, when its
//! zone is next cleaned. An entry always goes at the start of a gap, so it overwrites the header of
//! every dead entry that it overlaps, and a walk of the zone never skips a live one.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::geometry::Geometry;

pub(super) struct Space {
    geometry: Geometry,
    /// Each gap as (length, offset), for the best fit.
    by_length: BTreeSet<(u32, u64)>,
    /// Each gap as (offset, length), for finding a zone's.
    by_offset: BTreeSet<(u64, u32)>,
    /// The free bytes of each zone, with the slivers that are too small to list.
    free: Box<[u32]>,
    first_zone: usize,
    total_free: u64,
    /// Shorter gaps are not listed: there can be one beside each block, and DRAM is dear.
    sliver: u32,
}

impl Space {
    pub fn new(geometry: Geometry, zones: Range<usize>) -> Self {
        Self {
            geometry,
            by_length: BTreeSet::new(),
            by_offset: BTreeSet::new(),
            free: vec![0; zones.len()].into(),
            first_zone: zones.start,
            total_free: 0,
            sliver: 0,
        }
    }

    pub fn free(&self, zone: usize) -> u32 {
        self.free[zone - self.first_zone]
    }

    pub fn total_free(&self) -> u64 {
        self.total_free
    }

    /// Takes `span` bytes from the smallest gap that has them.
    pub fn take(&mut self, span: u32) -> Option<u64> {
        // Follows half of the typical span.
        self.sliver = self.sliver - self.sliver / 16 + span / 32;
        let &(len, offset) = self.by_length.range((span, 0)..).next()?;
        self.unlist(offset, len);
        self.list(offset + u64::from(span), len - span);
        self.free[self.geometry.zone_at(offset) - self.first_zone] -= span;
        self.total_free -= u64::from(span);
        Some(offset)
    }

    /// Declares everything in a zone free but the ranges `taken`, which ascend.
    pub fn reset(&mut self, zone: usize, taken: impl IntoIterator<Item = Range<u64>>) {
        let body = self.geometry.body(zone);
        self.withdraw(body.clone());
        let (mut start, mut free) = (body.start, 0);
        for next in taken.into_iter().chain(std::iter::once(body.end..body.end)) {
            let len = (next.start - start) as u32;
            self.list(start, len);
            free += len;
            start = next.end;
        }
        self.total_free =
            self.total_free - u64::from(self.free[zone - self.first_zone]) + u64::from(free);
        self.free[zone - self.first_zone] = free;
    }

    /// Stops offering the gaps in `range`, until their zones are reset.
    pub fn withdraw(&mut self, range: Range<u64>) {
        while let Some(&(at, len)) = self.by_offset.range((range.start, 0)..(range.end, 0)).next() {
            self.unlist(at, len);
        }
    }

    fn list(&mut self, offset: u64, len: u32) {
        if len > self.sliver {
            self.by_length.insert((len, offset));
            self.by_offset.insert((offset, len));
        }
    }

    fn unlist(&mut self, offset: u64, len: u32) {
        self.by_length.remove(&(len, offset));
        self.by_offset.remove(&(offset, len));
    }
}
