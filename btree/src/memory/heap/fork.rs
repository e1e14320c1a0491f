//! Leaving the heap whole for a forked child, which needs it for databases of its own.
//!
//! The thread that forks holds all of the heap's locks meanwhile. So no other is halfway through a
//! change, or holds a lock that nobody in the child would release.

use std::any::Any;
use std::cell::Cell;

use nvcache::os::ForkHandlers;

use super::{HEAP, shelves};

static HANDLERS: ForkHandlers = ForkHandlers::new(lock_all, unlock_all, unlock_all);

thread_local! {
    static HELD: Cell<Option<Box<dyn Any>>> = const { Cell::new(None) };
}

extern "C" fn lock_all() {
    let lock = || Box::new((shelves::lock_all(), HEAP.lock())) as Box<dyn Any>;
    let _ = HELD.try_with(|held| held.set(Some(held.take().unwrap_or_else(lock))));
}

extern "C" fn unlock_all() {
    drop(HELD.try_with(Cell::take));
}

/// Call it before taking any of those locks.
#[inline]
pub(super) fn guard() {
    HANDLERS.register();
}
