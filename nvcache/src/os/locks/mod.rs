//! The standard library's locks, without poisoning.
//!
//! Not `parking_lot`'s: it queues all waiting threads in one table for the process. A forked child
//! inherits that table with entries for threads that it lacks, and then hangs or crashes on locks of
//! its own. These keep all their state in the lock, and their queues in the kernel.
#![expect(missing_docs, reason = "each item is documented by the one that it wraps")]

#[cfg(feature = "internal-lock-shares")]
pub mod watch;

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{self, PoisonError, RwLockReadGuard, RwLockWriteGuard};
use std::sync::{TryLockError, TryLockResult};
use std::time::Duration;

/// The guard, whether or not a holder has panicked.
#[inline]
pub fn acquired<G>(attempt: TryLockResult<G>) -> Option<G> {
    match attempt {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

#[derive(Debug, Default)]
pub struct Mutex<T>(sync::Mutex<T>);

pub struct MutexGuard<'a, T> {
    /// It is empty only while a [`Condvar`] waits.
    held: Option<sync::MutexGuard<'a, T>>,
    #[cfg(feature = "internal-lock-shares")]
    _shown: Option<watch::Shown>,
}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard {
            held: Some(self.0.lock().unwrap_or_else(PoisonError::into_inner)),
            #[cfg(feature = "internal-lock-shares")]
            _shown: watch::Shown::new(std::ptr::from_ref(self).addr()),
        }
    }

    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(MutexGuard {
            held: Some(acquired(self.0.try_lock())?),
            #[cfg(feature = "internal-lock-shares")]
            _shown: None,
        })
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.held.as_ref().expect("it is not waiting")
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().expect("it is not waiting")
    }
}

/// A wait may end for no reason. Whoever notifies must have held the mutex since the change that
/// the waiters are to see.
#[derive(Debug, Default)]
pub struct Condvar {
    inner: sync::Condvar,
    /// Saves a system call when nobody waits. It changes under the mutex, which orders it.
    waiters: AtomicUsize,
}

impl Condvar {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.waiting(guard, |held| self.inner.wait(held).unwrap_or_else(PoisonError::into_inner));
    }

    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) {
        self.waiting(guard, |held| {
            self.inner.wait_timeout(held, timeout).unwrap_or_else(PoisonError::into_inner).0
        });
    }

    fn waiting<'a, T>(
        &self,
        guard: &mut MutexGuard<'a, T>,
        wait: impl FnOnce(sync::MutexGuard<'a, T>) -> sync::MutexGuard<'a, T>,
    ) {
        self.waiters.fetch_add(1, Relaxed);
        guard.held = guard.held.take().map(wait);
        self.waiters.fetch_sub(1, Relaxed);
    }

    #[inline]
    pub fn notify_one(&self) {
        if self.waiters.load(Relaxed) > 0 {
            self.inner.notify_one();
        }
    }

    #[inline]
    pub fn notify_all(&self) {
        if self.waiters.load(Relaxed) > 0 {
            self.inner.notify_all();
        }
    }
}

#[derive(Debug, Default)]
pub struct RwLock<T>(sync::RwLock<T>);

impl<T> RwLock<T> {
    pub const fn new(value: T) -> Self {
        Self(sync::RwLock::new(value))
    }

    #[inline]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        acquired(self.0.try_read())
    }

    #[inline]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
