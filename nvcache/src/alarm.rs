//! Wakes the background thread without a lock, and seldom: a system call for each admitted block
//! would cost more than writing it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// What it takes to end a rest.
#[derive(Clone, Copy)]
pub(crate) enum Urgency {
    /// There is work.
    Some = 1,
    /// There is so much that some may soon be dropped.
    Pressing = 2,
}

const AWAKE: u8 = u8::MAX;

#[repr(align(128))]
pub(crate) struct Alarm {
    sleeper: OnceLock<Thread>,
    /// The least urgency that wakes it.
    wakes_at: AtomicU8,
    closed: AtomicBool,
    closed_at: OnceLock<Instant>,
}

impl Alarm {
    pub fn new() -> Self {
        Self {
            sleeper: OnceLock::new(),
            wakes_at: AWAKE.into(),
            closed: false.into(),
            closed_at: OnceLock::new(),
        }
    }

    pub fn ring(&self, urgency: Urgency) {
        let wakes = |least| (urgency as u8 >= least).then_some(AWAKE);
        if self.wakes_at.fetch_update(SeqCst, SeqCst, wakes).is_ok() {
            self.sleeper.get().inspect(|sleeper| sleeper.unpark());
        }
    }

    /// Rests for `time` at most, and not at all if `has_work`. Only one thread ever calls this.
    pub fn rest(&self, time: Duration, wakes_at: Urgency, has_work: impl FnOnce() -> bool) {
        self.sleeper.get_or_init(thread::current);
        self.wakes_at.store(wakes_at as u8, SeqCst);
        if !self.is_closed() && !has_work() {
            thread::park_timeout(time);
        }
        self.wakes_at.store(AWAKE, SeqCst);
    }

    pub fn close(&self) {
        self.closed_at.get_or_init(Instant::now);
        self.closed.store(true, SeqCst);
        self.ring(Urgency::Pressing);
    }

    pub fn has_been_closed_for(&self, time: Duration) -> bool {
        self.closed_at.get().is_some_and(|closed| closed.elapsed() > time)
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}
