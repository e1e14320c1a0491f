//! The database's own threads. They are three, so that a long checkpoint delays neither the
//! cache's maintenance nor the log's sync.

use std::time::{Duration, Instant};

use tierstone_btree::Signal;

use crate::checkpoint::Occasion;
use crate::engine::Engine;
use crate::error::{Error, Lift};

const IDLE: Duration = Duration::from_secs(1);
const SOON: Duration = Duration::from_millis(10);
/// A failure is likely to last, and must not make a thread spin.
const AFTER_FAILURE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Signals {
    pub checkpoint: Signal,
    /// Raised only to close.
    sync: Signal,
    /// Raised only to close.
    maintenance_pause: Signal,
    /// Raised only to close.
    checkpoint_pause: Signal,
}

impl Engine {
    /// Has each thread look whether the database is still open.
    pub fn wake_threads(&self) {
        let Signals { checkpoint, sync, maintenance_pause, checkpoint_pause } = &self.signals;
        for signal in
            [checkpoint, sync, maintenance_pause, checkpoint_pause, &self.tree.needs_maintenance]
        {
            signal.raise();
        }
    }

    fn is_running(&self) -> bool {
        self.health.check_writable().is_ok()
    }

    /// Reports a failure, and then waits on `pause`.
    fn back_off(&self, error: Error, pause: &Signal) {
        self.in_background(Err(error));
        pause.wait(AFTER_FAILURE);
    }

    pub fn run_maintenance(&self) {
        while self.is_running() {
            match self.tree.maintain(|| !self.is_running()).lift() {
                // Writers keep raising the signal, and would make it spin.
                Ok(true) => self.signals.maintenance_pause.wait(SOON),
                Ok(false) => self.tree.needs_maintenance.wait(IDLE),
                Err(error) => self.back_off(error, &self.signals.maintenance_pause),
            }
        }
    }

    pub fn run_checkpoints(&self) {
        let interval =
            Some(self.options.checkpoint_interval).filter(|interval| !interval.is_zero());
        let mut last = Instant::now();
        while self.is_running() {
            let left =
                interval.map_or(Duration::MAX, |interval| interval.saturating_sub(last.elapsed()));
            if !left.is_zero() && self.log.stats().pending_bytes <= self.options.log_limit() {
                self.signals.checkpoint.wait(left.min(Duration::from_secs(3600)));
                continue;
            }
            if let Err(error) = self.checkpoint_for(Occasion::Background) {
                self.back_off(error, &self.signals.checkpoint_pause);
            }
            last = Instant::now();
        }
    }

    /// It goes on after a halt, for the commits that were acknowledged before.
    pub fn run_syncs(&self) {
        let mut last = Instant::now();
        loop {
            let left = self.options.sync_interval.saturating_sub(last.elapsed());
            self.signals.sync.wait(left.min(Duration::from_secs(3600)));
            last = Instant::now();
            if self.health.is_closed() || self.observe(self.log.sync_all()).is_err() {
                return;
            }
        }
    }
}
