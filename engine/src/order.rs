//! Publishing commits in order, though they are applied in parallel.
//!
//! A commit whose turn has not come is left in a set, for whoever closes the gap to publish. Its
//! thread sleeps: the one it waits for may have been preempted, and needs the processor.

use std::collections::BTreeSet;

use tierstone_blockmgr::Result;
use tierstone_blockmgr::sync::{AtomicUsize, Condvar, Mutex, Ordering::SeqCst, SPINS, spin_loop};
use tierstone_btree::Commit;

use crate::engine::Engine;

#[derive(Default)]
pub(crate) struct Order {
    sleepers: AtomicUsize,
    ready: Mutex<BTreeSet<Commit>>,
    advanced: Condvar,
}

impl Order {
    pub fn wake_all(&self) {
        let _ready = self.ready.lock();
        self.advanced.notify_all();
    }
}

impl Engine {
    /// Makes an applied commit visible, and returns once it is.
    #[inline]
    pub fn publish(&self, commit: Commit) -> Result<()> {
        for _ in 0..SPINS {
            if self.tree.visible().next() == commit {
                self.tree.publish(commit);
                // Either this sees a sleeper, or that sleeper sees the store above.
                if self.order.sleepers.load(SeqCst) > 0 {
                    self.publish_ready(&mut self.order.ready.lock());
                    self.order.advanced.notify_all();
                }
                return Ok(());
            }
            if self.order.sleepers.load(SeqCst) > 0 {
                break;
            }
            spin_loop();
        }
        self.sleep_until(commit, true)
    }

    /// Returns once another thread has published `commit`.
    pub fn await_visible(&self, commit: Commit) -> Result<()> {
        if self.tree.visible() >= commit { Ok(()) } else { self.sleep_until(commit, false) }
    }

    /// Returns whether any commit's turn had come.
    fn publish_ready(&self, ready: &mut BTreeSet<Commit>) -> bool {
        let visible = self.tree.visible();
        let mut last = visible;
        while ready.remove(&last.next()) {
            last = last.next();
        }
        // Nobody else can publish meanwhile: the next commit was in the set.
        if last > visible {
            self.tree.publish(last);
        }
        last > visible
    }

    fn sleep_until(&self, commit: Commit, is_ours: bool) -> Result<()> {
        let mut ready = self.order.ready.lock();
        self.order.sleepers.fetch_add(1, SeqCst);
        if is_ours {
            ready.insert(commit);
            if self.publish_ready(&mut ready) {
                self.order.advanced.notify_all();
            }
        }
        let mut result = Ok(());
        while result.is_ok() && self.tree.visible() < commit {
            result = self.health.check_not_halted();
            if result.is_ok() {
                self.order.advanced.wait(&mut ready);
            }
        }
        if is_ours && result.is_err() {
            // A commit that has failed must not be published by another thread.
            ready.remove(&commit);
        }
        self.order.sleepers.fetch_sub(1, SeqCst);
        result
    }
}
