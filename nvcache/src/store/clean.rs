//! Cleaning one zone: evicting its cold entries in a batch, and reclaiming the dead.
//!
//! A sweep leaves the survivors where they are. A compaction gathers them before the hot line and
//! raises the zone's version. For values it keeps two promises, on which deletes rely: every entry
//! that the zone owns is indexed, and everything before the settled line is durable.

use std::io;

use super::heat::Heat;
use super::layout::ZoneHeader;
use super::restore::Found;
use super::room::Evict;
use super::table::Place;
use super::{Contents, Writer};
use crate::counters::Event;
use crate::geometry::HEADER;

/// The percentage of a range that must be hot for the range to count as hot.
const MOSTLY: u64 = 80;

/// An indexed entry of the zone being cleaned.
struct Resident {
    entry: Found,
    heat: Heat,
    survives: bool,
}

impl Writer<'_> {
    /// Evicts, and turns all the space between the survivors into gaps.
    pub(super) fn sweep(&mut self, zone: usize, evict: Evict) -> io::Result<()> {
        if self.zones.retired.contains(&zone) {
            return Ok(());
        }
        let (mut residents, _) = self.residents(zone)?;
        self.judge(zone, &mut residents, evict);
        self.evict_losers(&mut residents);
        self.zones.space.reset(zone, residents.iter().map(|kept| kept.entry.range.clone()));

        let (header, body) = (self.zones.header(zone), self.store.geometry.body(zone));
        let (mut hot_line, mut hot) = (0, 0);
        for Resident { entry, .. } in &residents {
            hot += u64::from(entry.span());
            if hot * 100 >= (entry.range.end - body.start) * MOSTLY {
                hot_line = entry.range.end;
            }
        }
        // Surviving says something about heat only if others did not.
        if hot_line != header.hot_line && !matches!(evict, Evict::Nothing) {
            self.write_header(zone, ZoneHeader { hot_line, ..header })?;
        }
        Ok(())
    }

    /// Evicts, and moves the survivors together to leave one gap of at least `wanted` bytes. A zone
    /// that is too hot to be worth it is left alone.
    pub(super) fn compact(&mut self, zone: usize, evict: Evict, wanted: u32) -> io::Result<()> {
        if self.zones.retired.contains(&zone) {
            return Ok(());
        }
        let store = self.store;
        let (mut residents, intact) = self.residents(zone)?;
        let free = self.judge(zone, &mut residents, evict);
        let too_hot = matches!(evict, Evict::Cold { .. }) && free < store.geometry.zone_size / 4;
        // Entries that damage has hidden are no longer indexed, and so must be disowned.
        if intact && (free < wanted || too_hot) {
            return Ok(());
        }

        let body = store.geometry.body(zone);
        let settled = self.stable_line(zone, &residents, wanted).filter(|_| intact);
        let settled = settled.unwrap_or(body.start);
        residents.retain(|resident| resident.entry.range.start >= settled);
        self.evict_losers(&mut residents);
        self.zones.space.withdraw(body.clone());
        for Resident { entry, .. } in &residents {
            store.index.relocate(entry.hash(), Place::NOWHERE);
        }

        let result = self.gather(zone, settled, &residents);
        for Resident { entry, .. } in &residents {
            let stranded = store.index.remove_if(entry.hash(), |slot| slot.place == Place::NOWHERE);
            store.counters.add(Event::Damage, stranded.is_some().into());
        }
        self.zones.space.reset(zone, std::iter::once(body.start..result?));
        Ok(())
    }

    /// Rewrites the zone from `settled` on with `residents`, and returns the new hot line.
    fn gather(&mut self, zone: usize, settled: u64, residents: &[Resident]) -> io::Result<u64> {
        let store = self.store;
        let start = store.geometry.zone(zone).start;
        let version = self.zones.header(zone).version.wrapping_add(1);
        // One flush disowns all the evicted entries, and the old copies of those that move.
        self.write_header(zone, ZoneHeader { version, settled, hot_line: settled, end: None })?;
        self.flush_values(start..start + HEADER as u64)?;

        let (mut end, mut block) = (settled, Vec::new());
        // Entries only move down, so none is overwritten before it has been read.
        for Resident { entry, .. } in residents {
            block.resize(entry.header.len as usize, 0);
            store.device.read(entry.range.start + HEADER as u64, &mut [], &mut block)?;
            // A torn block shows what lay there before, perhaps a whole disowned entry, which would
            // count again if it were carried before the settled line.
            if crc32fast::hash(&block) != entry.header.checksum {
                continue;
            }
            let place = self.write_entry(end, entry.header.key, entry.header.checksum, &block)?;
            store.index.relocate(entry.hash(), place);
            store.counters.count(Event::Move);
            store.counters.add(Event::ByteMoved, entry.span().into());
            end += u64::from(entry.span());
        }
        if end > settled {
            // Or a crash could uncover disowned entries before the line, where any version counts.
            self.flush_values(settled..end)?;
            self.write_header(
                zone,
                ZoneHeader { version, settled: end, hot_line: end, end: None },
            )?;
        }
        Ok(end)
    }

    /// Where the settled entries end, if they are still hot and leave room for `wanted` bytes.
    /// They all stay then, the few cold ones too, which saves moving the rest.
    fn stable_line(&self, zone: usize, residents: &[Resident], wanted: u32) -> Option<u64> {
        let (settled, body) = (self.zones.header(zone).settled, self.store.geometry.body(zone));
        let (old, new) =
            residents.split_at(residents.partition_point(|r| r.entry.range.start < settled));
        // The old line itself may now lie inside a dead entry, whose header would hide its successors.
        let line = old.last()?.entry.range.end;
        let hot = |residents: &[Resident]| -> u64 {
            residents.iter().filter(|r| r.survives).map(|r| u64::from(r.entry.span())).sum()
        };
        // Holes before the line are wasted, and a tier of blocks is to be nine tenths data.
        let needed = if self.store.rules.contents == Contents::Values { MOSTLY } else { 97 };
        let stable = hot(old) * 100 >= (line - body.start) * needed;
        (stable && line + hot(new) + u64::from(wanted) <= body.end).then_some(line)
    }

    /// The zone's indexed entries in order, and whether all of them could be found.
    fn residents(&self, zone: usize) -> io::Result<(Vec<Resident>, bool)> {
        let store = self.store;
        let resident = |entry: Found| {
            let slot = store.index.get(entry.hash()).filter(|slot| slot.place == entry.place())?;
            Some(Resident { entry, heat: slot.heat, survives: true })
        };
        let residents: Vec<_> = self.walk(zone)?.entries.into_iter().filter_map(resident).collect();
        store.counters.count(Event::Cleaning);

        let intact = store.drop_all_but(zone, residents.iter().map(|it| it.entry.place()));
        Ok((residents, intact))
    }

    /// Decides who survives, and returns the bytes of the zone that the survivors leave free.
    fn judge(&self, zone: usize, residents: &mut [Resident], evict: Evict) -> u32 {
        let store = self.store;
        let live: u32 = residents.iter().map(|resident| resident.entry.span()).sum();
        let mut free = store.geometry.body_len(zone) - live;
        let (ceiling, enough) = match evict {
            Evict::Nothing => return free,
            Evict::Cold { percent, most } => (store.percentile(percent), free + most),
            Evict::Until(bytes) => (i32::MAX, bytes),
        };
        let mut cold: Vec<_> =
            residents.iter_mut().filter(|resident| store.level(resident.heat) <= ceiling).collect();
        cold.sort_by_cached_key(|resident| store.level(resident.heat));
        for resident in cold {
            if free >= enough {
                break;
            }
            resident.survives = false;
            free += resident.entry.span();
        }
        free
    }

    fn evict_losers(&self, residents: &mut Vec<Resident>) {
        for Resident { entry, .. } in residents.extract_if(.., |resident| !resident.survives) {
            self.store.evict(entry.hash());
        }
    }
}
