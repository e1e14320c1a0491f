//! The cache's memory: one budget, one heap, and the epochs that say when it may be freed.
//!
//! It calls nothing else in this crate. Whatever is linked into a tree is charged to the budget.
//! Whatever has been unlinked counts as retired until no reader can hold it, and is then freed.

mod budget;
mod epoch;
pub(crate) mod heap;
mod prefetch;
mod slot;
mod strain;

use std::sync::Arc;
use std::time::Duration;

use tierstone_blockmgr::sync::sleep;

pub(crate) use self::budget::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
use self::epoch::Epochs;
pub(crate) use self::epoch::Guard;
pub(crate) use self::heap::{Shared, Slice};
pub use self::prefetch::prefetch;
pub(crate) use self::prefetch::{LINE, Lines};
use self::slot::Erased;
pub(crate) use self::slot::{Garbage, Ref, Slot};
use self::strain::Strain;

/// One tree's memory. Each part that holds nodes holds this too, in its last field, so that the
/// nodes are dropped before the last collection.
pub(crate) struct Memory {
    budget: Arc<Budget>,
    epochs: Epochs<Vec<Erased>>,
    strain: Strain,
}

impl Memory {
    pub fn new(limit: u64) -> Self {
        Self {
            budget: Arc::new(Budget::new(limit)),
            epochs: Epochs::default(),
            strain: Strain::new(limit),
        }
    }

    #[inline]
    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// Nothing that this thread loads from a [`Slot`] is freed while the guard lives.
    #[inline]
    pub fn pin(&self) -> Guard<'_> {
        self.epochs.pin()
    }

    /// A place for what one operation unlinks.
    pub fn garbage(&self) -> Garbage<'_> {
        Garbage::new(&self.epochs)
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

    /// Withholds some of the budget if the heap has just grown for want of large holes.
    #[inline]
    pub fn heed_heap(&self, resident: impl FnOnce() -> u64) {
        self.strain.heed(&self.budget, resident);
    }

    /// Gives some of that back, if the heap has room again.
    pub fn relax(&self, resident: impl FnOnce() -> u64) {
        self.strain.relax(&self.budget, resident);
    }

    /// The same, for a caller that comes often.
    pub fn relax_now_and_then(&self, resident: impl FnOnce() -> u64) {
        if self.strain.is_due(&self.budget) {
            self.relax(resident);
        }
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
            self.epochs.collect();
            if self.epochs.retired() <= self.budget.retired_limit() {
                return;
            }
            sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(10));
        }
    }

    /// Frees all the garbage that can be freed now.
    pub fn collect(&self) {
        self.epochs.collect();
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
        self.collect();
    }
}
