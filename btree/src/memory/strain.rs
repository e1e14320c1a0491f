//! Making a cache smaller while the heap's holes are too small for its pages.
//!
//! A cache that turns from writes to reads frees small versions all over the heap, and then asks for
//! pages. The heap would grow by all of those, although the budget holds. So when it grows for that
//! reason, each cache does without some of its budget, until the holes have joined up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::budget::{Budget, Gauge};
use super::heap;

/// A smaller cache wastes less than the fixed part of the memory limit allows for.
const LEAST_CACHE: u64 = 32 << 20;

/// A cache gives up so many times what the heap has grown by, since most of what it evicts is small.
const SEVERITY: u64 = 8;

/// So much room shows that the holes have joined up. Looking for more would keep the heap locked.
const PLENTY: u64 = 64 << 20;

/// Looking for room is slow, so of the passes of eviction only one in so many does.
const PASSES: u64 = 64;

/// One cache's part in this.
pub(super) struct Strain {
    allowance: u64,
    /// The heap's wasteful growth, as far as it has been heeded.
    heeded: AtomicU64,
    calls: AtomicU64,
}

impl Strain {
    pub fn new(limit: u64) -> Self {
        let allowance = limit.saturating_add(limit / 8).min(1 << 48);
        heap::allow(allowance.cast_signed());
        Self { allowance, heeded: heap::wasteful_growth().into(), calls: 0.into() }
    }

    /// `resident` gives what counts against the budget, with what is withheld already.
    #[inline]
    pub fn heed(&self, budget: &Budget, resident: impl FnOnce() -> u64) {
        let growth = heap::wasteful_growth();
        if growth != self.heeded.load(Relaxed) {
            let new = growth.saturating_sub(self.heeded.fetch_max(growth, Relaxed));
            withhold(budget, resident(), new);
        }
    }

    /// Whether a pass of eviction should call [`Strain::relax`]. A read-only cache has no other caller.
    pub fn is_due(&self, budget: &Budget) -> bool {
        budget.get(Gauge::Withheld) > 0 && self.calls.fetch_add(1, Relaxed).is_multiple_of(PASSES)
    }

    /// Takes back a step of the budget, if the heap has room for twice that and the cache's free space.
    pub fn relax(&self, budget: &Budget, resident: impl FnOnce() -> u64) {
        let (withheld, step) = (budget.get(Gauge::Withheld), budget.limit / 32);
        if withheld > 0 {
            let wanted = (budget.low().saturating_sub(resident()) + 2 * step).min(PLENTY);
            if heap::has_room_for_pages(wanted) {
                budget.set(Gauge::Withheld, withheld.saturating_sub(step.min(PLENTY / 2)));
            }
        }
    }
}

impl Drop for Strain {
    fn drop(&mut self) {
        heap::allow(-self.allowance.cast_signed());
    }
}

/// Withholds the cache's free space and more, for so much `growth`, but never over half of all.
#[cold]
fn withhold(budget: &Budget, resident: u64, growth: u64) {
    if growth > 0 && budget.limit >= LEAST_CACHE {
        let more = budget.low().saturating_sub(resident).saturating_add(SEVERITY * growth);
        let withheld = budget.get(Gauge::Withheld).saturating_add(more);
        budget.set(Gauge::Withheld, withheld.min(budget.limit / 2));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_takes_a_caches_free_space_and_then_up_to_half_of_it() {
        let [small, large] = [16 << 20, 320 << 20].map(Budget::new);
        withhold(&small, 0, 2 << 20);
        withhold(&large, large.low() - (50 << 20), 2 << 20);
        assert_eq!([&small, &large].map(|it| it.get(Gauge::Withheld)), [0, 66 << 20]);
        withhold(&large, large.low(), 40 << 20);
        assert_eq!(large.get(Gauge::Withheld), 160 << 20);
    }
}
