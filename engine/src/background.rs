//! The database's own threads, and closing it. They are three, so that a long checkpoint delays
//! neither eviction nor the log's sync.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tierstone_blockmgr::sync::Mutex;
use tierstone_blockmgr::{Error, Result};
use tierstone_btree::Signal;

use crate::checkpoint::Occasion;
use crate::engine::Engine;
use crate::health::panic_error;
use crate::options::Durability;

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
    upkeep_pause: Signal,
    /// Raised only to close.
    checkpoint_pause: Signal,
}

impl Engine {
    fn is_running(&self) -> bool {
        self.health.check_writable().is_ok()
    }

    /// Reports a failure, and then waits on `pause`.
    fn back_off(&self, error: Error, pause: &Signal) {
        self.in_background(Err(error));
        pause.wait(AFTER_FAILURE);
    }

    fn run_upkeep(&self) {
        while self.is_running() {
            match self.tree.maintain(|| !self.is_running()) {
                // Writers keep raising the signal, and would make it spin.
                Ok(true) => self.signals.upkeep_pause.wait(SOON),
                Ok(false) => self.tree.needs_upkeep.wait(IDLE),
                Err(error) => self.back_off(error, &self.signals.upkeep_pause),
            }
        }
    }

    fn run_checkpoints(&self) {
        let interval =
            Some(self.options.checkpoint_interval).filter(|interval| !interval.is_zero());
        let mut last = Instant::now();
        while self.is_running() {
            let left =
                interval.map_or(Duration::MAX, |interval| interval.saturating_sub(last.elapsed()));
            if !left.is_zero() && self.log.stats().size <= self.options.log_limit() {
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
    fn run_syncs(&self) {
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

/// What every handle holds. The threads hold only the engine, so the last handle can join them.
pub(crate) struct Owner {
    pub engine: Arc<Engine>,
    /// Locked throughout a close.
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Owner {
    pub fn start(engine: Engine) -> Result<Self> {
        let owner = Self { engine: Arc::new(engine), threads: Mutex::default() };
        let options = &owner.engine.options;
        if options.background && !options.blocks.read_only {
            owner.spawn("tierstone-evict", Engine::run_upkeep)?;
            owner.spawn("tierstone-ckpt", Engine::run_checkpoints)?;
            if options.durability == Durability::Buffered {
                owner.spawn("tierstone-sync", Engine::run_syncs)?;
            }
        }
        Ok(owner)
    }

    fn spawn(&self, name: &str, work: fn(&Engine)) -> Result<()> {
        let engine = self.engine.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| work(&engine))) {
                engine.halt(panic_error(&*payload));
            }
        });
        let thread =
            thread.map_err(|e| Error::io(self.engine.dir.path(), "start a thread for", e))?;
        self.threads.lock().push(thread);
        Ok(())
    }

    /// Takes a last checkpoint, and lets go of the threads and files even if that fails.
    pub fn close(&self) -> Result<()> {
        let engine = &*self.engine;
        let mut threads = self.threads.lock();
        if !engine.health.close() {
            return Err(Error::Closed);
        }
        let Signals { checkpoint, sync, upkeep_pause, checkpoint_pause } = &engine.signals;
        for signal in [checkpoint, sync, upkeep_pause, checkpoint_pause, &engine.tree.needs_upkeep]
        {
            signal.raise();
        }
        for thread in threads.drain(..) {
            thread.join().expect("the thread catches its panics");
        }
        let mut result = Ok(());
        if !engine.options.blocks.read_only {
            result = engine.checkpoint_for(Occasion::Close);
            if result.is_err() {
                // The log then has to keep the commits, through a power loss too.
                result = engine.log.sync_all().and(result);
            }
        }
        engine.log.close();
        engine.blocks.close();
        engine.lock.lock().take();
        result.and(engine.health.take_unreported())
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        match self.close() {
            Ok(()) | Err(Error::Closed) => {}
            Err(error) => tracing::error!(%error, "could not close the database cleanly"),
        }
    }
}
