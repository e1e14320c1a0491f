//! What a tier reports about itself.

use crate::counters::Event;
use crate::health::Condition;
use crate::medium::Medium;
use crate::store::Store;

/// Counters since the tier was opened, and gauges. They cover everyone who shares the tier.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// The medium in use. `None` only in the default value, which stands for no tier.
    pub medium: Option<Medium>,
    /// The medium that was detected, before any override.
    pub detected_medium: Option<Medium>,
    /// Whether the tier is in use, or why not.
    pub condition: Condition,
    /// An SSD's write budget under [`Admission::Adaptive`](crate::Admission::Adaptive).
    pub bytes_per_day: Option<u64>,
    /// Whether that budget has lately been what limits hits.
    pub budget_limited: bool,

    /// Blocks asked for. One that the OS cache has answered counts only if the tier lacks it.
    pub lookups: u64,
    /// Lookups answered, from the medium or from DRAM.
    pub hits: u64,
    /// Blocks admitted and written.
    pub inserts: u64,
    /// Blocks evicted or invalidated.
    pub removals: u64,
    /// The removals that made room for other blocks.
    pub evictions: u64,
    /// Bytes written to the medium, with headers and moves.
    pub bytes_written: u64,
    /// Times that a zone was cleaned.
    pub cleanings: u64,
    /// Blocks that cleaning wrote again.
    pub blocks_moved: u64,
    /// Bytes that cleaning wrote again.
    pub bytes_moved: u64,
    /// Waits for a range to become durable. Only a look-aside cache has any.
    pub flushes: u64,

    /// The tier's size, rounded down to 4 KiB.
    pub size_bytes: u64,
    /// Bytes of block data on the medium, without headers and padding.
    pub used_bytes: u64,
    /// Blocks on the medium.
    pub blocks: u64,
    /// The length of the largest block that this tier caches.
    pub max_block_bytes: u64,
    /// DRAM taken by the index and the history of recent misses.
    pub index_bytes: u64,
    /// DRAM taken by blocks that wait for the writer.
    pub backlog_bytes: u64,

    /// Blocks found on the medium after opening.
    pub blocks_restored: u64,
    /// Zones not yet searched for blocks to restore.
    pub zones_to_restore: u64,
    /// Blocks that failed their check. Each was a miss.
    pub damaged: u64,
    /// Reads, writes and flushes that the medium failed.
    pub io_errors: u64,
    /// Lookups that gave up waiting for the medium. Each was a miss.
    pub timeouts: u64,
    /// Times that the tier has gone round its medium, for being slow or failing.
    pub outages: u64,
    /// Zones that are left unused because they have a media error.
    pub zones_retired: u64,

    /// Offers dropped because the data fits the OS cache.
    pub dropped_small: u64,
    /// Offers dropped because the policy does not expect them to be read.
    pub dropped_policy: u64,
    /// Offers dropped to stay within the write budget.
    pub dropped_budget: u64,
    /// Offers dropped because the backlog was full: the medium is too slow.
    pub dropped_busy: u64,
    /// Offers dropped because nothing could be evicted.
    pub dropped_full: u64,
    /// Offers dropped because they were empty or too large.
    pub dropped_size: u64,
    /// Offers dropped because the medium failed.
    pub dropped_error: u64,
    /// Offers dropped while the tier was going round its medium.
    pub dropped_sick: u64,

    /// The hits that the DRAM level, or a look-aside cache's write cache, answered.
    pub dram_hits: u64,
    /// Bytes held by the DRAM level or the write cache.
    pub dram_used_bytes: u64,
    /// Blocks copied from the medium to the DRAM level.
    pub promotions: u64,
    /// Blocks pushed out of the DRAM level or the write cache.
    pub demotions: u64,
    /// Values that a look-aside cache kept in its write cache instead of writing them.
    pub writes_absorbed: u64,
}

impl Stats {
    /// Hits as a fraction of lookups, or zero before the first.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.lookups.max(1) as f64
    }

    /// Everything that the store knows. Its owner adds what it holds in DRAM.
    pub(crate) fn of(store: &Store) -> Self {
        let total = |event| store.counters.total(event);
        let dram_hits = total(Event::DramHit);
        let hits = total(Event::TierHit) + dram_hits;
        let evictions = total(Event::Eviction);
        Self {
            medium: Some(store.device.medium),
            detected_medium: Some(store.device.detected),
            condition: store.health.condition(),
            bytes_per_day: None,
            budget_limited: false,
            lookups: store.counters.lookups() + total(Event::Lack),
            hits,
            inserts: total(Event::Insert),
            removals: store.counters.removals(),
            evictions,
            bytes_written: total(Event::ByteWritten).saturating_sub(total(Event::ByteLost)),
            cleanings: total(Event::Cleaning),
            blocks_moved: total(Event::Move),
            bytes_moved: total(Event::ByteMoved),
            flushes: total(Event::Flush),
            size_bytes: store.geometry.size,
            used_bytes: store.index.data_bytes(),
            blocks: store.index.blocks(),
            max_block_bytes: store.geometry.max_block() as u64,
            index_bytes: store.index.memory(),
            backlog_bytes: 0,
            blocks_restored: total(Event::Restoration),
            zones_to_restore: store.zones_to_restore() as u64,
            damaged: total(Event::Damage),
            io_errors: total(Event::IoError),
            timeouts: total(Event::Timeout),
            outages: total(Event::Outage),
            zones_retired: total(Event::Retirement),
            dropped_sick: total(Event::DroppedSick),
            dropped_small: total(Event::DroppedSmall),
            dropped_policy: total(Event::DroppedPolicy),
            dropped_budget: total(Event::DroppedBudget),
            dropped_busy: total(Event::DroppedBusy),
            dropped_full: total(Event::DroppedFull),
            dropped_size: total(Event::DroppedSize),
            dropped_error: total(Event::DroppedError),
            dram_hits,
            dram_used_bytes: 0,
            promotions: total(Event::Promotion),
            demotions: total(Event::Demotion),
            writes_absorbed: total(Event::WriteAbsorbed),
        }
    }
}
