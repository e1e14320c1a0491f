//! The default admission policy.
//!
//! A block that misses is one of three kinds, by its heat before this read and that of the blocks
//! next in line for eviction:
//!
//! - *proven*, if it was clearly hotter. It gets in.
//! - a *rival*, if it was about as hot, as every block of too long a loop is. Swapping it in would
//!   only lose hits, unless the hot set is moving.
//! - a *newcomer* otherwise, as every block of a scan is. It gets in while enough newcomers are read
//!   again. That is observed whether or not they got in, so learning it costs no writes.
//!
//! On a medium with a budget, the emptier the bucket, the hotter a block must have been.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::Verdict;
use super::budget::{Budget, Purse};
use crate::counters::Event;
use crate::medium::Medium;
use crate::settings::Settings;
use crate::store::heat::{HALF_LIFE, Heat, Level, Ranking, Tick};
use crate::store::{Hash, Pace, Store};

/// The coldest blocks, in percent, that count as next in line for eviction.
const NEXT_IN_LINE: usize = 5;

/// The share of newcomers that must be read again for the next ones to be worth a write.
const WORTHWHILE: f64 = 0.08;

/// The share at which the hot set is taken to be moving, so that old heat means little.
const SHIFTING: f64 = 0.3;

/// How full the bucket must be to spend it on blocks without a past.
const PLENTY: f64 = 0.75;

/// The heat that a block needs when the bucket is empty, and when it holds plenty.
const BAR: (Level, Level) = (3 * HALF_LIFE, -2 * HALF_LIFE);

/// The terms on which every thread judges.
pub(super) struct Adaptive {
    purse: Option<Purse>,
    /// The ticks in which there are as many uses as the tier holds blocks.
    lap: Level,
    /// The stamp of the blocks next in line.
    floor: AtomicU32,
    /// The bits of a moving average of the newcomers read again for each unproven block offered.
    promise: AtomicU64,
}

/// What the terms are worked out from.
pub(super) struct Learning {
    budget: Option<Budget>,
    /// When the floor was measured.
    measured: Option<Tick>,
    /// The vindications and the unproven blocks that the promise includes.
    seen: [u64; 2],
}

impl Learning {
    pub fn new(settings: &Settings, store: &Store) -> Self {
        Self { budget: Budget::new(settings, store), measured: None, seen: [0; 2] }
    }

    pub fn publish(&mut self, terms: &Adaptive, store: &Store) {
        if let (Some(budget), Some(purse)) = (&mut self.budget, &terms.purse) {
            budget.refill(purse, store);
        }
        let now = store.now();
        if !store.has_room() && self.measured.is_none_or(|then| now.wrapping_sub(then) >= 4) {
            let level = store.index.percentile(NEXT_IN_LINE, now);
            terms.floor.store(Heat::at(level, now).stamp.into(), Relaxed);
            self.measured = Some(now);
        }

        // Short enough that a scan is recognised before it has displaced much.
        let window = (store.index.blocks_when_full() / 16.0).max(32.0);
        let seen = [Event::Vindication, Event::Unproven].map(|event| store.counters.total(event));
        let [vindications, unproven] = [0, 1].map(|i| (seen[i] - self.seen[i]) as f64);
        self.seen = seen;
        let promise = terms.promise() * (-unproven / window).exp() + vindications / window;
        terms.promise.store(promise.min(1.0).to_bits(), Relaxed);
    }
}

impl Adaptive {
    pub fn new(store: &Store) -> Self {
        let purse = (store.device.medium != Medium::Memory).then(Purse::default);
        let lap = Pace::new(store.device.medium).lap;
        Self { purse, lap, floor: AtomicU32::new(0), promise: AtomicU64::new(0) }
    }

    /// Judges a block that has just missed.
    pub fn read(&self, store: &Store, hash: Hash, len: usize) -> Verdict {
        let now = store.now();
        let past = store.index.recall(hash);
        let level = past.map(|heat| heat.level(now));
        let floor = self.floor(store);
        let proven = level.filter(|&level| level > floor + self.lap / 2);
        let rival = level.is_some_and(|level| level > floor - 2 * self.lap);
        let soon = level.is_some_and(|level| level > -self.lap);
        if past.is_some_and(|heat| heat.newcomer) && (soon || proven.is_some()) {
            store.counters.count(Event::Vindication);
        }
        if proven.is_none() {
            store.counters.count(Event::Unproven);
        }

        let mut heat = past.map_or(Heat::at(0, now), |heat| heat.used(Ranking::Frequency, now));
        if self.promise() >= SHIFTING && self.purse.is_none() {
            heat = Heat::at(heat.level(now).max(floor + self.lap / 2), now);
        }
        heat.newcomer = past.is_none();
        let needed = if rival { SHIFTING } else { WORTHWHILE };
        let verdict = if proven.is_some() || store.has_room() || self.promise() >= needed {
            self.pay(store, proven, len)
        } else {
            Err(Event::DroppedPolicy)
        };
        verdict.map(|()| heat).inspect_err(|_| store.index.remember(hash, heat, now))
    }

    /// Judges a block that has just been written. Writing says nothing about reading, so it has
    /// only the heat of the block that it replaces, and gets in only if that one is cached.
    pub fn rewrite(&self, store: &Store, hash: Hash, len: usize, old: Option<Hash>) -> Verdict {
        let now = store.now();
        let old = old.ok_or(Event::DroppedPolicy)?;
        let cached = store.index.get(old);
        let heat = cached.map(|slot| slot.heat).or_else(|| store.index.recall(old));
        let heat = heat.ok_or(Event::DroppedPolicy)?;
        let verdict = if cached.is_some() && heat.level(now) >= self.floor(store) {
            // A rewrite may soon be rewritten again, so it is paid for only out of plenty.
            self.pay(store, None, len)
        } else {
            Err(Event::DroppedPolicy)
        };
        verdict.map(|()| heat).inspect_err(|_| store.index.remember(hash, heat, now))
    }

    /// Charges the budget for a block that had proved itself at `level`, or had not.
    fn pay(&self, store: &Store, level: Option<Level>, len: usize) -> Result<(), Event> {
        let Some(purse) = &self.purse else { return Ok(()) };
        let plenty = purse.fullness() / PLENTY;
        let bar = f64::from(BAR.0) + f64::from(BAR.1 - BAR.0) * plenty;
        let deserves = plenty >= 1.0 || level.is_some_and(|level| f64::from(level) >= bar);
        if deserves && purse.spend(store, len) { Ok(()) } else { Err(Event::DroppedBudget) }
    }

    /// The level to beat for a place.
    fn floor(&self, store: &Store) -> Level {
        if store.has_room() {
            return -16 * HALF_LIFE;
        }
        Heat { stamp: self.floor.load(Relaxed) as Tick, ..Heat::default() }.level(store.now())
    }

    fn promise(&self) -> f64 {
        f64::from_bits(self.promise.load(Relaxed))
    }
}
