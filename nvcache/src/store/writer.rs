//! The right to change the medium, and the simplest changes.
//!
//! An entry is written before it is indexed, and unindexed before it is overwritten.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use super::append::Open;
use super::heat::Heat;
use super::layout::{EntryHeader, ZoneHeader};
use super::space::Space;
use super::table::Place;
use super::{Contents, Hash, Store};
use crate::counters::Event;
use crate::geometry::{Geometry, HEADER};
use crate::os::locks::MutexGuard;

/// What only the writer of one part of the tier needs to know.
pub(super) struct Zones {
    pub own: Range<usize>,
    /// Those that have not been searched since opening.
    pub unrestored: Range<usize>,
    headers: Box<[ZoneHeader]>,
    pub space: Space,
    /// Zones without a header, the next to use last.
    pub blank: Vec<usize>,
    /// Zones with a media error, which must not be touched.
    pub retired: BTreeSet<usize>,
    /// Where the zones have summaries, the one that is being written.
    pub open: Option<Open>,
    /// The next zone to evict from.
    pub hand: usize,
    /// Seeds the next search for a zone to clean.
    pub searches: u64,
    /// Where an entry is put together, to be written in one piece.
    scratch: Vec<u8>,
}

impl Zones {
    pub fn new(geometry: Geometry, own: Range<usize>, warm: bool) -> Self {
        Self {
            unrestored: if warm { own.clone() } else { 0..0 },
            headers: vec![ZoneHeader::default(); own.len()].into(),
            space: Space::new(geometry, own.clone()),
            blank: if warm { Vec::new() } else { own.clone().rev().collect() },
            retired: BTreeSet::new(),
            open: None,
            hand: 0,
            searches: 0,
            scratch: Vec::new(),
            own,
        }
    }

    pub fn header(&self, zone: usize) -> ZoneHeader {
        self.headers[zone - self.own.start]
    }

    pub fn set_header(&mut self, zone: usize, header: ZoneHeader) {
        self.headers[zone - self.own.start] = header;
    }

    /// The part's zone with this number, counting round and round among those that are restored.
    pub fn nth(&self, n: usize) -> usize {
        let zone = self.own.start + n % (self.own.len() - self.unrestored.len());
        if zone < self.unrestored.start { zone } else { zone + self.unrestored.len() }
    }
}

/// A block on its way in. Its checksum is computed before the writer is locked.
pub(crate) struct Entry<B> {
    pub key: u128,
    pub block: B,
    pub heat: Heat,
    checksum: u32,
}

impl<'a> Entry<&'a [u8]> {
    pub fn new(key: u128, block: &'a [u8], heat: Heat) -> Self {
        Self { key, block, heat, checksum: crc32fast::hash(block) }
    }

    pub fn boxed(&self) -> Entry<Box<[u8]>> {
        Entry { key: self.key, block: self.block.into(), heat: self.heat, checksum: self.checksum }
    }
}

pub(crate) struct Writer<'a> {
    pub(super) store: &'a Store,
    pub(super) zones: MutexGuard<'a, Zones>,
}

impl Writer<'_> {
    /// Caches a block that the store accepts, or counts why not.
    pub fn insert(&mut self, entry: &Entry<impl AsRef<[u8]>>) -> io::Result<()> {
        if self.store.index.get(Hash::of(entry.key)).is_some() {
            return Ok(());
        }
        let placed = self.place(entry);
        self.store.counters.count(match placed {
            Ok(event) => event,
            Err(_) => Event::DroppedError,
        });
        self.store.noting_failed_write(placed).map(drop)
    }

    fn place(&mut self, entry: &Entry<impl AsRef<[u8]>>) -> io::Result<Event> {
        let Entry { key, heat, checksum, .. } = *entry;
        let block = entry.block.as_ref();
        let place = if self.store.has_summaries() {
            self.append((key, checksum), block, heat.class.warmth())?
        } else {
            let offset = self.make_room(self.store.geometry.span(block.len()))?;
            offset.map(|offset| self.write_entry(offset, key, checksum, block)).transpose()?
        };
        let Some(place) = place else { return Ok(Event::DroppedFull) };
        // Another part's writer may have taken the same block meanwhile.
        let is_first = self.store.index.insert(Hash::of(key), place, heat);
        Ok(if is_first { Event::Insert } else { Event::DroppedBusy })
    }

    /// Removes a value so that no crash brings it back. Returns whether there was one.
    pub fn erase(&mut self, key: u128) -> io::Result<bool> {
        let Some(place) = self.store.forget(key) else { return Ok(false) };
        self.store.noting_failure(self.erase_at(self.store.range_of(place))).map(|()| true)
    }

    /// Erases the entry that takes `range`.
    pub(super) fn erase_at(&mut self, range: Range<u64>) -> io::Result<()> {
        self.write_erasure(range.clone())?;
        self.flush_values(range.start..range.start + HEADER as u64)
    }

    /// Writes a header that has a search of the zone skip `range`.
    pub(super) fn write_erasure(&mut self, range: Range<u64>) -> io::Result<()> {
        let Store { geometry, salt, .. } = self.store;
        let version = self.zones.header(geometry.zone_at(range.start)).version;
        let len = (range.end - range.start) as u32 - HEADER as u32;
        let header = EntryHeader { key: 0, len, checksum: 0, version, erased: true };
        self.write(range.start, &header.encode(*salt, range.start))
    }

    /// Makes every block so far survive the end of the process.
    pub fn write_back(&mut self) -> io::Result<()> {
        let outcome = self.write_out();
        self.store.noting_failed_write(outcome)
    }

    pub(super) fn write_entry(
        &mut self,
        offset: u64,
        key: u128,
        checksum: u32,
        block: &[u8],
    ) -> io::Result<Place> {
        let Store { geometry, salt, .. } = self.store;
        let version = self.zones.header(geometry.zone_at(offset)).version;
        let header = EntryHeader { key, len: block.len() as u32, checksum, version, erased: false };
        let scratch = &mut self.zones.scratch;
        scratch.clear();
        scratch.extend_from_slice(&header.encode(*salt, offset));
        scratch.extend_from_slice(block);
        // The padding is written too, or an old header could survive under it.
        scratch.resize(geometry.span(block.len()) as usize, 0);
        self.write(offset, &self.zones.scratch)?;
        Ok(Place::new(offset, header.len))
    }

    pub(super) fn write_header(&mut self, zone: usize, header: ZoneHeader) -> io::Result<()> {
        let offset = self.store.geometry.zone(zone).start;
        self.zones.set_header(zone, header);
        self.write(offset, &header.encode(self.store.salt, offset))
    }

    /// Blocks need no flush: at worst a crash loses one, or revives one that nobody asks for.
    pub(super) fn flush_values(&self, range: Range<u64>) -> io::Result<()> {
        if self.store.rules.contents == Contents::Blocks || range.is_empty() {
            return Ok(());
        }
        self.store.counters.count(Event::Flush);
        self.store.device.flush(range.start, (range.end - range.start) as usize)
    }

    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.store.device.write(offset, bytes)?;
        self.store.counters.add(Event::ByteWritten, bytes.len() as u64);
        Ok(())
    }
}
