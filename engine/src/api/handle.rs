//! The way from a handle to its engine, which a forked child cannot take.
//!
//! A child has the engine's memory but none of its threads, so locks there may be held for ever,
//! and its writes would be a second writer's. It neither uses nor drops anything of the engine.

use std::sync::Arc;

use nvcache::os::Local;

use crate::engine::Engine;
use crate::error::{Error, Result};

/// Dropping the last clone closes the database, in the process that opened it.
#[derive(Clone)]
pub(crate) struct Handle(Arc<Local<Engine>>);

impl Handle {
    pub(super) fn new(engine: Engine) -> Self {
        Self(Arc::new(Local::new(engine)))
    }

    #[inline]
    pub fn get(&self) -> Result<&Engine> {
        match self.0.get() {
            Some(engine) => Ok(engine),
            None => Err(Error::Forked),
        }
    }

    /// Makes something that points into the engine, and that only its process may use or drop.
    #[inline]
    pub(super) fn make<T>(&self, make: impl FnOnce(&Engine) -> T) -> Local<T> {
        self.0.get().map_or_else(Local::absent, |engine| Local::new(make(engine)))
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
