//! The cache's memory: one budget, one heap, and the epochs that say when it may be freed.
//!
//! It calls nothing else in this crate. Whatever is linked into a tree is charged to the budget.
//! Whatever has been unlinked counts as retired until no reader can hold it, and is then freed.

mod budget;
mod counter;
mod epoch;
pub(crate) mod heap;
mod prefetch;

use std::sync::Arc;
use std::time::Duration;

use tierstone_blockmgr::sync::sleep;

pub(crate) use self::budget::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
pub(crate) use self::counter::{Counter, thread_number};
use self::epoch::Epochs;
pub(crate) use self::epoch::{Garbage, Guard, Ref, Slot};
pub(crate) use self::heap::{Shared, Slice};
pub(crate) use self::prefetch::prefetch;

/// One tree's memory. Each part that holds nodes holds this too, in its last field, so that the
/// nodes are dropped before the last collection.
pub(crate) struct Memory {
    budget: Arc<Budget>,
    epochs: Epochs,
}

impl Memory {
    pub fn new(limit: u64) -> Self {
        Self { budget: Arc::new(Budget::new(limit)), epochs: Epochs::default() }
    }

    #[inline]
    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// Nothing that this thread loads from a [`Slot`] is freed while the guard lives.
    #[inline]
    pub fn pin(&self) -> Guard {
        self.epochs.pin()
    }

    /// A place for what one operation unlinks.
    pub fn garbage(&self) -> Garbage<'_> {
        self.epochs.garbage()
    }

    /// Bytes that are unlinked but not yet freed.
    pub fn retired(&self) -> u64 {
        self.epochs.retired()
    }

    /// Gets the heap's next segment ready if it has just grown. Call it while nobody waits for you.
    #[inline]
    pub fn look_ahead(&self) {
        heap::look_ahead();
    }

    /// Waits while too much is retired. The caller is not pinned.
    #[inline]
    pub fn limit_retired(&self) {
        if self.epochs.retired() > self.budget.retired_limit() {
            self.await_collection();
        }
    }

    /// Sleeps, so that a thread that was preempted while pinned gets to run.
    #[cold]
    fn await_collection(&self) {
        let mut pause = Duration::from_micros(50);
        loop {
            self.collect();
            if self.epochs.retired() <= self.budget.retired_limit() {
                return;
            }
            sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(10));
        }
    }

    /// Frees all the garbage that can be freed now.
    pub fn collect(&self) {
        // Garbage is safe two epochs later, and each collection advances by at most one.
        let mut in_vain = 0;
        while in_vain < 4 && self.epochs.retired() > 0 {
            let before = self.epochs.retired();
            self.epochs.collect();
            in_vain = if self.epochs.retired() < before { 0 } else { in_vain + 1 };
        }
        heap::trim();
    }

    /// Frees the garbage, and gives every free page back to the system. It is slow.
    pub fn release_to_system(&self) {
        self.await_collection();
        heap::release_free_pages();
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // Idle threads' handles keep the collector alive, and would keep its garbage too.
        self.collect();
    }
}
