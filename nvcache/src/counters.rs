//! Event counters, striped by thread so that counting a hit moves no cache line between cores.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

pub(crate) const STRIPES: usize = 16;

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
    /// A block missed that had been offered before.
    RepeatedMiss,
    /// The OS cache answered a read of a block that the tier lacks.
    Lack,
    /// The OS cache answered a read that the tier was not told of.
    Unsampled,
    /// A random number was drawn.
    Dice,
    /// The policy judged a block, or heard of a hit.
    Judgement,
    /// A use beside lookups: a write, or a read that the OS cache answered.
    OtherUse,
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
    /// It was counted as written, but did not reach the medium.
    ByteLost,
    Cleaning,
    Flush,
    Restoration,
    Damage,
    IoError,
    TimedRead,
    ReadNanosecond,
    Timeout,
    Outage,
    Retirement,
    Promotion,
    Demotion,
    WriteAbsorbed,
    DroppedSmall,
    DroppedPolicy,
    DroppedBudget,
    DroppedBusy,
    DroppedFull,
    DroppedSize,
    DroppedSick,
    DroppedError,
}

#[repr(align(128))]
struct Stripe([AtomicU64; Event::DroppedError as usize + 1]);

impl Default for Stripe {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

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

    /// The count of the calling thread's stripe.
    pub fn own_total(&self, event: Event) -> u64 {
        self.own(event).load(Relaxed)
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

/// A number that one thread works out, and all may read.
#[derive(Default)]
pub(crate) struct Published(AtomicU32);

impl Published {
    pub fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    /// It is written only for a change, which leaves the readers their copies of its cache line.
    pub fn set(&self, value: f32) {
        if self.0.load(Relaxed) != value.to_bits() {
            self.0.store(value.to_bits(), Relaxed);
        }
    }

    /// Subtracts `amount`, if there is that much.
    pub fn take(&self, amount: f32) -> bool {
        let left = |bits| Some(f32::from_bits(bits) - amount).filter(|&left| left >= 0.0);
        self.0.fetch_update(Relaxed, Relaxed, |bits| left(bits).map(f32::to_bits)).is_ok()
    }
}
