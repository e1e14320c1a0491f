//! A database's life: starting its threads, and closing it once nobody holds it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tierstone_blockmgr::sync::Mutex;

use crate::checkpoint::Occasion;
use crate::durability::Durability;
use crate::engine::Engine;
use crate::error::{self, Error, Result};
use crate::health::panic_error;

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
            owner.spawn("tierstone-maint", Engine::run_maintenance)?;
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
            thread.map_err(|e| error::io(self.engine.dir.path(), "start a thread for", e))?;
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
        engine.wake_threads();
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
        engine.tier.close();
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
