//! Whether the database still takes calls, and failures that wait for a caller to hear of them.

use std::any::Any;
use std::sync::OnceLock;

use tierstone_blockmgr::sync::{AtomicBool, Mutex, Ordering::SeqCst};

use crate::error::{self, Error, Result};

#[derive(Default)]
pub(crate) struct Health {
    closed: AtomicBool,
    halted: OnceLock<Error>,
    has_unreported: AtomicBool,
    unreported: Mutex<Option<Error>>,
}

impl Health {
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

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        self.check_not_halted()
    }

    /// Refuses all writes from now on, and returns the error that they get.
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

pub(crate) fn panic_error(payload: &(dyn Any + Send)) -> Error {
    let text = payload.downcast_ref::<&str>().copied();
    let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    error::panicked(text.unwrap_or("no message"))
}
