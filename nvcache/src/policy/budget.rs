//! How much a medium may be written: a bucket that use or time fills, and writes drain.
//!
//! The bucket's depth is the sliding window: savings beyond it are lost, so a quiet spell cannot
//! pay for a long burst. What cleaning moves is charged afterwards, and can leave a debt.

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
    balance: f64,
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
        let (income, balance, earned) = match store.device.medium {
            Medium::Memory => return None,
            Medium::Optane => (Income::PerLookup(settings.overhead_limit), 0.0, 0.0),
            Medium::Ssd => {
                let bytes = settings.bytes_per_day.unwrap_or(3 * settings.size) as f64;
                let now = (settings.clock)().as_secs_f64();
                (Income::BytesPerDay(bytes, settings.clock.clone()), bytes, now)
            }
        };
        Some(Self { income, balance, earned, moved: 0 })
    }

    /// Brings the bucket up to date and says how full it is. One is full, and below zero is debt.
    pub fn fullness(&mut self, store: &Store) -> f64 {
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
        if earned > self.earned {
            self.balance = (self.balance + (earned - self.earned) * rate).min(depth);
        }
        self.balance -= (moved - self.moved) as f64 * price;
        (self.earned, self.moved) = (earned, moved);
        self.balance / depth
    }

    /// Pays for writing a block, if there is enough.
    pub fn spend(&mut self, store: &Store, len: usize) -> bool {
        let price = match self.income {
            Income::PerLookup(_) if store.has_room() => 1.0,
            Income::PerLookup(_) => REPLACEMENT,
            Income::BytesPerDay(..) => store.geometry.span(len).into(),
        };
        let enough = self.balance >= price;
        if enough {
            self.balance -= price;
        }
        enough
    }
}
