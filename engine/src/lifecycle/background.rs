//! The work of the database's own threads. They are three, so that a long checkpoint delays neither
//! the cache's maintenance nor the log's sync.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tierstone_btree::{Signal, Tree};

use super::checkpoint::{Checkpointer, Occasion};
use super::idle::{IdleWatch, Shrink};
use crate::commit::Committer;
use crate::durability::Durability;
use crate::error::{self, Error, Lift};
use crate::health::Health;
use crate::log::Log;
use crate::options::Options;

const IDLE: Duration = Duration::from_secs(1);
const SOON: Duration = Duration::from_millis(10);
/// While commits come, this often it is asked whether a checkpoint would free much.
const WHILE_BUSY: Duration = Duration::from_millis(50);
/// A failure is likely to last, and must not make a thread spin.
const AFTER_FAILURE: Duration = Duration::from_secs(1);

pub(crate) struct Background {
    tree: Arc<Tree>,
    log: Arc<Log>,
    health: Arc<Health>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    shrinker: Arc<dyn Shrink>,
    idle_after: Duration,
    enabled: bool,
    durability: Durability,
    checkpoint_interval: Duration,
    sync_interval: Duration,
    pauses: Pauses,
}

/// What each thread sleeps on when nothing but a close may wake it.
#[derive(Default)]
struct Pauses {
    sync: Signal,
    maintenance: Signal,
    checkpoint: Signal,
}

impl Background {
    pub fn new(
        options: &Options,
        tree: Arc<Tree>,
        log: Arc<Log>,
        health: Arc<Health>,
        committer: Arc<Committer>,
        checkpointer: Arc<Checkpointer>,
        shrinker: Arc<dyn Shrink>,
    ) -> Arc<Self> {
        Arc::new(Self {
            enabled: options.background && !health.is_read_only(),
            durability: options.durability,
            checkpoint_interval: options.checkpoint_interval,
            sync_interval: options.sync_interval,
            pauses: Pauses::default(),
            tree,
            log,
            health,
            committer,
            checkpointer,
            shrinker,
            idle_after: options.idle_after,
        })
    }

    /// Starts the threads that the options call for. Each is added to `threads` at once, so that
    /// it is joined even if the next cannot start.
    pub(super) fn start(self: &Arc<Self>, threads: &mut Vec<JoinHandle<()>>) -> io::Result<()> {
        if self.enabled {
            threads.push(self.spawn("tierstone-maint", Self::run_maintenance)?);
            threads.push(self.spawn("tierstone-ckpt", Self::run_checkpoints)?);
            if self.durability == Durability::Buffered {
                threads.push(self.spawn("tierstone-sync", Self::run_syncs)?);
            }
        }
        Ok(())
    }

    /// Has each thread look whether the database is still open.
    pub(super) fn wake(&self) {
        self.checkpointer.wake();
        let Pauses { sync, maintenance, checkpoint } = &self.pauses;
        for signal in [sync, maintenance, checkpoint, self.tree.needs_maintenance()] {
            signal.raise();
        }
    }

    fn spawn(self: &Arc<Self>, name: &str, work: fn(&Self)) -> io::Result<JoinHandle<()>> {
        let this = self.clone();
        nvcache::os::spawn(name, move || {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| work(&this))) {
                this.committer.halt(panic_error(&*payload));
            }
        })
    }

    fn is_running(&self) -> bool {
        self.health.check_running().is_ok()
    }

    /// Reports a failure, and then waits on `pause`.
    fn back_off(&self, error: Error, pause: &Signal) {
        self.committer.in_background(Err(error));
        pause.wait(AFTER_FAILURE);
    }

    fn run_maintenance(&self) {
        while self.is_running() {
            self.committer.forget_evidence();
            match self.tree.maintain(|| !self.is_running()).lift() {
                // Writers keep raising the signal, and would make it spin.
                Ok(true) => self.pauses.maintenance.wait(SOON),
                Ok(false) => self.tree.needs_maintenance().wait(IDLE),
                Err(error) => self.back_off(error, &self.pauses.maintenance),
            }
        }
    }

    fn run_checkpoints(&self) {
        let interval = Some(self.checkpoint_interval).filter(|interval| !interval.is_zero());
        let mut last = Instant::now();
        let mut watch = IdleWatch::new(&self.tree, self.checkpointer.blocks(), self.idle_after);
        while self.is_running() {
            let left =
                interval.map_or(Duration::MAX, |interval| interval.saturating_sub(last.elapsed()));
            if !left.is_zero() && !self.checkpointer.is_due() {
                self.checkpointer.blocks().forget_departed_readers();
                self.shrink_if_idle(&mut watch);
                let poll = if watch.quiet_for() < IDLE { WHILE_BUSY } else { IDLE };
                // Shrinking may have used up the signal of a close.
                if self.is_running() {
                    self.checkpointer.sleep(left.min(poll));
                }
                continue;
            }
            if let Err(error) = self.checkpointer.checkpoint_for(Occasion::Background) {
                self.back_off(error, &self.pauses.checkpoint);
            }
            last = Instant::now();
        }
    }

    fn shrink_if_idle(&self, watch: &mut IdleWatch) {
        let rest = |time: Duration| {
            if !time.is_zero() {
                self.checkpointer.sleep(time);
            }
            self.is_running()
        };
        // Nobody has asked for it, so its failure fails no call. A halt still reaches them all.
        if let Err(error) = self.committer.observe(watch.shrink_if_idle(&*self.shrinker, rest)) {
            tracing::warn!(%error, "could not shrink the idle database");
        }
    }

    /// It goes on after a halt, for the commits that were acknowledged before.
    fn run_syncs(&self) {
        let mut last = Instant::now();
        loop {
            let left = self.sync_interval.saturating_sub(last.elapsed());
            self.pauses.sync.wait(left.min(Duration::from_secs(3600)));
            last = Instant::now();
            if self.health.is_closed() || self.committer.observe(self.log.sync_all()).is_err() {
                return;
            }
        }
    }
}

fn panic_error(payload: &(dyn Any + Send)) -> Error {
    let text = payload.downcast_ref::<&str>().copied();
    let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    error::panicked(text.unwrap_or("no message"))
}
