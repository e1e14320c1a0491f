//! A recovered database, from the start of its threads until it is closed.

use std::sync::Arc;
use std::thread::JoinHandle;

use tierstone_blockmgr::sync::Mutex;
use tierstone_btree::Tree;

use super::background::Background;
use super::checkpoint::{Checkpointer, Occasion};
use super::files::Files;
use crate::commit::Checkpoints;
use crate::error::{self, Error, Result, tolerate_full_disk};
use crate::health::Health;
use crate::log::Log;

/// Dropping it closes the database. The threads do not hold it, so that drop can join them.
pub(crate) struct Running {
    files: Arc<Files>,
    tree: Arc<Tree>,
    log: Arc<Log>,
    health: Arc<Health>,
    checkpointer: Arc<Checkpointer>,
    background: Arc<Background>,
    /// Locked throughout a close.
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Running {
    /// Puts what was recovered into a checkpoint, which brings the log up, and starts the threads.
    pub fn start(
        files: Arc<Files>,
        tree: Arc<Tree>,
        log: Arc<Log>,
        health: Arc<Health>,
        checkpointer: Arc<Checkpointer>,
        background: Arc<Background>,
    ) -> Result<Self> {
        if !health.is_read_only() {
            // On a full disk the log stays down, and the first write tries again.
            tolerate_full_disk(checkpointer.checkpoint())?;
        }
        let running =
            Self { files, tree, log, health, checkpointer, background, threads: Mutex::default() };
        let started = running.background.start(&mut running.threads.lock());
        started.map_err(|cause| error::io(running.files.path(), "start a thread for", cause))?;
        Ok(running)
    }

    pub fn files(&self) -> &Files {
        &self.files
    }

    /// Takes a last checkpoint, and lets go of the threads, files and cache even if that fails.
    pub fn close(&self) -> Result<()> {
        let mut threads = self.threads.lock();
        if !self.health.close() {
            return Err(Error::Closed);
        }
        self.background.wake();
        for thread in threads.drain(..) {
            thread.join().expect("the thread catches its panics");
        }
        let result = match self.health.is_read_only() {
            true => self.files.check_present(),
            // After a failure the log has to keep the commits, through a power loss too.
            false => (self.checkpointer.checkpoint_for(Occasion::Close))
                .or_else(|error| self.log.sync_all().and(Err(error))),
        };
        self.log.close();
        self.files.close();
        self.tree.release_cache();
        result.and(self.health.take_unreported())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        match self.close() {
            Ok(()) | Err(Error::Closed) => {}
            Err(error) => tracing::error!(%error, "could not close the database cleanly"),
        }
    }
}
