//! Finding entries on the medium, which is all that a warm restart takes.
//!
//! Only headers and summaries are checked here. A block that was torn or damaged is found out when
//! it is read.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::heat::{Class, Heat, Ranking, UNUSED};
use super::layout::{EntryHeader, ZoneHeader};
use super::table::Place;
use super::{Contents, Hash, Writer};
use crate::counters::Event;
use crate::geometry::HEADER;
use crate::os::locks::Mutex;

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

/// What a zone holds, in order.
#[derive(Default)]
pub(super) struct Walk {
    /// The entries that it owns, whether or not they are indexed.
    pub entries: Vec<Found>,
    /// What lies between them and is not known to be erased.
    holes: Vec<Range<u64>>,
    /// Where the last entry ends, erased or not.
    end: u64,
}

/// The blocks that were freed before the restart had found them.
#[derive(Default)]
pub(super) struct FreedEarly([Mutex<HashSet<Hash>>; 16]);

impl FreedEarly {
    /// Any more come back, and are evicted in their turn.
    const MOST: usize = 1 << 14;

    pub fn add(&self, hash: Hash) {
        let mut set = self.0[hash.shard() % self.0.len()].lock();
        if set.len() < Self::MOST {
            set.insert(hash);
        }
    }

    fn contains(&self, hash: Hash) -> bool {
        let set = self.0[hash.shard() % self.0.len()].lock();
        !set.is_empty() && set.contains(&hash)
    }

    fn clear(&self) {
        self.0.iter().for_each(|set| *set.lock() = HashSet::new());
    }
}

impl Writer<'_> {
    /// Indexes the entries of one more zone, if there is any left.
    pub(super) fn restore_next(&mut self) -> io::Result<()> {
        self.zones.unrestored.next().map_or(Ok(()), |zone| self.restore(zone))
    }

    /// A zone that has never been used. Those come last, so a restart that is under way looks there.
    pub(super) fn take_blank(&mut self) -> Option<usize> {
        // The very last may be a short one, which is soon full.
        for _ in 0..2 {
            if self.zones.blank.is_empty()
                && let Some(zone) = self.zones.unrestored.next_back()
            {
                _ = self.restore(zone);
            }
        }
        self.zones.blank.pop()
    }

    fn restore(&mut self, zone: usize) -> io::Result<()> {
        let store = self.store;
        let used = if store.has_summaries() { self.read_list(zone) } else { self.search(zone) };
        if store.rules.contents == Contents::Blocks {
            store.health.note_read(used.is_ok(), &store.counters);
        }
        if !matches!(used, Ok(true)) {
            self.zones.blank.push(zone);
        }
        if store.unrestored.fetch_sub(1, Relaxed) == 1 {
            store.freed_early.clear();
        }
        store.noting_failure(used).map(drop)
    }

    /// Returns whether the zone has been used.
    fn read_list(&mut self, zone: usize) -> io::Result<bool> {
        let Some(records) = self.store.read_summary(zone)? else { return Ok(false) };
        records.iter().for_each(|record| _ = self.adopt(record.hash, record.place, record.warmth));
        Ok(true)
    }

    /// Indexes an old entry, unless its hash is taken or its block has been freed.
    fn adopt(&self, hash: Hash, place: Place, warmth: u8) -> bool {
        let store = self.store;
        let is_cold = warmth == 0 && store.rules.ranking == Ranking::Recency;
        let stamp = store.now().wrapping_sub(if is_cold { UNUSED } else { 0 });
        let heat = Heat::new(Class::restored(warmth), stamp);
        let adopted = !store.freed_early.contains(hash) && store.index.insert(hash, place, heat);
        match adopted {
            true => store.counters.count(Event::Restoration),
            false => store.index.note_freed(place),
        }
        adopted
    }

    /// Returns whether the zone has been used.
    fn search(&mut self, zone: usize) -> io::Result<bool> {
        let (store, mut bytes) = (self.store, [0; HEADER]);
        let (whole, values) = (store.geometry.zone(zone), store.rules.contents == Contents::Values);
        let start = whole.start;
        if self.retire_if_poisoned(zone, start..start + HEADER as u64)? {
            return Ok(true);
        }
        store.device.read(start, &mut bytes, &mut [])?;
        let Some(header) = ZoneHeader::decode(&bytes, store.salt, start) else {
            // Even zeros may be a misreading, and the values would be back without their deletions.
            return if values { self.write(start, &[0; HEADER]) } else { Ok(()) }.map(|()| false);
        };
        if self.retire_if_poisoned(zone, whole)? {
            return Ok(true);
        }
        self.zones.set_header(zone, header);

        let (Walk { entries, holes, end }, mut taken) = (self.walk(zone)?, Vec::new());
        if values {
            self.disown_the_unseen(zone, holes, end)?;
        }
        for entry in entries {
            if self.adopt(entry.hash(), entry.place(), (entry.range.start < header.hot_line).into())
            {
                taken.push(entry.range);
            } else if values {
                // Nothing tells which of the two is the later.
                self.erase_at(entry.range)?;
                self.erase(entry.header.key)?;
            }
        }
        if store.fills_gaps() {
            self.zones.space.reset(zone, taken);
        }
        Ok(true)
    }

    /// An entry that this opening has not seen cannot be deleted, so no later one may see it. The
    /// holes where one might lie are wiped, and the zone is made to end at `end`.
    fn disown_the_unseen(
        &mut self,
        zone: usize,
        holes: Vec<Range<u64>>,
        end: u64,
    ) -> io::Result<()> {
        for hole in holes {
            self.write(hole.start, &vec![0; (hole.end - hole.start) as usize])?;
            self.write_erasure(hole)?;
        }
        let header = self.zones.header(zone);
        if header.end != Some(end) {
            self.write_header(zone, ZoneHeader { end: Some(end), ..header })?;
        }
        Ok(())
    }

    /// Gives up a zone for as long as the tier is open, if touching `range` would raise SIGBUS.
    pub(super) fn retire_if_poisoned(
        &mut self,
        zone: usize,
        range: Range<u64>,
    ) -> io::Result<bool> {
        let (store, start) = (self.store, self.store.geometry.zone(zone).start);
        if !store.device.is_poisoned(range) {
            return Ok(false);
        }
        self.zones.retired.insert(zone);
        store.counters.count(Event::Retirement);
        tracing::warn!(zone, "part of the tier has a media error, and is left unused");
        // Its values must not come back if it is repaired.
        if store.rules.contents == Contents::Values {
            match store.device.is_poisoned(start..start + HEADER as u64) {
                true => {
                    return Err(io::Error::other("a header has a media error: remove the tier"));
                }
                false => self.write(start, &[0; HEADER])?,
            }
        }
        Ok(true)
    }

    pub(super) fn walk(&self, zone: usize) -> io::Result<Walk> {
        let (store, owner) = (self.store, self.zones.header(zone));
        store.device.focus(store.geometry.zone(zone))?;
        let Range { start: mut offset, end } = store.geometry.body(zone);
        let end = owner.end.map_or(end, |own| own.min(end));
        let (mut walk, mut bytes) = (Walk { end: offset, ..Walk::default() }, [0; HEADER]);
        while offset < end {
            store.device.read(offset, &mut bytes, &mut [])?;
            let entry = EntryHeader::decode(&bytes, store.salt, offset)
                .filter(|header| owner.owns(header, offset))
                .filter(|header| header.erased || store.accepts(header.len as usize))
                .map(|header| {
                    let span = store.geometry.span(header.len as usize);
                    Found { header, range: offset..offset + u64::from(span) }
                });
            let Some(entry) = entry.filter(|entry| entry.range.end <= end) else {
                offset += u64::from(store.geometry.align);
                continue;
            };
            walk.holes.extend(Some(walk.end..offset).filter(|hole| !hole.is_empty()));
            (offset, walk.end) = (entry.range.end, entry.range.end);
            walk.entries.extend(Some(entry).filter(|entry| !entry.header.erased));
        }
        Ok(walk)
    }
}
