//! Which blocks get in, and which leave. No decision here affects what a lookup returns.

mod adaptive;
mod budget;
mod forecast;
mod paper;
mod shortfall;

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use self::adaptive::{Adaptive, Learning};
use self::shortfall::Shortfall;
use crate::backlog::Backlog;
use crate::counters::Event;
use crate::medium::Medium;
use crate::os::locks::Mutex;
use crate::os::memory::memory_limit;
use crate::settings::{Admission, Clock, Eviction, Settings};
use crate::store::heat::{Class, Heat, Ranking, Tick};
use crate::store::{Contents, Hash, Pace, Rules, Store};

/// Why a block is offered.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    Read,
    Write { replaces: Option<u128> },
}

/// The heat that a block enters with, or the reason why it stays out.
type Verdict = Result<Heat, Event>;

/// What has been admitted, and is not yet written.
#[derive(Clone, Copy, Default)]
struct Waiting {
    blocks: u64,
    bytes: u64,
}

pub(crate) struct Policy {
    admission: Admission,
    eviction: Eviction,
    overhead_limit: f64,
    /// Under LFRU: the seconds in a tick, and the ticks that make a block idle.
    idleness: (u64, u32),
    /// Data up to this size is left to the OS cache.
    small: Option<u64>,
    /// An SSD's budget, if it has one.
    pub bytes_per_day: Option<u64>,
    clock: Clock,
    adaptive: Adaptive,
    is_short: AtomicBool,
    /// How many of a thread's uses pass between reviews.
    period: AtomicU64,
    review: Box<Mutex<Review>>,
}

/// What only a review needs. It adds up every thread's counters and publishes the terms on which
/// blocks are judged. An offer that finds one under way goes on with the old terms.
struct Review {
    pace: Pace,
    learning: Option<Learning>,
    shortfall: Shortfall,
    next_sweep: Duration,
}

impl Policy {
    pub fn rules(settings: &Settings) -> Rules {
        let (eviction, adaptive) = (settings.eviction(), settings.admission == Admission::Adaptive);
        Rules {
            contents: Contents::Blocks,
            ranking: if adaptive { Ranking::Learned } else { Ranking::Recency },
            counts_hits: eviction == Eviction::Lfru || settings.dram.is_some(),
            evicts: eviction == Eviction::Eager,
        }
    }

    pub fn new(settings: &Settings, store: &Store) -> Self {
        // A tier in the host's memory is memory that the OS cannot cache files in.
        let own = store.device.host_memory + settings.dram.map_or(0, |(size, _)| size);
        let left = || memory_limit(Path::new("/")).saturating_sub(own);
        let os_cache = || settings.os_cache.unwrap_or_else(left);
        let small = match settings.admission {
            Admission::Adaptive => Some(os_cache()),
            // WiredTiger's default: bypass while half of the data fits.
            Admission::Paper | Admission::SmallBypass => Some(os_cache().saturating_mul(2)),
            Admission::Always | Admission::NoWriteAllocate | Admission::WriteAround => None,
        };
        let adaptive = settings.admission == Admission::Adaptive;
        // The forecast's stamps are short, so a long idle time needs longer ticks.
        let idle = settings.idle_time.as_secs();
        let tick = if adaptive { idle / 2048 + 1 } else { 1 };
        let has_budget = adaptive && store.device.medium == Medium::Ssd;
        let policy = Self {
            admission: settings.admission,
            eviction: settings.eviction(),
            overhead_limit: settings.overhead_limit,
            idleness: (tick, (idle / tick) as u32),
            small: small.filter(|&bytes| bytes > 0),
            bytes_per_day: has_budget.then(|| budget::bytes_per_day(settings, store)),
            clock: settings.clock.clone(),
            adaptive: Adaptive::default(),
            is_short: AtomicBool::new(false),
            period: AtomicU64::new(1),
            review: Box::new(Mutex::new(Review {
                pace: Pace::default(),
                learning: adaptive.then(|| Learning::new(settings, store)),
                shortfall: Shortfall::new(settings.location.path()),
                next_sweep: Duration::ZERO,
            })),
        };
        policy.review(&mut policy.review.lock(), store, Waiting::default());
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

    /// Whether the budget would pay for blocks that nobody has asked for.
    pub fn has_plenty(&self) -> bool {
        self.admission == Admission::Adaptive && self.adaptive.has_plenty()
    }

    /// Whether blocks last long enough to be worth copying while the OS cache holds them too.
    pub fn is_calm(&self) -> bool {
        self.adaptive.is_calm()
    }

    /// Whether the write budget is what limits hits.
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Decides on a block that is not cached.
    pub fn judge(
        &self,
        (store, backlog): (&Store, &Backlog),
        key: u128,
        len: usize,
        origin: Origin,
    ) -> Verdict {
        let (hash, written) = (Hash::of(key), matches!(origin, Origin::Write { .. }));
        store.counters.add(Event::OtherUse, written.into());
        self.review_if_due(store, backlog);
        let old = || {
            let Origin::Write { replaces: Some(old) } = origin else { return None };
            let waiting = backlog.get(old).map(|entry| entry.heat);
            let cached = waiting.or_else(|| Some(store.index.get(Hash::of(old))?.heat));
            let ghost = || Some((store.index.recall(Hash::of(old), false)?, false));
            cached.map(|heat| (heat, true)).or_else(ghost)
        };
        let is_over = || paper::allowance(store, self.overhead_limit) < backlog.len() as f64;
        match self.admission {
            Admission::Adaptive if written => self.adaptive.write(store, hash, len, old()),
            Admission::Adaptive => self.adaptive.read(store, hash, len),
            Admission::Paper if is_over() => Err(Event::DroppedBudget),
            _ if written && !self.takes_write(|| old().is_some()) => Err(Event::DroppedPolicy),
            _ => Ok(Heat::new(Class::FIRST_READ, store.now())),
        }
    }

    /// Hits teach too, and their time must pass even when nothing is offered.
    pub fn note_hit(&self, store: &Store, backlog: &Backlog) {
        if self.admission == Admission::Adaptive {
            self.review_if_due(store, backlog);
        }
    }

    fn review_if_due(&self, store: &Store, backlog: &Backlog) {
        if store.counters.count_and_sample(Event::Judgement, self.period.load(Relaxed))
            && let Some(mut review) = self.review.try_lock()
        {
            self.review(&mut review, store, Waiting::of(backlog));
        }
    }

    /// The periodic work, for the background thread.
    pub fn tick(&self, store: &Store, backlog: &Backlog) {
        let mut review = self.review.lock();
        self.review(&mut review, store, Waiting::of(backlog));
        let now = (self.clock)();
        let judge = |bytes| review.shortfall.judge(store, bytes, now);
        if let Some(is_short) = self.bytes_per_day.and_then(judge) {
            self.is_short.store(is_short, Relaxed);
        }
        if self.eviction == Eviction::Lfru && now >= review.next_sweep {
            review.next_sweep = now + Duration::from_secs(1);
            drop(review);
            let limit = (self.admission == Admission::Paper).then_some(self.overhead_limit);
            paper::sweep(store, self.idleness.1, limit);
        }
    }

    fn review(&self, review: &mut Review, store: &Store, waiting: Waiting) {
        let Review { pace, learning, .. } = review;
        let uses = store.counters.lookups() + store.counters.total(Event::OtherUse);
        let mut census =
            |ticks| _ = learning.as_mut().map(|it| it.forecast.take_census(store, ticks));
        // LFRU measures idleness in seconds, and the other policies in uses.
        if self.eviction == Eviction::Lfru {
            let now = ((self.clock)().as_secs() / self.idleness.0) as Tick;
            census(now.wrapping_sub(store.now()).min(64).into());
            store.set_now(now);
        } else {
            pace.advance(store, uses, census);
        }
        if let Some(learning) = learning {
            learning.publish(&self.adaptive, store, waiting, uses);
        }
        // Old terms do no harm while the offers that they judge are few beside the tier's blocks.
        let period = (store.index.blocks_when_full() as u64 / 256).min(uses / 16).clamp(1, 128);
        if period != self.period.load(Relaxed) {
            self.period.store(period, Relaxed);
        }
    }

    #[cfg(test)]
    pub fn hold_review(&self) -> impl Sized + '_ {
        self.review.lock()
    }
}

impl Waiting {
    fn of(backlog: &Backlog) -> Self {
        Self { blocks: backlog.len(), bytes: backlog.bytes() }
    }
}
