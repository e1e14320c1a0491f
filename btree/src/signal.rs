//! Wakes a background thread.

use std::time::Duration;

use tierstone_blockmgr::sync::{AtomicBool, Condvar, Mutex, Ordering::SeqCst};

/// A flag that one thread sleeps on. Raising it again costs one load.
#[derive(Default)]
pub struct Signal {
    raised: AtomicBool,
    lock: Mutex<()>,
    wake: Condvar,
}

impl Signal {
    /// Ends the present wait, or the next.
    pub fn raise(&self) {
        if !self.raised.load(SeqCst) && !self.raised.swap(true, SeqCst) {
            let _lock = self.lock.lock();
            self.wake.notify_one();
        }
    }

    /// Waits until it is raised or `timeout` has passed, and lowers it.
    pub fn wait(&self, timeout: Duration) {
        let mut lock = self.lock.lock();
        if !self.raised.load(SeqCst) {
            self.wake.wait_for(&mut lock, timeout);
        }
        self.raised.store(false, SeqCst);
    }
}
