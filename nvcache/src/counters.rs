//! Event counters, striped by thread so that counting a hit moves no cache line between cores.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const STRIPES: usize = 16;

/// A number for the calling thread. Threads that start together have different ones.
pub(crate) fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

/// What is counted. [`Stats`](crate::Stats) explains those that it shows.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    TierHit,
    DramHit,
    Miss,
    /// A newcomer was read again soon enough to be worth caching.
    Vindication,
    /// A block was offered that is neither proven nor a rewrite.
    Unproven,
    /// The policy judged a block.
    Judgement,
    /// A block was offered after a write, which counts as a use beside lookups.
    WriteOffer,
    /// A store asked whether to read ahead.
    Inquiry,
    /// A thread moved on to the next part of the tier.
    Turn,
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
        self.own(event).fetch_add(amount, Relaxed);
    }

    /// Counts an event, and returns true for one in every `period` of the calling thread's.
    pub fn count_and_sample(&self, event: Event, period: u64) -> bool {
        self.count_own(event).is_multiple_of(period)
    }

    /// Counts an event, and returns the count of the calling thread's stripe.
    pub fn count_own(&self, event: Event) -> u64 {
        self.own(event).fetch_add(1, Relaxed) + 1
    }

    fn own(&self, event: Event) -> &AtomicU64 {
        &self.0[thread_number() % STRIPES].0[event as usize]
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
