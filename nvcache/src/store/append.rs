//! Writing blocks to an SSD: one zone at a time, each block after the last, with a summary.
//!
//! A zone is used again from a *cut*. Before the cut everything stays where it is. The blocks
//! after it are evicted or moved down, and new ones follow them.

use std::io;

use super::layout::random;
use super::recycle::{Listed, Plan};
use super::summary::Record;
use super::table::Place;
use super::{Hash, Writer};
use crate::counters::Event;
use crate::geometry::{HEADER, PAGE, RECORD, summary_len};

/// The zone that takes new blocks.
pub(super) struct Open {
    pub zone: usize,
    next: u64,
    pub records: Vec<Record>,
    version: u32,
    /// How many records the summary on the medium has, unless it is still the zone's old one.
    listed: Option<usize>,
    /// Where the entries start that have yet to reach the medium, and the bytes counted for them.
    pending: (u64, u64),
}

impl Writer<'_> {
    /// Writes a block and lists it. Returns `None` if there is no room.
    pub(super) fn append(
        &mut self,
        (key, checksum): (u128, u32),
        block: &[u8],
        warmth: u8,
    ) -> io::Result<Option<Place>> {
        let geometry = &self.store.geometry;
        let span = geometry.span(block.len());
        let fits = |open: &Open| {
            let end = open.next + u64::from(span + summary_len(open.records.len() + 1));
            end <= geometry.zone(open.zone).end
        };
        while !self.zones.open.as_ref().is_some_and(fits) {
            let blank = self.take_blank().map(|zone| Plan::blank(zone, geometry));
            let Some(plan) = blank.map_or_else(|| self.plan(span), |it| Ok(Some(it)))? else {
                return Ok(None);
            };
            self.open(plan)?;
        }
        self.push((key, checksum), block, warmth).map(Some)
    }

    fn push(
        &mut self,
        (key, checksum): (u128, u32),
        block: &[u8],
        warmth: u8,
    ) -> io::Result<Place> {
        let offset = self.zones.open.as_ref().expect("a zone is open").next;
        let place = self.write_entry(offset, key, checksum, block)?;
        let open = self.zones.open.as_mut().expect("a zone is open");
        open.next = self.store.range_of(place).end;
        open.pending.1 += open.next - offset;
        open.records.push(Record { hash: Hash::of(key), place, warmth });
        Ok(place)
    }

    fn open(&mut self, Plan { zone, cut, kept, mut rest }: Plan) -> io::Result<()> {
        let store = self.store;
        self.write_out()?;
        self.zones.open = None;
        for loser in rest.extract_if(.., |listed| !listed.survives) {
            store.evict(loser.record.hash);
        }
        let needed = rest.last().map_or(cut, |last| store.range_of(last.record.place).end);
        let start = cut - cut % PAGE as u64;
        let needed = if kept.is_empty() && rest.is_empty() { start } else { needed };
        store.device.focus_anew(start..store.geometry.zone(zone).end, needed)?;
        store.index.clear_freed(zone);
        let (version, listed, pending) = (random() as u32, None, (cut, 0));
        self.zones.open = Some(Open { zone, next: cut, records: kept, version, listed, pending });

        // Entries only move down, so none is overwritten before it has been read.
        let (mut outcome, mut block) = (Ok(()), Vec::new());
        for Listed { record, .. } in rest {
            if outcome.is_ok() && store.index.relocate(record.hash, Place::NOWHERE) {
                outcome = self.move_down(record, &mut block);
            }
            let is_stranded = |place| place == Place::NOWHERE || place == record.place;
            if outcome.is_err() {
                store.index.remove_if(record.hash, |slot| is_stranded(slot.place));
            }
        }
        outcome
    }

    fn move_down(&mut self, record: Record, block: &mut Vec<u8>) -> io::Result<()> {
        let (store, mut header) = (self.store, [0; HEADER]);
        block.resize(record.place.len(), 0);
        store.device.read(record.place.offset(), &mut header, block)?;
        let entry = store.check(record.place, &header, block);
        let Some(entry) = entry.filter(|entry| Hash::of(entry.key) == record.hash) else {
            store.index.remove_if(record.hash, |_| true);
            store.counters.count(Event::Damage);
            return Ok(());
        };
        let place = self.push((entry.key, entry.checksum), block, record.warmth.max(1))?;
        store.index.relocate(record.hash, place);
        store.counters.count(Event::Move);
        store.counters.add(Event::ByteMoved, store.geometry.span(block.len()).into());
        Ok(())
    }

    /// Sends the open zone's new blocks and records to the medium. If that fails they are dropped,
    /// and their bytes do not count as written.
    pub(super) fn write_out(&mut self) -> io::Result<()> {
        let (store, Some(mut open)) = (self.store, self.zones.open.take()) else { return Ok(()) };
        let (from, count) = (open.listed.unwrap_or(0), open.records.len());
        if open.listed != Some(count) {
            let (offset, bytes) =
                store.encode_summary(open.zone, open.version, &open.records, from);
            let written =
                store.device.write(offset, &bytes).and_then(|()| store.device.write_back());
            if let Err(error) = written {
                for record in open.records.iter().filter(|it| it.place.offset() >= open.pending.0) {
                    let lost =
                        store.index.remove_if(record.hash, |slot| slot.place == record.place);
                    store.counters.add(Event::DroppedError, lost.is_some().into());
                }
                store.counters.add(Event::ByteLost, open.pending.1);
                return Err(error);
            }
            store.counters.add(Event::ByteWritten, ((count - from) * RECORD) as u64);
        }
        (open.listed, open.pending) = (Some(count), (open.next, 0));
        self.zones.open = Some(open);
        Ok(())
    }

    /// Takes freed blocks out of a zone's summary.
    pub(super) fn relist(&mut self, zone: usize) -> io::Result<()> {
        let store = self.store;
        let records: Vec<_> = self.listed(zone)?.into_iter().map(|listed| listed.record).collect();
        let version = random() as u32;
        if let Some(open) = self.zones.open.as_mut().filter(|open| open.zone == zone) {
            (open.records, open.version, open.listed) = (records, version, None);
            return self.write_out();
        }
        let (offset, bytes) = store.encode_summary(zone, version, &records, 0);
        self.write(offset, &bytes)
    }
}
