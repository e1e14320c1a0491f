//! The cache's one budget. Whatever is linked into a tree holds a [`Charge`] against it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// What the allocator adds to each allocation, on average.
pub(crate) const ALLOCATION_OVERHEAD: usize = 16;

/// What a charge is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Gauge {
    /// Leaves and their bases, which can be dropped.
    Clean,
    /// Excerpts of bases, likewise.
    Excerpts,
    /// Inner pages.
    Inner,
    /// Overlays, which must be reconciled, and tombstones, which must be swept.
    Dirty,
    /// The part of [`Gauge::Clean`] that is leaves with an overlay, and so cannot be dropped.
    DirtyLeaves,
    /// Pages of spills that scans keep for their next leaves. Nothing can evict those, so they have
    /// a limit of their own.
    HeldByScans,
    /// What the tree's user keeps beside it, and has the cache make room for.
    Lent,
    /// What the cache does without, because the heap's holes are too small to use.
    Withheld,
    /// What a cursor has copied for itself, outside the budget.
    Uncounted,
    /// Not memory: the disk space that reconciliations under way may take.
    Disk,
    /// Not memory: the blocks of leaves that must be reconciled, since no spill takes a large value.
    LargeValues,
}

pub(crate) struct Budget {
    pub limit: u64,
    gauges: [CachePadded<AtomicU64>; 11],
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self { limit, gauges: Default::default() }
    }

    #[inline]
    pub fn get(&self, gauge: Gauge) -> u64 {
        self.gauges[gauge as usize].load(Relaxed)
    }

    pub fn charge(self: &Arc<Self>, gauge: Gauge, bytes: usize) -> Charge {
        let charge = Charge { budget: self.clone(), gauge, bytes: AtomicU64::new(0) };
        charge.add(bytes);
        charge
    }

    /// Sets a gauge that has no charges.
    pub fn set(&self, gauge: Gauge, bytes: u64) {
        self.gauges[gauge as usize].store(bytes, Relaxed);
    }

    /// Eviction starts above this.
    pub fn high(&self) -> u64 {
        self.limit - self.limit / 16
    }

    /// Eviction stops below this. The gap is small, so that no reader pays for a long pass.
    pub fn low(&self) -> u64 {
        self.high() - (self.limit / 128).clamp(32 << 10, 256 << 10).min(self.limit / 4)
    }

    /// Background reconciliation starts above this much of [`Gauge::Dirty`].
    #[inline]
    pub fn dirty_trigger(&self) -> u64 {
        self.left_for_overlays(27).clamp(self.limit / 4, self.limit / 2)
    }

    /// Writers must help above this much.
    #[inline]
    pub fn dirty_limit(&self) -> u64 {
        self.left_for_overlays(29).clamp(self.limit / 16 * 5, self.limit / 8 * 5)
    }

    /// What is left of so many 32nds, after the nodes that every write needs. With more in
    /// overlays, eviction would search the whole cache for the little that it can drop.
    #[inline]
    fn left_for_overlays(&self, share: u64) -> u64 {
        let needed = [Gauge::Inner, Gauge::DirtyLeaves, Gauge::Lent, Gauge::Withheld];
        let needed = needed.map(|gauge| self.get(gauge)).iter().sum();
        (self.limit / 32 * share).saturating_sub(needed)
    }

    /// Threads wait for the epoch to advance above this many retired bytes.
    pub fn retired_limit(&self) -> u64 {
        self.limit / 16 + (1 << 20)
    }
}

/// Bytes counted against the budget until they are released or dropped.
pub(crate) struct Charge {
    budget: Arc<Budget>,
    gauge: Gauge,
    bytes: AtomicU64,
}

impl Charge {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn is_for(&self, gauge: Gauge) -> bool {
        self.gauge == gauge
    }

    /// Another charge against the same budget.
    pub fn beside(&self, gauge: Gauge, bytes: usize) -> Self {
        self.budget.charge(gauge, bytes)
    }

    /// The gauge that its budget has for something else.
    pub fn other(&self, gauge: Gauge) -> &AtomicU64 {
        &self.budget.gauges[gauge as usize]
    }

    /// All that is charged to its gauge.
    pub fn total(&self) -> u64 {
        self.budget.get(self.gauge)
    }

    /// Whether its gauge takes so little of the cache that saving time matters more than space.
    pub fn is_plentiful(&self) -> bool {
        self.total() < self.budget.limit / 8
    }

    pub fn add(&self, bytes: usize) {
        self.budget.gauges[self.gauge as usize].fetch_add(bytes as u64, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// Ends the charge at unlinking, so that what an idle scan still holds stalls no writer.
    pub fn release(&self) -> u64 {
        let bytes = self.bytes.swap(0, Relaxed);
        if bytes > 0 {
            self.budget.gauges[self.gauge as usize].fetch_sub(bytes, Relaxed);
        }
        bytes
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.release();
    }
}
