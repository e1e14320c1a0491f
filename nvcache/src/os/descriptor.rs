//! Open files that a forked child does not get.
//!
//! A lock lasts until the last copy of its descriptor is closed. A child's copy would keep a dead
//! parent's lock, and the space of its deleted files, so the child closes these as it starts.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};

use super::locks::{Mutex, MutexGuard};
use super::process::{ForkHandlers, Local};

struct Registry {
    open: BTreeSet<RawFd>,
    forks: u64,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry { open: BTreeSet::new(), forks: 0 });
static CLOSING: ForkHandlers = ForkHandlers::new(before_fork, in_parent, in_child);

thread_local! {
    static HELD: Cell<Option<MutexGuard<'static, Registry>>> = const { Cell::new(None) };
}

extern "C" fn before_fork() {
    _ = HELD.try_with(|held| held.set(held.take().or_else(|| Some(REGISTRY.lock()))));
}

extern "C" fn in_parent() {
    if let Ok(Some(mut registry)) = HELD.try_with(Cell::take) {
        registry.forks += 1;
    }
}

extern "C" fn in_child() {
    if let Ok(Some(mut registry)) = HELD.try_with(Cell::take) {
        let inherited = std::mem::take(&mut registry.open);
        for &descriptor in &inherited {
            // SAFETY: it belongs to an `Unshared`, which a child can neither use nor drop.
            unsafe { libc::close(descriptor) };
        }
        // The allocator's own handlers may not have run yet.
        std::mem::forget(inherited);
    }
}

fn registry() -> MutexGuard<'static, Registry> {
    CLOSING.register();
    REGISTRY.lock()
}

/// A file that is open in this process alone.
pub struct Unshared(Local<File>);

impl Unshared {
    /// A child that was forked since `file` was opened keeps its copy.
    pub fn new(file: File) -> Self {
        let descriptor = file.as_raw_fd();
        let file = Local::new(file);
        registry().open.insert(descriptor);
        Self(file)
    }

    /// Calls `open` until no fork has come in between, so that the file is fit to hold a lock.
    pub fn open(open: impl Fn() -> io::Result<File>) -> io::Result<Self> {
        loop {
            let forks = registry().forks;
            let file = Self::new(open()?);
            if registry().forks == forks {
                return Ok(file);
            }
        }
    }

    /// The file, or an error in a child.
    #[inline]
    pub fn get(&self) -> io::Result<&File> {
        self.0.get().ok_or_else(|| io::Error::other("it was opened before this process forked"))
    }
}

impl Drop for Unshared {
    fn drop(&mut self) {
        if let Some(file) = self.0.get() {
            registry().open.remove(&file.as_raw_fd());
        }
    }
}
