//! The published design's two mechanisms: the overhead bypass and LFRU eviction.

use crate::counters::Event;
use crate::store::Store;
use crate::store::heat::Heat;

/// How full the tier must be for a sweep.
const FULL: f64 = 0.95;

/// The inserts and removals that would take their share of all lookups to `limit`. It is negative
/// when the share exceeds the limit. Nothing here decays.
pub(super) fn allowance(store: &Store, limit: f64) -> f64 {
    let counters = &store.counters;
    let spent = counters.total(Event::Insert) + counters.removals();
    limit * counters.lookups().max(1) as f64 - spent as f64
}

/// Evicts, of the blocks unused for `idle_ticks`, those with the fewest hits.
pub(super) fn sweep(store: &Store, idle_ticks: u32, overhead_limit: Option<f64>) {
    let mut allowance = overhead_limit.map_or(f64::INFINITY, |limit| allowance(store, limit));
    // Odd sizes can fill a tier before its entries add up to the mark.
    let full = store.take_refusal() || store.index.fullness() >= FULL;
    if !full || allowance < 0.0 {
        return;
    }
    let idle = |heat: Heat| store.age(heat) >= idle_ticks;
    let mut fewest = None;
    store.index.for_each(|slot| {
        if idle(slot.heat) && fewest.is_none_or(|hits| slot.heat.hits < hits) {
            fewest = Some(slot.heat.hits);
        }
    });
    let Some(fewest) = fewest else { return };
    let evicted = store.index.remove_all(|slot| {
        let evict = allowance >= 0.0 && slot.heat.hits == fewest && idle(slot.heat);
        allowance -= f64::from(evict);
        evict
    });
    store.counters.add(Event::Eviction, evicted);
}
