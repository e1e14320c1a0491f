//! Whether the database still takes calls, and failures that wait for a caller to hear of them.

use std::sync::OnceLock;

use tierstone_blockmgr::sync::{AtomicBool, Mutex, Ordering::SeqCst};

use crate::error::{self, Error, Result};

/// Every call reads it, so it shares a cache line with nothing that is written.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Health {
    read_only: bool,
    closed: AtomicBool,
    halted: OnceLock<Error>,
    has_unreported: AtomicBool,
    unreported: Mutex<Option<Error>>,
}

impl Health {
    pub fn new(read_only: bool) -> Self {
        Self { read_only, ..Self::default() }
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// Returns whether it was open until now.
    pub fn close(&self) -> bool {
        !self.closed.swap(true, SeqCst)
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.is_closed() { Err(Error::Closed) } else { Ok(()) }
    }

    #[inline]
    pub fn check_not_halted(&self) -> Result<()> {
        self.halted.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// Fails once the database has closed or halted.
    #[inline]
    pub fn check_running(&self) -> Result<()> {
        self.check_open()?;
        self.check_not_halted()
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_running()?;
        if self.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Refuses all writes from now on, and returns the error that they get. Call it through
    /// `Committer::halt`, which also wakes the commits that wait.
    pub fn halt(&self, cause: Error) -> Error {
        let first = self.halted.get_or_init(|| {
            tracing::error!(%cause, "refusing writes until the database is reopened");
            error::halted(cause)
        });
        first.clone()
    }

    /// Keeps a failure of work that no caller waits for.
    pub fn report_later(&self, error: Error) {
        tracing::warn!(%error, "background work failed");
        // These reach every writer anyway, and a full disk must not fail a delete.
        if !matches!(error, Error::Halted { .. } | Error::DiskFull { .. } | Error::Closed) {
            self.unreported.lock().get_or_insert(error);
            self.has_unreported.store(true, SeqCst);
        }
    }

    /// Returns a kept failure, once.
    #[inline]
    pub fn take_unreported(&self) -> Result<()> {
        if self.has_unreported.load(SeqCst) && self.has_unreported.swap(false, SeqCst) {
            return self.unreported.lock().take().map_or(Ok(()), Err);
        }
        Ok(())
    }
}
