//! How much a medium may be written: a bucket that use or time fills, and writes drain.
//!
//! The bucket's depth is the sliding window: savings beyond it are lost, so a quiet spell cannot
//! pay for a long burst. What cleaning moves is charged afterwards, and can leave a debt.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::counters::Event;
use crate::medium::Medium;
use crate::settings::{Clock, Settings};
use crate::store::Store;

/// The published overhead ratio charges one for an insert and one for the removal that it causes.
/// Chosen blocks earn more hits, so they are charged more, and about a quarter fewer are written.
const REPLACEMENT: f64 = 2.75;

const SECONDS_A_DAY: f64 = 86_400.0;

pub(super) struct Budget {
    income: Income,
    /// What the next refill adds beside the income.
    savings: f64,
    /// The lookups or seconds that have been paid in.
    earned: f64,
    /// The blocks or bytes moved that have been charged.
    moved: u64,
}

enum Income {
    /// In units of the overhead ratio.
    PerLookup(f64),
    BytesPerDay(f64, Clock),
}

impl Budget {
    /// The medium's budget, if it needs one.
    pub fn new(settings: &Settings, store: &Store) -> Option<Self> {
        let (income, savings, earned) = match store.device.medium {
            Medium::Memory => return None,
            Medium::Optane => (Income::PerLookup(settings.overhead_limit), 0.0, 0.0),
            Medium::Ssd => {
                let bytes = settings.bytes_per_day.unwrap_or(3 * settings.size) as f64;
                let now = (settings.clock)().as_secs_f64();
                (Income::BytesPerDay(bytes, settings.clock.clone()), bytes, now)
            }
        };
        Some(Self { income, savings, earned, moved: 0 })
    }

    /// Brings the bucket up to date.
    pub fn refill(&mut self, purse: &Purse, store: &Store) {
        let counters = &store.counters;
        let (earned, rate, depth, moved, price) = match &self.income {
            Income::PerLookup(rate) => {
                let depth = (store.index.blocks_when_full() / 4.0).clamp(64.0, 65_536.0);
                (counters.lookups() as f64, *rate, depth, counters.total(Event::Move), REPLACEMENT)
            }
            Income::BytesPerDay(bytes, clock) => {
                let moved = counters.total(Event::ByteMoved);
                (clock().as_secs_f64(), bytes / SECONDS_A_DAY, bytes.max(1.0), moved, 1.0)
            }
        };
        let earnings = if earned > self.earned { (earned - self.earned) * rate } else { 0.0 };
        let income = earnings + std::mem::take(&mut self.savings);
        let charge = (moved - self.moved) as f64 * price;
        (self.earned, self.moved) = (earned, moved);
        purse.depth.store(depth.to_bits(), Relaxed);
        purse.change(|balance| Some((balance + income).min(depth) - charge));
    }
}

/// The bucket, which any thread may spend from. Both fields are the bits of an `f64`.
#[derive(Default)]
pub(super) struct Purse {
    balance: AtomicU64,
    depth: AtomicU64,
}

impl Purse {
    /// One is full, and below zero is debt.
    pub fn fullness(&self) -> f64 {
        f64::from_bits(self.balance.load(Relaxed)) / f64::from_bits(self.depth.load(Relaxed))
    }

    /// Pays for writing a block, if there is enough.
    pub fn spend(&self, store: &Store, len: usize) -> bool {
        let price = match store.device.medium {
            Medium::Ssd => store.geometry.span(len).into(),
            _ if store.has_room() => 1.0,
            _ => REPLACEMENT,
        };
        self.change(|balance| (balance >= price).then_some(balance - price))
    }

    fn change(&self, change: impl Fn(f64) -> Option<f64>) -> bool {
        let change = |bits| change(f64::from_bits(bits)).map(f64::to_bits);
        self.balance.fetch_update(Relaxed, Relaxed, change).is_ok()
    }
}
