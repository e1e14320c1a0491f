//! Turning what has been unlinked into free memory, and free memory back to the system.

use std::time::Duration;

use tierstone_blockmgr::sync::sleep;

use crate::heap;
use crate::tree::Tree;

impl Tree {
    /// Sleeps, so that a thread that was preempted while pinned gets to run.
    #[cold]
    pub(crate) fn await_reclamation(&self) {
        let mut pause = Duration::from_micros(50);
        loop {
            self.collect_all();
            if self.epochs.retired() <= self.budget.retired_limit() {
                return;
            }
            sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(10));
        }
    }

    /// Call it once a commit of `bytes` has ended and its buffers are dropped. If it was large, the
    /// memory that it took goes back to the system.
    #[inline]
    pub fn release_memory_of(&self, bytes: u64) {
        if bytes > (self.budget.limit / 8).max(8 << 20) {
            // Another thread may have reconciled it, and not yet let go of the overlays.
            drop(self.gate.write());
            self.await_reclamation();
            heap::release_free_pages();
        }
    }

    /// Frees all the garbage that can be freed now.
    pub(crate) fn collect_all(&self) {
        // Garbage is safe two epochs later, and each collection advances by at most one.
        let mut in_vain = 0;
        while in_vain < 4 && self.epochs.retired() > 0 {
            let before = self.epochs.retired();
            self.epochs.collect();
            in_vain = if self.epochs.retired() < before { 0 } else { in_vain + 1 };
        }
        heap::trim();
    }
}
