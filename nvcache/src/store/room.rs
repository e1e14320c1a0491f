//! Making room in zones that have no summaries: which to clean, and how.
//!
//! The cheapest source of space is tried first: a gap, a blank zone, dead entries, and only then
//! eviction. Blocks are moved only where gaps cannot be used, or have become too small.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::Writer;
use super::layout::{ZoneHeader, mix, random};

/// The cleanings that one insert may cause.
const ATTEMPTS: usize = 16;

/// The zones that one search for the emptiest looks at.
const SCOUTED: usize = 64;

/// The percentage of the tier that may lie in gaps too small to use.
const FRAGMENTED: u64 = 4;

/// Which of a zone's blocks a cleaning evicts.
#[derive(Clone, Copy)]
pub(super) enum Evict {
    Nothing,
    /// Those among the coldest `percent` of the tier, up to `most` bytes.
    Cold {
        percent: usize,
        most: u32,
    },
    /// The zone's coldest, however hot, until this many of its bytes are free.
    Until(u32),
}

impl Writer<'_> {
    /// Takes `span` bytes of free space, cleaning zones if need be.
    pub(super) fn make_room(&mut self, span: u32) -> io::Result<Option<u64>> {
        for attempt in 0..ATTEMPTS {
            if let Some(offset) = self.zones.space.take(span) {
                return Ok(Some(offset));
            }
            if !self.store.fills_gaps() {
                // Writes stay in one zone at a time.
                self.zones.space.withdraw(0..u64::MAX);
            }
            if let Some(zone) = self.take_blank() {
                self.start(zone)?;
            } else if !self.clean_some(span, attempt)? {
                self.store.refused.store(true, Relaxed);
                break;
            }
        }
        Ok(self.zones.space.take(span))
    }

    /// A blank zone's old version is unknown, so a random one disowns whatever it holds.
    fn start(&mut self, zone: usize) -> io::Result<()> {
        let whole = self.store.geometry.zone(zone);
        if self.retire_if_poisoned(zone, whole.clone())? {
            return Ok(());
        }
        self.store.device.focus_anew(whole.clone(), whole.start)?;
        self.write_header(zone, ZoneHeader { version: random() as u32, ..ZoneHeader::default() })?;
        self.zones.space.reset(zone, []);
        Ok(())
    }

    /// Cleans the most promising zone, or returns false if none has anything to give.
    fn clean_some(&mut self, span: u32, attempt: usize) -> io::Result<bool> {
        let store = self.store;
        let (size, evicts) = (store.geometry.zone_size, store.rules.evicts);
        if !store.filled.load(Relaxed) {
            store.filled.store(true, Relaxed);
        }
        let unused = |zone| store.geometry.body_len(zone) - store.index.live(zone);
        let (emptiest, gain) = self.scout(|_, zone| unused(zone));
        let colder_half = Evict::Cold { percent: 50, most: size };

        if store.fills_gaps() {
            let (zone, dead) =
                self.scout(|this, zone| unused(zone).saturating_sub(this.zones.space.free(zone)));
            let part = self.zones.own.len() as u64 * u64::from(size);
            let fragmented = self.zones.space.total_free() * 100 > part * FRAGMENTED;
            // Each part has free space of its own, so among several a small one frees less at once.
            let batch = size / (SCOUTED / self.zones.own.len()).clamp(1, store.parts.len()) as u32;
            if dead >= span && (dead >= batch / 32 || !evicts) && attempt < ATTEMPTS / 2 {
                self.sweep(zone, Evict::Nothing)?;
            } else if gain >= span.max(size / if evicts { 4 } else { 8 }) {
                self.compact(emptiest, Evict::Nothing, span)?;
            } else if !evicts {
                return Ok(false);
            } else if attempt >= ATTEMPTS - 2 {
                self.compact(emptiest, Evict::Until(span.max(size / 4)), span)?;
            } else if fragmented && gain >= span.min(size / 16) * 2 {
                self.compact(emptiest, Evict::Cold { percent: 50, most: batch.max(span) }, span)?;
            } else {
                let zone = self.turn_hand();
                self.sweep(zone, Evict::Cold { percent: 10, most: span.max(batch / 4) })?;
            }
        } else if gain >= span.max(size / if evicts { 2 } else { 8 }) {
            self.compact(emptiest, Evict::Nothing, span)?;
        } else if evicts {
            let zone = self.turn_hand();
            let evict = if attempt < 4 { colder_half } else { Evict::Until(span.max(size / 2)) };
            self.compact(zone, evict, span)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// The zone with the highest score, and that score, among a few at a pseudo-random place.
    pub(super) fn scout(&mut self, score: impl Fn(&Self, usize) -> u32) -> (usize, u32) {
        let zones = self.zones.own.len();
        self.zones.searches += 1;
        let start = mix(self.zones.searches) as usize % zones;
        (start..start + SCOUTED.min(zones))
            .map(|n| self.zones.nth(n))
            .map(|zone| {
                (zone, if self.zones.retired.contains(&zone) { 0 } else { score(self, zone) })
            })
            .max_by_key(|&(_, score)| score)
            .expect("a tier has a zone")
    }

    pub(super) fn turn_hand(&mut self) -> usize {
        self.zones.hand += 1;
        self.zones.nth(self.zones.hand - 1)
    }
}
