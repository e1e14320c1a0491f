//! Finding entries on the medium, which is all that a warm restart takes.
//!
//! Only headers are checked here. A block that was torn or damaged is found out when it is read.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::heat::{HALF_LIFE, Heat};
use super::layout::{EntryHeader, ZoneHeader};
use super::table::Place;
use super::{Contents, Hash, Writer};
use crate::counters::Event;
use crate::geometry::HEADER;

/// An entry on the medium.
pub(super) struct Found {
    pub header: EntryHeader,
    /// The space that it takes.
    pub range: Range<u64>,
}

impl Found {
    pub fn hash(&self) -> Hash {
        Hash::of(self.header.key)
    }

    pub fn place(&self) -> Place {
        Place::new(self.range.start, self.header.len)
    }

    pub fn span(&self) -> u32 {
        (self.range.end - self.range.start) as u32
    }
}

impl Writer<'_> {
    /// Indexes the entries of one more zone, if there is any left.
    pub(super) fn restore_next(&mut self) -> io::Result<()> {
        let Some(zone) = self.zones.unrestored.next() else { return Ok(()) };
        let restored = self.restore(zone);
        if restored.is_err() {
            self.zones.blank.push(zone);
        }
        self.store.unrestored.fetch_sub(1, Relaxed);
        self.store.noting_failure(restored)
    }

    fn restore(&mut self, zone: usize) -> io::Result<()> {
        let store = self.store;
        let (start, mut bytes) = (store.geometry.zone(zone).start, [0; HEADER]);
        store.device.read(start, &mut bytes, &mut [])?;
        let Some(header) = ZoneHeader::decode(&bytes, store.salt, start) else {
            // The damage may be passing, and its values would be back without their deletions.
            if store.rules.contents == Contents::Values && bytes != [0; HEADER] {
                self.erase_at(start)?;
            }
            self.zones.blank.push(zone);
            return Ok(());
        };
        self.zones.set_header(zone, header);

        let mut taken = Vec::new();
        for entry in self.walk(zone)? {
            let age = if entry.range.start < header.hot_line { 0 } else { HALF_LIFE };
            if store.index.insert(entry.hash(), entry.place(), Heat::at(-age, store.now())) {
                store.counters.count(Event::Restoration);
                taken.push(entry.range);
            } else if store.rules.contents == Contents::Values {
                // Nothing tells which of the two is the later.
                self.erase_at(entry.range.start)?;
                self.erase(entry.header.key)?;
            }
        }
        if store.fills_gaps() {
            self.zones.space.reset(zone, taken);
        }
        Ok(())
    }

    /// The entries that a zone owns, in order, whether or not they are indexed.
    pub(super) fn walk(&self, zone: usize) -> io::Result<Vec<Found>> {
        let (store, owner) = (self.store, self.zones.header(zone));
        store.device.focus(store.geometry.zone(zone))?;
        let Range { start: mut offset, end } = store.geometry.body(zone);
        let (mut found, mut bytes) = (Vec::new(), [0; HEADER]);
        while offset < end {
            store.device.read(offset, &mut bytes, &mut [])?;
            let entry = EntryHeader::decode(&bytes, store.salt, offset)
                .filter(|header| owner.owns(header, offset) && store.accepts(header.len as usize))
                .map(|header| {
                    let span = store.geometry.span(header.len as usize);
                    Found { header, range: offset..offset + u64::from(span) }
                })
                .filter(|entry| entry.range.end <= end);
            offset += u64::from(entry.as_ref().map_or(store.geometry.align, Found::span));
            found.extend(entry);
        }
        Ok(found)
    }
}
