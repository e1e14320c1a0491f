//! Finds a block's entry from its key, in DRAM.
//!
//! The index is a hint: two keys may share a hash, so a reader checks the key on the medium. Its
//! totals change under the lock of the shard concerned, and so always add up to its slots.

use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU32, AtomicU64, Ordering::Relaxed};

use super::ghosts::Ghosts;
use super::heat::{Heat, Level, Tick};
use super::layout::mix;
use super::table::{Packing, Place, Slot, Table};
use crate::geometry::Geometry;
use crate::os::locks::{Mutex, MutexGuard};

/// The slots that an estimate of heat looks at, and the shards that it takes them from.
const SAMPLE: (usize, usize) = (256, 8);

/// The DRAM for each block of a full tier. Ghosts get what the slots leave.
const BYTES_A_BLOCK: f64 = 16.0;

/// The share of a full tier that entries are sure to take.
const FULL: f64 = 0.93;

/// 56 bits of a key's hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Hash(pub(super) u64);

impl Hash {
    pub fn of(key: u128) -> Self {
        Self(mix(mix((key >> 64) as u64) ^ key as u64) >> 8)
    }

    pub fn shard(self) -> usize {
        (self.0 >> 32) as usize
    }

    fn tag(self) -> u32 {
        self.0 as u32
    }
}

#[derive(Default)]
struct Contents {
    table: Table,
    ghosts: Ghosts,
}

#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<Contents>);

/// Kept apart from the fields that every lookup reads.
#[derive(Default)]
#[repr(align(128))]
struct Totals {
    blocks: AtomicI64,
    data: AtomicI64,
    spans: AtomicI64,
    /// The memory of all tables, and of all ghosts.
    tables: AtomicI64,
    ghosts: AtomicI64,
    samples: AtomicU64,
}

/// In bytes.
#[derive(Default)]
struct Usage {
    /// What indexed entries take.
    live: AtomicI32,
    /// Freed blocks that a restart may still find.
    freed: AtomicU32,
}

pub(crate) struct Index {
    geometry: Geometry,
    packing: Packing,
    shards: Box<[Shard]>,
    zones: Box<[Usage]>,
    /// The memory that each shard's ghosts may take.
    ghost_bytes: AtomicU32,
    totals: Totals,
}

impl Index {
    pub(super) fn new(geometry: Geometry, packing: Packing) -> Self {
        let shards = (geometry.size >> 20).max((geometry.size >> 19).min(32)).clamp(1, 1 << 21);
        Self {
            geometry,
            packing,
            shards: (0..shards).map(|_| Shard::default()).collect(),
            zones: (0..geometry.zones()).map(|_| Usage::default()).collect(),
            ghost_bytes: AtomicU32::new(0),
            totals: Totals::default(),
        }
    }

    pub fn get(&self, hash: Hash) -> Option<Slot> {
        self.shard(hash).table.get(&self.packing, hash.tag())
    }

    /// Changes a block's heat, and returns its slot as it was.
    pub fn reheat(&self, hash: Hash, change: impl FnOnce(Heat) -> Heat) -> Option<Slot> {
        let change = |slot: Slot| Slot { heat: change(slot.heat), ..slot };
        self.shard(hash).table.update(&self.packing, hash.tag(), change)
    }

    /// Returns false if the hash is taken.
    pub fn insert(&self, hash: Hash, place: Place, heat: Heat) -> bool {
        self.resizing(&mut self.shard(hash).table, |table| {
            let inserted = table.insert(&self.packing, hash.tag(), Slot { place, heat });
            if inserted {
                self.account(place, 1);
            }
            inserted
        })
    }

    /// Removes a block, if `wanted` agrees.
    pub fn remove_if(&self, hash: Hash, wanted: impl FnOnce(&Slot) -> bool) -> Option<Slot> {
        self.resizing(&mut self.shard(hash).table, |table| {
            let removed = table.remove_if(&self.packing, hash.tag(), wanted);
            removed.inspect(|slot| self.account(slot.place, -1))
        })
    }

    /// Removes the blocks that `wanted` picks, and counts them.
    pub fn remove_all(&self, mut wanted: impl FnMut(&Slot) -> bool) -> u64 {
        let mut removed = 0;
        let mut revise = |slot: Slot| {
            if !wanted(&slot) {
                return Some(slot);
            }
            self.account(slot.place, -1);
            removed += 1;
            None
        };
        for shard in &self.shards {
            self.resizing(&mut shard.0.lock().table, |it| it.revise(&self.packing, &mut revise));
        }
        removed
    }

    /// Gives a block another place, unless it has been removed. Returns whether it did.
    pub fn relocate(&self, hash: Hash, to: Place) -> bool {
        let change = |slot: Slot| {
            self.account(slot.place, -1);
            self.account(to, 1);
            Slot { place: to, ..slot }
        };
        self.shard(hash).table.update(&self.packing, hash.tag(), change).is_some()
    }

    /// Remembers the heat of a block that is not cached.
    pub fn remember(&self, hash: Hash, heat: Heat, now: Tick) {
        let ghosts = &mut self.shard(hash).ghosts;
        self.fit(ghosts);
        ghosts.remember(hash.tag(), heat, now, mix(hash.0 ^ u64::from(now)) as u8 as usize);
    }

    /// What was remembered. It is forgotten if `take`.
    pub fn recall(&self, hash: Hash, take: bool) -> Option<Heat> {
        self.shard(hash).ghosts.recall(hash.tag(), take)
    }

    /// Sets the ghosts' memory for the present sizes of blocks.
    pub fn plan_ghosts(&self) {
        // A tier that is nearly empty needs few. They grow in steps, since each forgets them.
        let ample = (8 * self.blocks().max(8192)).next_power_of_two() as f64;
        let blocks = (FULL * self.blocks_when_full()).min(ample);
        let width = self.packing.width as f64;
        let spare = blocks * (BYTES_A_BLOCK - width) - size_of_val(&*self.zones) as f64;
        let spare = spare / self.shards() as f64 - size_of::<Shard>() as f64 - 5.0 * width;
        let (old, new) = (self.ghost_bytes.load(Relaxed), spare as u32);
        if old.abs_diff(new) > old / 64 {
            self.ghost_bytes.store(new, Relaxed);
        }
    }

    /// Puts what `revise` makes of it in place of each heat in one shard, those of ghosts too.
    pub fn revise_heats(&self, shard: usize, mut revise: impl FnMut(Heat) -> Heat) {
        let Contents { table, ghosts } = &mut *self.shards[shard].0.lock();
        let slot = |slot: Slot| Some(Slot { heat: revise(slot.heat), ..slot });
        self.resizing(table, |table| table.revise(&self.packing, slot));
        if ghosts.memory() > 0 {
            self.fit(ghosts);
            ghosts.revise(revise);
        }
    }

    pub fn for_each(&self, mut visit: impl FnMut(Slot)) {
        for shard in &self.shards {
            shard.0.lock().table.slots(&self.packing, 0).for_each(&mut visit);
        }
    }

    /// Estimates the level that the coldest `percent` of blocks do not exceed.
    pub fn percentile(&self, percent: usize, level: impl Fn(Heat) -> Level) -> Level {
        let shards = SAMPLE.1.min(self.shards.len());
        let mut levels = Vec::with_capacity(SAMPLE.0);
        for _ in 0..shards {
            let turn = self.totals.samples.fetch_add(1, Relaxed);
            let shard = self.shards[turn as usize % self.shards.len()].0.lock();
            let slots = shard.table.slots(&self.packing, mix(turn) as u32).take(SAMPLE.0 / shards);
            levels.extend(slots.map(|slot| level(slot.heat)));
        }
        match levels.len() {
            0 => 0,
            len => *levels.select_nth_unstable(len * percent / 100).1,
        }
    }

    pub fn shards(&self) -> usize {
        self.shards.len()
    }

    pub fn blocks(&self) -> u64 {
        self.totals.blocks.load(Relaxed) as u64
    }

    /// How many ghosts there is room for now.
    pub fn ghosts(&self) -> u64 {
        self.totals.ghosts.load(Relaxed) as u64 / Ghosts::BYTES_EACH as u64
    }

    pub fn data_bytes(&self) -> u64 {
        self.totals.data.load(Relaxed) as u64
    }

    /// The share of the tier that entries take, with their headers and padding.
    pub fn fullness(&self) -> f64 {
        self.totals.spans.load(Relaxed) as f64 / self.geometry.size as f64
    }

    /// The space that the average block takes.
    pub fn usual_span(&self) -> f64 {
        // One imagined block of typical size stands in for an empty tier's.
        (self.totals.spans.load(Relaxed) + 4096) as f64 / (self.blocks() + 1) as f64
    }

    /// How many blocks like those now cached would fill the tier.
    pub fn blocks_when_full(&self) -> f64 {
        self.geometry.size as f64 / self.usual_span()
    }

    pub fn live(&self, zone: usize) -> u32 {
        self.zones[zone].live.load(Relaxed) as u32
    }

    /// The bytes of freed blocks that a restart may find in a zone.
    pub fn freed(&self, zone: usize) -> u32 {
        self.zones[zone].freed.load(Relaxed)
    }

    pub fn note_freed(&self, place: Place) {
        if place != Place::NOWHERE {
            let freed = &self.zones[self.geometry.zone_at(place.offset())].freed;
            let span = self.geometry.span(place.len());
            _ = freed.fetch_update(Relaxed, Relaxed, |freed| Some(freed.saturating_add(span)));
        }
    }

    pub fn clear_freed(&self, zone: usize) {
        self.zones[zone].freed.store(0, Relaxed);
    }

    pub fn memory(&self) -> u64 {
        let grown = self.totals.tables.load(Relaxed) + self.totals.ghosts.load(Relaxed);
        grown as u64 + (size_of_val(&*self.shards) + size_of_val(&*self.zones)) as u64
    }

    fn shard(&self, hash: Hash) -> MutexGuard<'_, Contents> {
        self.shards[((hash.shard() as u64 * self.shards.len() as u64) >> 24) as usize].0.lock()
    }

    fn resizing<T>(&self, table: &mut Table, change: impl FnOnce(&mut Table) -> T) -> T {
        let (before, result) = (table.memory(), change(table));
        note_growth(&self.totals.tables, before, table.memory());
        result
    }

    fn fit(&self, ghosts: &mut Ghosts) {
        let before = ghosts.memory();
        ghosts.fit(self.ghost_bytes.load(Relaxed) as usize);
        note_growth(&self.totals.ghosts, before, ghosts.memory());
    }

    fn account(&self, place: Place, sign: i32) {
        if place != Place::NOWHERE {
            let span = sign * self.geometry.span(place.len()) as i32;
            self.zones[self.geometry.zone_at(place.offset())].live.fetch_add(span, Relaxed);
            self.totals.spans.fetch_add(span.into(), Relaxed);
            self.totals.data.fetch_add(i64::from(sign) * place.len() as i64, Relaxed);
            self.totals.blocks.fetch_add(sign.into(), Relaxed);
        }
    }
}

fn note_growth(total: &AtomicI64, before: usize, after: usize) {
    if after != before {
        total.fetch_add(after as i64 - before as i64, Relaxed);
    }
}
