//! Whether the tier would take blocks that nobody has asked for yet.
//!
//! It would while writing to it costs little and pushes nothing out: it is in memory, or on an SSD
//! with plenty of budget, has room, has never had to evict, and has not lately refused an offer.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::counters::Event;
use crate::medium::Medium;
use crate::policy::Policy;
use crate::store::Store;

/// Adding up the counters reads a cache line of every thread, so an answer stands for this long.
const OFFERS_BETWEEN_LOOKS: u64 = 64;

/// The answer of [`Cache::admit_and_ask`](crate::Cache::admit_and_ask).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Demand {
    /// Offer only the blocks that are read anyway.
    Enough,
    /// Blocks that are read ahead are welcome too.
    More {
        /// The tier would keep the whole of a store that has fewer bytes than this.
        capacity: u64,
    },
}

/// Keeps the answer for one store.
#[derive(Default)]
pub(crate) struct Appetite {
    /// The offers that had found no room or budget, at the last look.
    refused: AtomicU64,
    wants_more: AtomicBool,
}

impl Appetite {
    pub fn after_offer(&self, store: &Store, policy: &Policy) -> Demand {
        let is_cheap = match store.device.medium {
            Medium::Memory => true,
            Medium::Ssd => policy.has_plenty(),
            Medium::Optane => false,
        };
        if !is_cheap || !store.health.may_write() {
            return Demand::Enough;
        }
        let capacity = store.geometry.size / 10 * 9;
        if store.counters.count_and_sample(Event::Inquiry, OFFERS_BETWEEN_LOOKS) {
            let total = |event| store.counters.total(event);
            let refused = total(Event::DroppedFull) + total(Event::DroppedBudget);
            let is_full = self.refused.swap(refused, Relaxed) < refused;
            let takes_all = total(Event::Eviction) == 0 && !is_full;
            let has_room = store.index.data_bytes() < capacity;
            self.wants_more.store(takes_all && has_room && store.zones_to_restore() == 0, Relaxed);
        }
        if self.wants_more.load(Relaxed) { Demand::More { capacity } } else { Demand::Enough }
    }
}
