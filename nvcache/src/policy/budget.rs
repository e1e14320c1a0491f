//! How much a medium may be written, and the price of a write that follows from what is left.
//!
//! A budget is charged with what the medium has really taken, moves included, so a write that
//! fails or is cancelled costs nothing.

use std::collections::VecDeque;

use super::Waiting;
use crate::counters::Event;
use crate::medium::Medium;
use crate::settings::{Clock, Settings};
use crate::store::Store;

/// The hits that a write must earn where there is no budget, or plenty.
pub(super) const LEAST_PRICE: f32 = 0.05;

pub(super) struct Funds {
    /// What may be spent now.
    pub balance: f64,
    /// The hits that writing a block of the usual size must earn.
    pub price: f32,
    /// Whether to fill empty space with any block that is read.
    pub plenty: bool,
}

pub(super) enum Budget {
    Unlimited,
    Share(Share),
    Daily(Daily),
}

impl Budget {
    pub fn new(settings: &Settings, store: &Store) -> Self {
        match store.device.medium {
            Medium::Memory => Self::Unlimited,
            Medium::Optane => Self::Share(Share::new(settings.overhead_limit)),
            Medium::Ssd => {
                Self::Daily(Daily::new(bytes_per_day(settings, store), settings.clock.clone()))
            }
        }
    }

    pub fn review(&mut self, store: &Store, waiting: Waiting) -> Funds {
        match self {
            Self::Unlimited => Funds { balance: 0.0, price: LEAST_PRICE, plenty: true },
            Self::Share(share) => share.review(store, waiting.blocks),
            Self::Daily(daily) => daily.review(store, waiting.bytes),
        }
    }

    /// What Optane is charged for a block. As in the published design, one that removes no other
    /// costs half.
    pub fn blocks_charged(store: &Store) -> f64 {
        if store.has_room() { 0.5 } else { 1.0 }
    }
}

/// An SSD's budget. Endurance is the drive's, and one drive write a day is a common rating.
pub(super) fn bytes_per_day(settings: &Settings, store: &Store) -> u64 {
    settings.bytes_per_day.or(store.device.drive_size).unwrap_or(3 * settings.size)
}

/// The price when a share `left` remains of some reserve: `most` with none, and [`LEAST_PRICE`]
/// with all.
fn price(left: f64, most: f32) -> f32 {
    most * (LEAST_PRICE / most).powf(left.clamp(0.0, 1.0) as f32)
}

/// Optane's budget: a bucket that lookups fill. Savings beyond its depth are lost, so a quiet spell
/// cannot pay for a long burst.
pub(super) struct Share {
    /// The blocks that a lookup earns.
    income: f64,
    balance: f64,
    /// Filling is cheap so that it is quick. Part of that is a loan, repaid once the tier is full.
    loan: f64,
    /// The lookups and the writes that have been accounted for.
    seen: (u64, u64),
}

impl Share {
    /// The overhead ratio counts a replacement twice. Chosen blocks earn more hits than any that
    /// come, so fewer than four fifths as many are written.
    fn new(overhead_limit: f64) -> Self {
        Self { income: 0.39 * overhead_limit, balance: 0.0, loan: 0.0, seen: (0, 0) }
    }

    fn review(&mut self, store: &Store, waiting: u64) -> Funds {
        let (counters, blocks) = (&store.counters, store.index.blocks_when_full());
        let seen =
            (counters.lookups(), counters.total(Event::Insert) + counters.total(Event::Move));
        let (lookups, writes) = (seen.0 - self.seen.0, (seen.1 - self.seen.1) as f64);
        self.seen = seen;

        let mut income = if lookups > 0 { lookups as f64 * self.income } else { 0.0 };
        if store.has_room() {
            self.loan = (self.loan + writes / 10.0).min(blocks / 10.0);
        } else {
            let repaid = self.loan.min(income / 10.0);
            (self.loan, income) = (self.loan - repaid, income - repaid);
        }
        let charge = Budget::blocks_charged(store);
        let reserve = (blocks / 10.0).clamp(16.0, 8192.0) * charge;
        self.balance = (self.balance - writes * charge + income).min(3.5 * reserve);
        let balance = self.balance - waiting as f64 * charge;
        Funds { balance, price: price(balance / reserve, 8.0), plenty: balance >= 0.75 * reserve }
    }
}

/// The parts that a day is counted in.
const PERIODS: usize = 96;
const PERIOD_SECONDS: u64 = 86_400 / PERIODS as u64;

/// An SSD's budget. No 24 hours get more than a day's bytes, and every part of the next 24 is sure
/// of a third of its share, so a burst cannot leave the tier to decay.
pub(super) struct Daily {
    bytes: f64,
    clock: Clock,
    /// What was written in each of the last periods, and last in the present one.
    spent: VecDeque<f64>,
    /// What may be written in the present one.
    allowed: f64,
    /// What may be written in each period from now on, without ever having to slow down.
    steady: f64,
    /// What has lately been written beyond the steady rate. It sets the price early, so that only
    /// valuable blocks are written in bursts.
    excess: f64,
    /// The seconds and the bytes that have been accounted for.
    seen: (u64, u64),
}

impl Daily {
    fn new(bytes: u64, clock: Clock) -> Self {
        let (spent, seen) = (vec![0.0; PERIODS + 1].into(), (clock().as_secs(), 0));
        let (allowed, steady, excess) = Default::default();
        let mut daily = Self { bytes: bytes as f64, clock, spent, allowed, steady, excess, seen };
        daily.plan();
        daily
    }

    fn plan(&mut self) {
        let assured = self.bytes / 3.0 / PERIODS as f64;
        // The day that ends `ahead` periods from now has what is left of the past, and the future.
        let (mut past, mut most) = (0.0, self.bytes / 3.0);
        self.steady = self.bytes / (PERIODS + 1) as f64;
        for ahead in (0..PERIODS).rev() {
            past += self.spent[ahead];
            most = most.max(past + assured * ahead as f64);
            self.steady =
                self.steady.min((self.bytes * 0.97 - past) / (ahead + 1) as f64).max(assured);
        }
        self.allowed = self.bytes - most;
    }

    fn review(&mut self, store: &Store, waiting: u64) -> Funds {
        let lost = store.counters.total(Event::ByteLost);
        let written = store.counters.total(Event::ByteWritten).saturating_sub(lost);
        let now = (self.clock)().as_secs().max(self.seen.0);
        let (then, new) = (self.seen.0, written as f64 - self.seen.1 as f64);
        self.seen = (now, written);
        self.spent[PERIODS] += new;
        let periods = now / PERIOD_SECONDS - then / PERIOD_SECONDS;
        if periods > 0 {
            let periods = periods.min(PERIODS as u64 + 1) as usize;
            self.spent.drain(..periods);
            self.spent.resize(PERIODS + 1, 0.0);
            self.plan();
        }

        let (slack, reserve) = (self.bytes * 0.6, self.bytes / 32.0);
        let steady = (now - then) as f64 * self.steady / PERIOD_SECONDS as f64;
        // The first filling is a burst that any block may be part of.
        let new = if store.has_filled() { new } else { 0.0 };
        self.excess = ((self.excess + new).min(slack) - steady).max(0.0);
        // A cleaning is charged only after it has moved its blocks.
        let moves = f64::from(store.geometry.zone_size).min(self.bytes / 32.0);
        let balance = self.allowed - self.spent[PERIODS] - waiting as f64 - moves;
        let price =
            price(1.0 - (self.excess / slack).powi(3), 64.0).max(price(balance / reserve, 64.0));
        let price = if balance > 0.0 { price } else { 1e3 };
        Funds { balance, price, plenty: price <= 2.0 * LEAST_PRICE }
    }
}
