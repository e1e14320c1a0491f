//! Event counters, striped by thread so that counting a hit moves no cache line between cores.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const STRIPES: usize = 16;

/// What is counted. [`Stats`](crate::Stats) explains those that it shows.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    TierHit,
    DramHit,
    Miss,
    /// A newcomer was read again soon enough to be worth caching.
    Vindication,
    Insert,
    Invalidation,
    Eviction,
    Move,
    ByteMoved,
    ByteWritten,
    Cleaning,
    Flush,
    Restoration,
    Damage,
    IoError,
    Promotion,
    Demotion,
    WriteAbsorbed,
    DroppedSmall,
    DroppedPolicy,
    DroppedBudget,
    DroppedBusy,
    DroppedFull,
    DroppedSize,
    DroppedError,
}

#[derive(Default)]
#[repr(align(128))]
struct Stripe([AtomicU64; Event::DroppedError as usize + 1]);

#[derive(Default)]
pub(crate) struct Counters(Box<[Stripe; STRIPES]>);

impl Counters {
    pub fn count(&self, event: Event) {
        self.add(event, 1);
    }

    pub fn add(&self, event: Event, amount: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        self.0[STRIPE.with(|stripe| *stripe)].0[event as usize].fetch_add(amount, Relaxed);
    }

    pub fn total(&self, event: Event) -> u64 {
        self.0.iter().map(|stripe| stripe.0[event as usize].load(Relaxed)).sum()
    }

    pub fn lookups(&self) -> u64 {
        self.total(Event::TierHit) + self.total(Event::DramHit) + self.total(Event::Miss)
    }

    pub fn removals(&self) -> u64 {
        self.total(Event::Invalidation) + self.total(Event::Eviction)
    }
}
