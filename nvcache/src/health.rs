//! Whether the medium is worth using. A tier goes round one that keeps failing, or that has become
//! much slower than the store behind it, and tries it now and then in the background.
//!
//! A healthy read writes only its own thread's counters.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::counters::{Counters, Event};
use crate::names::names;
use crate::os::locks::Mutex;

/// Whether a tier is in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Condition {
    /// It is.
    #[default]
    Healthy,
    /// It hangs, or its reads take several times as long as those of the store behind it. Every lookup
    /// misses until they are quick again.
    Slow,
    /// Its reads or its writes keep failing, and are left out until they work again.
    Failing,
    /// It is [optional](crate::Tier::optional), and could not be opened or is still being opened.
    Unavailable,
}

names!(Condition, "condition", {
    Healthy => "healthy",
    Slow => "slow",
    Failing => "failing",
    Unavailable => "unavailable",
});

/// A read is slow if it takes this many times as long as the store's, and at least `QUICK`.
const TIMES_SLOWER: u32 = 3;
const QUICK: Duration = Duration::from_millis(2);

/// Reads are judged by their mean over this long. One slow second is enough if the mean is past
/// `HOPELESS`. Below that it may be the processors that are busy, and it takes three in a row.
const WINDOW: Duration = Duration::from_secs(1);
const HOPELESS: Duration = Duration::from_millis(15);

/// No lookup waits longer, unless the store itself is nearly as slow.
const PATIENCE: Duration = Duration::from_millis(250);

/// Background work on the medium has hung if one step of it takes this long.
const HUNG: Duration = Duration::from_secs(5);

/// The reads that must fail in a row, and the writes that must fail with no good second between.
const FAILED_READS: u32 = 8;
const FAILED_WRITES: u32 = 3;

/// A relapse within this time doubles the pause between trials, up to this time.
const PROBATION: Duration = Duration::from_secs(32);

pub(crate) struct Health {
    path: PathBuf,
    /// The [`Condition`] of reads.
    reads: AtomicU8,
    writes_fail: AtomicBool,
    failed_reads: AtomicU32,
    failed_writes: AtomicU32,
    /// A moving average of the time that the store takes to read a block.
    store_nanos: AtomicU64,
    /// When the present step of background work began.
    working_since: Mutex<Option<Instant>>,
    window: Mutex<Window>,
    trials: Mutex<Trials>,
}

struct Window {
    start: Instant,
    /// The timed reads before it, and their nanoseconds.
    before: [u64; 2],
    slow_in_a_row: u32,
}

struct Trials {
    pause: Duration,
    next: Instant,
    healed: Option<Instant>,
    /// The failed writes at the last tick.
    failed_writes: u32,
}

impl Health {
    pub fn new(path: PathBuf) -> Self {
        let now = Instant::now();
        let trials = Trials { pause: Duration::ZERO, next: now, healed: None, failed_writes: 0 };
        Self {
            path,
            reads: AtomicU8::new(Condition::Healthy as u8),
            writes_fail: AtomicBool::new(false),
            failed_reads: AtomicU32::new(0),
            failed_writes: AtomicU32::new(0),
            store_nanos: AtomicU64::new(0),
            working_since: Mutex::new(None),
            window: Mutex::new(Window { start: now, before: [0; 2], slow_in_a_row: 0 }),
            trials: Mutex::new(trials),
        }
    }

    pub fn may_read(&self) -> bool {
        self.reads.load(Relaxed) == Condition::Healthy as u8
    }

    pub fn may_write(&self) -> bool {
        self.may_read() && !self.writes_fail.load(Relaxed)
    }

    pub fn condition(&self) -> Condition {
        match self.may_write() {
            true => Condition::Healthy,
            false if self.reads.load(Relaxed) == Condition::Slow as u8 => Condition::Slow,
            false => Condition::Failing,
        }
    }

    /// How long a lookup waits for the medium.
    pub fn patience(&self) -> Duration {
        PATIENCE.max(2 * self.limit())
    }

    /// The time past which a read is slow.
    fn limit(&self) -> Duration {
        QUICK.max(TIMES_SLOWER * Duration::from_nanos(self.store_nanos.load(Relaxed)))
    }

    /// The store behind the tier has read a block in `time`.
    pub fn note_store_read(&self, time: Duration) {
        // A caller that did something else in between must not make every read look quick.
        let (old, time) = (self.store_nanos.load(Relaxed), time.min(PATIENCE).as_nanos() as u64);
        self.store_nanos.store(if old == 0 { time } else { old - old / 8 + time / 8 }, Relaxed);
    }

    pub fn note_read(&self, worked: bool, counters: &Counters) {
        if !worked && self.failed_reads.fetch_add(1, Relaxed) + 1 >= FAILED_READS {
            self.stop_reads(Condition::Failing, counters);
        } else if worked && self.failed_reads.load(Relaxed) > 0 {
            self.failed_reads.store(0, Relaxed);
        }
    }

    /// A read took `time`, or was given up after it.
    pub fn note_read_time(&self, time: Duration, counters: &Counters) {
        counters.count(Event::TimedRead);
        counters.add(Event::ReadNanosecond, time.as_nanos() as u64);
        let limit = self.limit();
        let Some(mut window) = (time > limit).then(|| self.window.try_lock()).flatten() else {
            return;
        };
        let now = [Event::TimedRead, Event::ReadNanosecond].map(|event| counters.total(event));
        let [reads, nanos] = [0, 1].map(|i| now[i] - window.before[i]);
        if window.start.elapsed() < WINDOW || reads < 3 {
            return;
        }
        let mean = Duration::from_nanos(nanos / reads);
        let slow_in_a_row = if mean > limit { window.slow_in_a_row + 1 } else { 0 };
        *window = Window { start: Instant::now(), before: now, slow_in_a_row };
        if slow_in_a_row >= 3 || mean > limit.max(HOPELESS) {
            self.stop_reads(Condition::Slow, counters);
        }
    }

    /// Does one step of background work, which no lookup times.
    pub fn watch<R>(&self, step: impl FnOnce() -> R) -> R {
        *self.working_since.lock() = Some(Instant::now());
        let result = step();
        *self.working_since.lock() = None;
        result
    }

    pub fn check_for_hang(&self, counters: &Counters) {
        if self
            .working_since
            .try_lock()
            .and_then(|since| *since)
            .is_some_and(|since| since.elapsed() > HUNG)
        {
            self.stop_reads(Condition::Slow, counters);
        }
    }

    pub fn note_failed_write(&self, counters: &Counters) {
        if self.failed_writes.fetch_add(1, Relaxed) + 1 >= FAILED_WRITES
            && !self.writes_fail.swap(true, Relaxed)
        {
            self.fall_sick("its writes keep failing", counters);
        }
    }

    fn stop_reads(&self, condition: Condition, counters: &Counters) {
        let healthy = Condition::Healthy as u8;
        if self.reads.compare_exchange(healthy, condition as u8, Relaxed, Relaxed).is_ok() {
            let is_slow = condition == Condition::Slow;
            let why = if is_slow { "it is slower than the disk" } else { "its reads keep failing" };
            self.fall_sick(why, counters);
        }
    }

    fn fall_sick(&self, why: &str, counters: &Counters) {
        counters.count(Event::Outage);
        tracing::warn!(tier = %self.path.display(), "going round the tier, since {why}");
        let trials = &mut *self.trials.lock();
        trials.pause = match trials.healed.is_some_and(|healed| healed.elapsed() < PROBATION) {
            true => (2 * trials.pause).clamp(WINDOW, PROBATION),
            false => Duration::ZERO,
        };
        trials.next = Instant::now() + trials.pause;
    }

    /// The periodic work. If the medium is sick, and it is time or `at_once`, it is tried with
    /// `read` and `write`, which say whether they worked.
    pub fn tick(
        &self,
        at_once: bool,
        counters: &Counters,
        read: impl Fn() -> bool,
        write: impl Fn() -> bool,
    ) {
        let mut trials = self.trials.lock();
        let failed = self.failed_writes.load(Relaxed);
        if std::mem::replace(&mut trials.failed_writes, failed) == failed && failed > 0 {
            self.failed_writes.store(0, Relaxed);
        }
        if self.may_write() || !at_once && Instant::now() < trials.next {
            return;
        }
        drop(trials);

        let is_slow = self.condition() == Condition::Slow;
        let is_quick = |_| {
            let start = Instant::now();
            read() && start.elapsed() < if is_slow { self.limit() } else { self.patience() }
        };
        if !self.may_read() && (0..3).all(is_quick) {
            let before = [Event::TimedRead, Event::ReadNanosecond].map(|it| counters.total(it));
            *self.window.lock() = Window { start: Instant::now(), before, slow_in_a_row: 0 };
            self.failed_reads.store(0, Relaxed);
            self.reads.store(Condition::Healthy as u8, Relaxed);
        }
        if self.may_read() && self.writes_fail.load(Relaxed) && write() {
            self.failed_writes.store(0, Relaxed);
            self.writes_fail.store(false, Relaxed);
        }
        if self.may_write() {
            self.trials.lock().healed = Some(Instant::now());
            tracing::info!(tier = %self.path.display(), "the tier is healthy again");
        }
    }
}
