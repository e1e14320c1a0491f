//! The way from a handle to its engine, which a forked child cannot take.
//!
//! A child has the engine's memory but none of its threads, so locks there may be held for ever,
//! and its writes would be a second writer's. It neither uses nor drops anything of the engine.

use std::sync::Arc;

use nvcache::os::Local;
use tierstone_blockmgr::striped::Striped;

use crate::engine::Engine;
use crate::error::{Error, Result};

/// Dropping the last clone closes the database, in the process that opened it.
#[derive(Clone)]
pub(crate) struct Handle(Arc<Share>);

/// The alignment keeps these fields, which every call reads, off the cache line of a reference count.
#[repr(align(128))]
struct Share {
    engine: Arc<Local<Engine>>,
    /// Handles with counts of their own, for scans and transactions to take.
    leases: Option<Striped<Handle>>,
}

impl Handle {
    pub(super) fn new(engine: Engine) -> Self {
        let engine = Arc::new(Local::new(engine));
        let lease = || Self(Arc::new(Share { engine: engine.clone(), leases: None }));
        Self(Arc::new(Share { leases: Some(Striped::new(lease)), engine }))
    }

    /// A clone that writes no cache line that other threads do.
    #[inline]
    pub(super) fn lease(&self) -> Self {
        self.0.leases.as_ref().map_or(self, Striped::own).clone()
    }

    #[inline]
    pub fn get(&self) -> Result<&Engine> {
        match self.0.engine.get() {
            Some(engine) => Ok(engine),
            None => Err(Error::Forked),
        }
    }

    /// The same without an error, which would have to be dropped.
    #[inline]
    pub(super) fn if_own(&self) -> Option<&Engine> {
        self.0.engine.get()
    }

    /// Makes something that points into the engine, and that only its process may use or drop.
    #[inline]
    pub(super) fn make<T>(&self, make: impl FnOnce(&Engine) -> T) -> Local<T> {
        self.0.engine.get().map_or_else(Local::absent, |engine| Local::new(make(engine)))
    }

    #[inline]
    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0.engine, &other.0.engine)
    }
}
