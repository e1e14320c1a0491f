//! What the threads of a run share: its phase, its remaining operations and its errors.
//!
//! A thread reads the phase before every operation, and otherwise comes here rarely.

use std::fmt::Display;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::workload::Workload;

const KEPT_MESSAGES: usize = 10;

/// A run only moves forward through these.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Starting,
    Warmup,
    Measuring,
    Stopped,
}

#[derive(Clone, Default)]
pub struct Errors {
    pub count: u64,
    /// Of the first few.
    pub messages: Vec<String>,
}

#[derive(Default)]
pub struct Control {
    phase: AtomicU8,
    /// Held to wait for `changed`, and to signal it.
    gate: Mutex<()>,
    changed: Condvar,
    /// Operations that no worker has claimed.
    unclaimed: AtomicU64,
    last_finish: Mutex<Option<Instant>>,
    errors: Mutex<Errors>,
}

impl Control {
    pub fn new(workload: &Workload) -> Self {
        let shared = workload.shared_operations();
        Self { unclaimed: shared.unwrap_or(0).into(), ..Self::default() }
    }

    pub fn phase(&self) -> Phase {
        match self.phase.load(Relaxed) {
            0 => Phase::Starting,
            1 => Phase::Warmup,
            2 => Phase::Measuring,
            _ => Phase::Stopped,
        }
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, Relaxed);
        self.wake_all();
    }

    fn wake_all(&self) {
        let _gate = self.gate.lock();
        self.changed.notify_all();
    }

    pub fn stop_on_drop(&self) -> impl Drop {
        struct Stop<'a>(&'a Control);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.enter(Phase::Stopped);
            }
        }
        Stop(self)
    }

    pub fn wait_for_start(&self) {
        self.changed.wait_while(&mut self.gate.lock(), |()| self.phase() == Phase::Starting);
    }

    /// Gives false, at once, if the run stops first.
    pub fn sleep_until(&self, time: Instant) -> bool {
        self.sleep_while(time, || true)
    }

    /// Likewise, but also ends once `wanted` is false. Only a new phase and the last claim wake it.
    pub fn sleep_while(&self, time: Instant, wanted: impl Fn() -> bool) -> bool {
        let running = || self.phase() != Phase::Stopped && wanted();
        if Instant::now() < time {
            self.changed.wait_while_until(&mut self.gate.lock(), |()| running(), time);
        }
        running()
    }

    /// Takes up to `wanted` of the remaining operations.
    pub fn claim(&self, wanted: u64) -> u64 {
        let take = |left: u64| Some(left.saturating_sub(wanted));
        let left = self.unclaimed.fetch_update(Relaxed, Relaxed, take).unwrap_or(0);
        if (1..=wanted).contains(&left) {
            self.wake_all();
        }
        left.min(wanted)
    }

    pub fn has_unclaimed(&self) -> bool {
        self.unclaimed.load(Relaxed) > 0
    }

    pub fn worker_finished(&self) {
        let mut last = self.last_finish.lock();
        *last = Some(Instant::now());
    }

    pub fn last_finish(&self) -> Option<Instant> {
        *self.last_finish.lock()
    }

    /// Counts a wrong answer. The run goes on.
    pub fn error(&self, message: impl Display) {
        let mut errors = self.errors.lock();
        errors.count += 1;
        if errors.messages.len() < KEPT_MESSAGES {
            errors.messages.push(format!("{message:#}"));
        }
    }

    /// Counts a failure after which there is nothing left to measure.
    pub fn fail(&self, message: impl Display) {
        self.error(message);
        self.enter(Phase::Stopped);
    }

    pub fn errors(&self) -> Errors {
        self.errors.lock().clone()
    }
}
