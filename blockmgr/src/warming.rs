//! Deciding whether to read blocks ahead just for the tier to have them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use nvcache::{Cache, Medium};

/// How many reads of the file pass between two looks at the tier's statistics.
const READS_BETWEEN_LOOKS: u64 = 64;

/// Whether blocks that nobody has asked for yet should go to the tier.
#[derive(Default)]
pub(crate) struct Warming {
    reads: AtomicU64,
    /// The offers that the tier had found no room for, at the last look.
    refused: AtomicU64,
    wanted: AtomicBool,
}

impl Warming {
    pub fn is_wanted(&self) -> bool {
        self.wanted.load(Relaxed)
    }

    /// They should while the tier has room for the whole file, and writing to it costs nothing.
    pub fn note_read(&self, tier: &Cache, file_size: u64) {
        let reads = self.reads.fetch_add(1, Relaxed) + 1;
        // Looking takes time in proportion to the tier's size, so it is done ever more rarely.
        if reads.is_multiple_of(READS_BETWEEN_LOOKS * (reads.isqrt() / 16 + 1).next_power_of_two())
        {
            let stats = tier.stats();
            let is_full = self.refused.swap(stats.dropped_full, Relaxed) < stats.dropped_full;
            let takes_all = stats.dropped_budget + stats.evictions == 0 && !is_full;
            let has_room = file_size.max(stats.used_bytes) < stats.size_bytes / 10 * 9;
            let is_ready = stats.medium == Some(Medium::Memory) && stats.zones_to_restore == 0;
            self.wanted.store(takes_all && has_room && is_ready, Relaxed);
        }
    }
}
