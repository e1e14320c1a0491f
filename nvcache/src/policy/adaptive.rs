//! The default admission policy: a block gets in if its forecast value is more than the price of a
//! write. The price rises as the medium's budget runs low.
//!
//! The blocks of a scan are never read again, and those of too long a loop no sooner than the
//! blocks that they would displace, so neither has any value.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::budget::{Budget, Funds, LEAST_PRICE};
use super::forecast::Forecast;
use super::{Verdict, Waiting};
use crate::counters::{Event, Published};
use crate::medium::Medium;
use crate::settings::Settings;
use crate::store::heat::{Class, Heat};
use crate::store::outlook::Outlook;
use crate::store::{Hash, Store};

/// The forecast is revised after this part of a lap, but within this range of uses.
const REVISION: (f32, u64, u64) = (0.125, 128, 1 << 14);

/// A block that nobody has read must have at least this value. Writing says little about reading.
const UNREAD: f32 = 0.25;

/// Where the OS cache answers the reads, one in so many may cause a cached block to be replaced.
const CALM: f64 = 64.0;

/// The terms on which every thread judges.
#[derive(Default)]
pub(super) struct Adaptive {
    /// What may be spent until the next review: blocks on Optane, and bytes on an SSD.
    purse: Published,
    /// Whether blocks that cost no other its place need not be worth their price.
    plenty: AtomicBool,
    /// Whether few enough cached blocks are being freed to copy those that the OS cache holds.
    calm: AtomicBool,
}

/// What the terms are worked out from.
pub(super) struct Learning {
    pub forecast: Forecast,
    budget: Budget,
    rent: f32,
    /// The uses at the last revision.
    revised: Option<u64>,
    /// How many more frees would still be calm, and the count of them that this was as of.
    unrest: (f64, f64),
}

impl Learning {
    pub fn new(settings: &Settings, store: &Store) -> Self {
        let (forecast, budget) = (Forecast::new(), Budget::new(settings, store));
        Self { forecast, budget, rent: 0.0, revised: None, unrest: (0.0, 0.0) }
    }

    pub fn publish(&mut self, terms: &Adaptive, store: &Store, waiting: Waiting, uses: u64) {
        let Funds { balance, price, plenty } = self.budget.review(store, waiting);
        terms.purse.set(balance as f32);
        terms.plenty.store(plenty, Relaxed);
        store.outlook.price.set(price);
        if store.device.medium == Medium::Ssd {
            terms.calm.store(self.is_calm(store, uses), Relaxed);
        }

        let since = self.revised.map_or(u64::MAX, |then| uses - then);
        if since >= REVISION.2 || since >= REVISION.1 && self.forecast.staleness() >= REVISION.0 {
            self.revised = Some(uses);
            self.rent += (rent(store) - self.rent) / 4.0;
            store.index.plan_ghosts();
            self.forecast.revise(store, price, self.rent);
        }
    }

    fn is_calm(&mut self, store: &Store, uses: u64) -> bool {
        let counters = &store.counters;
        let frees = counters.total(Event::Invalidation) as f64;
        let uses = uses + counters.total(Event::Unsampled);
        let excess = frees - counters.lookups() as f64 - uses as f64 / CALM;
        let (allowance, then) = self.unrest;
        self.unrest = ((allowance - (excess - then)).clamp(-1024.0, 64.0), excess);
        self.unrest.0 >= 0.0
    }
}

/// What a place earns in a lap, under the blocks that are next in line for eviction. The margin
/// keeps like from replacing like.
fn rent(store: &Store) -> f32 {
    let rate = |percent| Outlook::rate_at(store.percentile(percent));
    match store.device.medium {
        _ if store.has_room() => 0.0,
        // An SSD frees a quarter of a zone at once, so this is the mean of the coldest quarter.
        Medium::Ssd => 1.25 * [3, 8, 20].map(rate).iter().sum::<f32>() / 3.0,
        Medium::Optane => 1.5 * rate(5),
        Medium::Memory => 1.25 * rate(5),
    }
}

impl Adaptive {
    /// Judges a block that has just missed.
    pub fn read(&self, store: &Store, hash: Hash, len: usize) -> Verdict {
        let past = store.index.recall(hash, true);
        store.counters.add(Event::RepeatedMiss, past.is_some().into());
        let first = || Heat::new(Class::FIRST_READ, store.now());
        let heat = past.map_or_else(first, |heat| store.heat_after_read(heat));
        let is_free = store.has_room().then_some(self.plenty.load(Relaxed));
        // A block that displaces another from an SSD has cleaning move up to three more.
        let writes = if store.device.medium == Medium::Ssd { 3.0 } else { 1.0 };
        self.judge(store, (hash, heat), len, is_free, writes * LEAST_PRICE)
    }

    /// Judges a block that has just been written, in place of one that had the heat `old` and was
    /// or was not cached.
    pub fn write(
        &self,
        store: &Store,
        hash: Hash,
        len: usize,
        old: Option<(Heat, bool)>,
    ) -> Verdict {
        let class = Class::written(old.map(|(heat, cached)| (heat.class, cached)));
        let least = if old.is_some_and(|(_, cached)| cached) { LEAST_PRICE } else { UNREAD };
        self.judge(store, (hash, Heat::new(class, store.now())), len, None, least)
    }

    pub fn has_plenty(&self) -> bool {
        self.plenty.load(Relaxed)
    }

    pub fn is_calm(&self) -> bool {
        self.calm.load(Relaxed)
    }

    /// `is_free` is there if the block would take an empty place, and says whether the budget has
    /// plenty for that. Any other block needs a value of `least`, even where writes cost nothing.
    fn judge(
        &self,
        store: &Store,
        (hash, heat): (Hash, Heat),
        len: usize,
        is_free: Option<bool>,
        least: f32,
    ) -> Verdict {
        let value = store.outlook.value(heat.class, 0);
        let verdict = if is_free.is_none() && value < least {
            Err(Event::DroppedPolicy)
        } else if (is_free == Some(true) || value >= store.price(len)) && self.spend(store, len) {
            Ok(heat)
        } else {
            Err(Event::DroppedBudget)
        };
        verdict.inspect_err(|_| store.index.remember(hash, heat, store.now()))
    }

    fn spend(&self, store: &Store, len: usize) -> bool {
        match store.device.medium {
            Medium::Memory => true,
            Medium::Optane => self.purse.take(Budget::blocks_charged(store) as f32),
            Medium::Ssd => self.purse.take(store.geometry.span(len) as f32),
        }
    }
}
