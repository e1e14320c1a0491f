//! Which blocks get in, and which leave. No decision here affects what a lookup returns.

mod adaptive;
mod budget;
mod paper;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use self::adaptive::{Adaptive, Learning};
use crate::counters::Event;
use crate::os::locks::Mutex;
use crate::os::memory::memory_limit;
use crate::settings::{Admission, Clock, Eviction, Settings};
use crate::store::heat::{Heat, Ranking, Tick};
use crate::store::{Contents, Hash, Pace, Rules, Store};

/// Why a block is offered.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    Read,
    Write { replaces: Option<u128> },
}

/// The heat that a block enters with, or the reason why it stays out.
type Verdict = Result<Heat, Event>;

pub(crate) struct Policy {
    admission: Admission,
    eviction: Eviction,
    overhead_limit: f64,
    idle_time: Duration,
    /// Data up to this size is left to the OS cache.
    small: Option<u64>,
    clock: Clock,
    adaptive: Adaptive,
    /// How many of a thread's offers pass between reviews.
    period: AtomicU64,
    review: Box<Mutex<Review>>,
}

/// What only a review needs. It adds up every thread's counters and publishes the terms on which
/// blocks are judged. An offer that finds one under way goes on with the old terms.
struct Review {
    pace: Pace,
    learning: Learning,
    next_sweep: Duration,
}

impl Policy {
    pub fn rules(settings: &Settings) -> Rules {
        let eviction = settings.eviction();
        let frequency = settings.admission == Admission::Adaptive && eviction != Eviction::Lfru;
        Rules {
            contents: Contents::Blocks,
            ranking: if frequency { Ranking::Frequency } else { Ranking::Recency },
            evicts: eviction == Eviction::Eager,
        }
    }

    pub fn new(settings: &Settings, store: &Store) -> Self {
        let os_cache = || settings.os_cache.unwrap_or_else(|| memory_limit(Path::new("/")));
        let small = match settings.admission {
            Admission::Adaptive => Some(os_cache()),
            // WiredTiger's default: bypass while half of the data fits.
            Admission::Paper | Admission::SmallBypass => Some(os_cache().saturating_mul(2)),
            Admission::Always | Admission::NoWriteAllocate | Admission::WriteAround => None,
        };
        let policy = Self {
            admission: settings.admission,
            eviction: settings.eviction(),
            overhead_limit: settings.overhead_limit,
            idle_time: settings.idle_time,
            small: small.filter(|&bytes| bytes > 0),
            clock: settings.clock.clone(),
            adaptive: Adaptive::new(store),
            period: AtomicU64::new(1),
            review: Box::new(Mutex::new(Review {
                pace: Pace::new(store.device.medium),
                learning: Learning::new(settings, store),
                next_sweep: Duration::ZERO,
            })),
        };
        policy.review(&mut policy.review.lock(), store);
        policy
    }

    /// Whether a written block is wanted at all, given whether it replaces a cached one.
    pub fn takes_write(&self, replaces_cached: impl FnOnce() -> bool) -> bool {
        match self.admission {
            Admission::Paper | Admission::Always | Admission::SmallBypass => true,
            Admission::Adaptive | Admission::WriteAround => replaces_cached(),
            Admission::NoWriteAllocate => false,
        }
    }

    /// Whether the OS cache already does the tier's job for this much data.
    pub fn is_small(&self, data_size: u64) -> bool {
        self.small.is_some_and(|small| data_size <= small)
    }

    /// Decides on a block that is not cached, while `waiting` others are admitted but unwritten.
    pub fn judge(
        &self,
        store: &Store,
        key: u128,
        len: usize,
        origin: Origin,
        waiting: u64,
    ) -> Verdict {
        let old = match origin {
            Origin::Write { replaces } => replaces.map(Hash::of),
            Origin::Read => None,
        };
        let written = matches!(origin, Origin::Write { .. });
        store.counters.add(Event::WriteOffer, written.into());
        if store.counters.count_and_sample(Event::Judgement, self.period.load(Relaxed))
            && let Some(mut review) = self.review.try_lock()
        {
            self.review(&mut review, store);
        }

        let replaces_cached = || old.is_some_and(|old| store.index.get(old).is_some());
        match self.admission {
            Admission::Adaptive if written => self.adaptive.rewrite(store, Hash::of(key), len, old),
            Admission::Adaptive => self.adaptive.read(store, Hash::of(key), len),
            Admission::Paper if paper::allowance(store, self.overhead_limit) < waiting as f64 => {
                Err(Event::DroppedBudget)
            }
            _ if written && !self.takes_write(replaces_cached) => Err(Event::DroppedPolicy),
            _ => Ok(Heat::at(0, store.now())),
        }
    }

    /// The periodic work, for the background thread.
    pub fn tick(&self, store: &Store) {
        let mut review = self.review.lock();
        self.review(&mut review, store);
        let now = (self.clock)();
        if self.eviction == Eviction::Lfru && now >= review.next_sweep {
            review.next_sweep = now + Duration::from_secs(1);
            drop(review);
            let limit = (self.admission == Admission::Paper).then_some(self.overhead_limit);
            paper::sweep(store, self.idle_time, limit);
        }
    }

    fn review(&self, review: &mut Review, store: &Store) {
        let counters = &store.counters;
        // LFRU measures idleness in seconds, and the other policies in uses.
        match self.eviction {
            Eviction::Lfru => store.set_now((self.clock)().as_secs() as Tick),
            _ => review.pace.advance(store, counters.lookups() + counters.total(Event::WriteOffer)),
        }
        if self.admission == Admission::Adaptive {
            review.learning.publish(&self.adaptive, store);
        }
        // Old terms do no harm while the offers that they judge are few beside the tier's blocks.
        let period = (store.index.blocks_when_full() as u64 / 256).clamp(1, 64);
        self.period.store(period, Relaxed);
    }

    #[cfg(test)]
    pub fn hold_review(&self) -> impl Sized + '_ {
        self.review.lock()
    }
}
