//! The locks, atomics and waits that order the engine's threads come from here, so that a model
//! checker can put its own in their place. `--cfg shuttle` does that, for `tests/interleavings`.
//! Counters, and locks under which nothing here is called, need not.

pub use std::sync::atomic::Ordering;

pub use self::primitives::*;

#[cfg(not(shuttle))]
mod primitives {
    pub use std::hint::spin_loop;
    pub use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};
    pub use std::thread::{ThreadId, current, sleep};

    pub use nvcache::os::locks::{Condvar, Mutex, MutexGuard, RwLock};

    /// How long to spin for another thread before sleeping: a few microseconds, which is about
    /// what waking a sleeper costs.
    pub const SPINS: usize = 200;
}

/// Shuttle's primitives behind the same interface, which has no poisoning.
#[cfg(shuttle)]
#[expect(missing_docs, reason = "each item is documented by the one that it stands in for")]
mod primitives {
    use std::ops::{Deref, DerefMut};
    use std::sync::PoisonError;
    use std::time::Duration;

    use nvcache::os::locks::acquired;
    pub use shuttle::hint::spin_loop;
    pub use shuttle::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};
    use shuttle::sync::{RwLockReadGuard, RwLockWriteGuard};
    pub use shuttle::thread::{ThreadId, current};

    /// Few, so that schedules reach the sleeping that follows.
    pub const SPINS: usize = 2;

    /// There is no clock: a thread that sleeps lets the others run.
    pub fn sleep(_: Duration) {
        shuttle::thread::yield_now();
    }

    #[derive(Debug, Default)]
    pub struct Mutex<T>(shuttle::sync::Mutex<T>);

    pub struct MutexGuard<'a, T> {
        mutex: &'a Mutex<T>,
        /// `None` only while a [`Condvar`] has it.
        held: Option<shuttle::sync::MutexGuard<'a, T>>,
    }

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Self(shuttle::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            let held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            MutexGuard { mutex: self, held: Some(held) }
        }

        pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            Some(MutexGuard { mutex: self, held: Some(acquired(self.0.try_lock())?) })
        }
    }

    impl<T> Deref for MutexGuard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            self.held.as_ref().expect("it is not waiting")
        }
    }

    impl<T> DerefMut for MutexGuard<'_, T> {
        fn deref_mut(&mut self) -> &mut T {
            self.held.as_mut().expect("it is not waiting")
        }
    }

    #[derive(Debug, Default)]
    pub struct Condvar(shuttle::sync::Condvar);

    impl Condvar {
        pub fn new() -> Self {
            Self::default()
        }

        pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
            let held = guard.held.take().expect("it is not waiting");
            guard.held = Some(self.0.wait(held).unwrap_or_else(PoisonError::into_inner));
        }

        /// Times out as soon as the others have had a chance to run.
        pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) {
            guard.held = None;
            sleep(timeout);
            *guard = guard.mutex.lock();
        }

        pub fn notify_one(&self) {
            self.0.notify_one();
        }

        pub fn notify_all(&self) {
            self.0.notify_all();
        }
    }

    #[derive(Debug, Default)]
    pub struct RwLock<T>(shuttle::sync::RwLock<T>);

    impl<T> RwLock<T> {
        pub fn new(value: T) -> Self {
            Self(shuttle::sync::RwLock::new(value))
        }

        pub fn read(&self) -> RwLockReadGuard<'_, T> {
            self.0.read().unwrap_or_else(PoisonError::into_inner)
        }

        pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
            acquired(self.0.try_read())
        }

        pub fn write(&self) -> RwLockWriteGuard<'_, T> {
            self.0.write().unwrap_or_else(PoisonError::into_inner)
        }
    }
}
