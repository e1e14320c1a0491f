//! Finds a block's entry from its key, in DRAM.
//!
//! The index is a hint: two keys may share a hash, so a reader checks the key on the medium. Its
//! totals change under the lock of the shard concerned, and so always add up to its slots.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use super::heat::{Heat, Level, Tick};
use super::layout::mix;
use super::table::{Place, Slot, Table};
use crate::geometry::Geometry;
use crate::os::locks::{Mutex, MutexGuard};

/// The slots that an estimate of heat looks at, and the shards that it takes them from.
const SAMPLE: (usize, usize) = (256, 8);

#[derive(Clone, Copy)]
pub(crate) struct Hash {
    shard: u32,
    tag: u32,
}

impl Hash {
    pub fn of(key: u128) -> Self {
        let hash = mix(mix((key >> 64) as u64) ^ key as u64);
        Self { shard: hash as u32, tag: ((hash >> 32) as u32).max(1) }
    }

    pub fn shard(self) -> usize {
        self.shard as usize
    }
}

#[repr(align(64))]
struct Shard(Mutex<Table>);

/// Kept apart from the fields that every lookup reads.
#[derive(Default)]
#[repr(align(128))]
struct Totals {
    blocks: AtomicI64,
    data: AtomicI64,
    spans: AtomicI64,
    samples: AtomicU64,
}

pub(crate) struct Index {
    geometry: Geometry,
    shards: Box<[Shard]>,
    /// The bytes of each zone that indexed entries take.
    live: Box<[AtomicI64]>,
    totals: Totals,
}

impl Index {
    pub fn new(geometry: Geometry) -> Self {
        let shards = (geometry.size >> 22).max((geometry.size >> 20).min(64));
        let shards = shards.clamp(1, 1 << 16).next_power_of_two();
        Self {
            geometry,
            shards: (0..shards).map(|_| Shard(Mutex::new(Table::with_slots(0)))).collect(),
            live: (0..geometry.zones()).map(|_| AtomicI64::new(0)).collect(),
            totals: Totals::default(),
        }
    }

    pub fn get(&self, hash: Hash) -> Option<Slot> {
        self.table(hash).get(hash.tag).copied()
    }

    /// Changes a block's heat, and returns its slot as it was.
    pub fn reheat(&self, hash: Hash, change: impl FnOnce(Heat) -> Heat) -> Option<Slot> {
        let mut table = self.table(hash);
        let slot = table.get(hash.tag)?;
        let before = *slot;
        slot.heat = change(slot.heat);
        Some(before)
    }

    /// Returns false if the hash is taken.
    pub fn insert(&self, hash: Hash, place: Place, heat: Heat) -> bool {
        let mut table = self.table(hash);
        let inserted = table.insert(Slot { place, heat, tag: hash.tag });
        if inserted {
            self.account(place, 1);
        }
        inserted
    }

    /// Removes a block, if `wanted` agrees.
    pub fn remove_if(&self, hash: Hash, wanted: impl FnOnce(&Slot) -> bool) -> Option<Slot> {
        let mut table = self.table(hash);
        let slot = *table.get(hash.tag).filter(|slot| wanted(slot))?;
        table.remove(hash.tag);
        self.account(slot.place, -1);
        Some(slot)
    }

    /// Removes the blocks that `wanted` picks, and counts them.
    pub fn remove_all(&self, mut wanted: impl FnMut(&Slot) -> bool) -> u64 {
        let mut removed = 0;
        for shard in &self.shards {
            let mut table = shard.0.lock();
            let slots: Vec<Slot> = table.slots(0).filter(|slot| wanted(slot)).copied().collect();
            for slot in slots {
                table.remove(slot.tag);
                self.account(slot.place, -1);
                removed += 1;
            }
        }
        removed
    }

    /// Gives a block another place, unless it has been removed.
    pub fn relocate(&self, hash: Hash, to: Place) {
        if let Some(slot) = self.table(hash).get(hash.tag) {
            self.account(std::mem::replace(&mut slot.place, to), -1);
            self.account(to, 1);
        }
    }

    pub fn remember(&self, hash: Hash, heat: Heat, now: Tick) {
        self.table(hash).remember(hash.tag, heat, now);
    }

    pub fn recall(&self, hash: Hash) -> Option<Heat> {
        self.table(hash).recall(hash.tag)
    }

    pub fn for_each(&self, mut visit: impl FnMut(&Slot)) {
        for shard in &self.shards {
            shard.0.lock().slots(0).for_each(&mut visit);
        }
    }

    /// Estimates the level that the coldest `percent` of blocks do not exceed.
    pub fn percentile(&self, percent: usize, now: Tick) -> Level {
        let shards = SAMPLE.1.min(self.shards.len());
        let mut levels = Vec::with_capacity(SAMPLE.0);
        for _ in 0..shards {
            let turn = self.totals.samples.fetch_add(1, Relaxed);
            let table = self.shards[turn as usize % self.shards.len()].0.lock();
            let slots = table.slots(mix(turn) as u32).take(SAMPLE.0 / shards);
            levels.extend(slots.map(|slot| slot.heat.level(now)));
        }
        match levels.len() {
            0 => 0,
            len => *levels.select_nth_unstable(len * percent / 100).1,
        }
    }

    pub fn blocks(&self) -> u64 {
        self.totals.blocks.load(Relaxed) as u64
    }

    pub fn data_bytes(&self) -> u64 {
        self.totals.data.load(Relaxed) as u64
    }

    /// The share of the tier that entries take, with their headers and padding.
    pub fn fullness(&self) -> f64 {
        self.totals.spans.load(Relaxed) as f64 / self.geometry.size as f64
    }

    /// How many blocks like those now cached would fill the tier.
    pub fn blocks_when_full(&self) -> f64 {
        // One imagined block of typical size stands in for an empty tier's.
        let spans = self.totals.spans.load(Relaxed) + 4096;
        self.geometry.size as f64 * (self.blocks() + 1) as f64 / spans as f64
    }

    pub fn live(&self, zone: usize) -> u32 {
        self.live[zone].load(Relaxed) as u32
    }

    pub fn memory(&self) -> u64 {
        let tables: usize = self.shards.iter().map(|shard| shard.0.lock().memory()).sum();
        (tables + size_of_val(&*self.shards) + size_of_val(&*self.live)) as u64
    }

    fn table(&self, hash: Hash) -> MutexGuard<'_, Table> {
        self.shards[hash.shard() & (self.shards.len() - 1)].0.lock()
    }

    fn account(&self, place: Place, sign: i64) {
        if place != Place::NOWHERE {
            let span = sign * i64::from(self.geometry.span(place.len()));
            self.live[self.geometry.zone_at(place.offset())].fetch_add(span, Relaxed);
            self.totals.spans.fetch_add(span, Relaxed);
            self.totals.data.fetch_add(sign * place.len() as i64, Relaxed);
            self.totals.blocks.fetch_add(sign, Relaxed);
        }
    }
}
