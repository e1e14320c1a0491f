//! Telling a forked child from the process that made a value.
//!
//! A child has a copy of all memory but only one thread. Whatever the others were changing is half
//! changed, and their locks stay held. So a child neither uses nor drops what it has inherited.
#![allow(unsafe_code)]

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

/// Every read of a database loads this, so it shares its cache line with nothing that is written.
#[repr(align(128))]
struct Generation(AtomicU32);

/// Higher in a child than in its parent.
static GENERATION: Generation = Generation(AtomicU32::new(0));

static COUNTING: ForkHandlers = ForkHandlers::new(nothing, nothing, next_generation);

extern "C" fn nothing() {}

extern "C" fn next_generation() {
    GENERATION.0.fetch_add(1, Relaxed);
}

/// Functions that the C library calls around each `fork`, on the thread that forks.
pub struct ForkHandlers {
    before: extern "C" fn(),
    in_parent: extern "C" fn(),
    in_child: extern "C" fn(),
    registered: AtomicBool,
}

impl ForkHandlers {
    /// Each function must bear being called twice in a row.
    pub const fn new(
        before: extern "C" fn(),
        in_parent: extern "C" fn(),
        in_child: extern "C" fn(),
    ) -> Self {
        Self { before, in_parent, in_child, registered: AtomicBool::new(false) }
    }

    /// Threads that race may each register them. A `Once` would hang a child that was forked
    /// while another thread was inside it.
    #[inline]
    pub fn register(&self) {
        if !self.registered.load(Acquire) {
            // SAFETY: the handlers are safe functions, which live as long as this code does.
            let result = unsafe {
                libc::pthread_atfork(Some(self.before), Some(self.in_parent), Some(self.in_child))
            };
            // It fails only for lack of memory, and the next call then tries again.
            self.registered.fetch_or(result == 0, Release);
        }
    }
}

/// A process, as distinct from the children that it forks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(u32);

impl Process {
    /// The one that calls this.
    #[inline]
    pub fn current() -> Self {
        COUNTING.register();
        Self(GENERATION.0.load(Relaxed))
    }

    /// It costs one load, and no system call.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == GENERATION.0.load(Relaxed)
    }
}

/// A value that only the process that made it can reach or drop.
pub struct Local<T> {
    process: Process,
    value: Option<T>,
}

impl<T> Local<T> {
    /// Gives `value` to this process.
    #[inline]
    pub fn new(value: T) -> Self {
        Self { process: Process::current(), value: Some(value) }
    }

    /// One that no process can reach: what a child gets where it would have made one.
    pub fn absent() -> Self {
        Self { process: Process::current(), value: None }
    }

    /// `None` in a child.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.value.as_ref().filter(|_| self.process.is_current())
    }

    /// `None` in a child.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.value.as_mut().filter(|_| self.process.is_current())
    }

    /// `None` in a child.
    #[inline]
    pub fn into_inner(mut self) -> Option<T> {
        self.value.take_if(|_| self.process.is_current())
    }
}

impl<T: Clone> Clone for Local<T> {
    fn clone(&self) -> Self {
        Self { process: self.process, value: self.get().cloned() }
    }
}

impl<T> Drop for Local<T> {
    #[inline]
    fn drop(&mut self) {
        if !self.process.is_current() {
            std::mem::forget(self.value.take());
        }
    }
}

/// A value that starts afresh in each child.
pub struct PerProcess<T>(OnceLock<Box<(Local<T>, Self)>>);

impl<T> PerProcess<T> {
    /// One that no process has used yet.
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Default> PerProcess<T> {
    /// This process's value, which follows those of its ancestors.
    pub fn get(&self) -> &T {
        let (value, later) = &**self.0.get().unwrap_or_else(|| {
            // Not inside the cell, where waiting for a fork to end would leave the child's copy locked.
            let first = Box::new((Local::new(T::default()), Self::new()));
            self.0.get_or_init(|| first)
        });
        value.get().unwrap_or_else(|| later.get())
    }
}
