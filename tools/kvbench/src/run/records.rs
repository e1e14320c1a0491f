//! Which records must exist, while threads insert and truncate.
//!
//! Inserts finish out of order, so the frontier is the lowest number that is not yet committed.
//! Every record from the floor up to the frontier is in the database: to miss one is an error.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use parking_lot::Mutex;

/// Aligned, so that inserts do not slow the reads of what lies beside it.
#[repr(align(128))]
pub struct Records {
    floor: AtomicU64,
    frontier: AtomicU64,
    next: AtomicU64,
    /// Committed numbers beyond the frontier.
    ahead: Mutex<BinaryHeap<Reverse<u64>>>,
}

impl Records {
    pub fn new(present: Range<u64>) -> Self {
        Self {
            floor: present.start.into(),
            frontier: present.end.into(),
            next: present.end.into(),
            ahead: Mutex::default(),
        }
    }

    pub fn floor(&self) -> u64 {
        self.floor.load(Acquire)
    }

    pub fn frontier(&self) -> u64 {
        self.frontier.load(Acquire)
    }

    /// The number for a new record. The frontier stops at it until it is [`Self::committed`].
    pub fn reserve(&self) -> u64 {
        self.next.fetch_add(1, Relaxed)
    }

    pub fn committed(&self, record: u64) {
        let mut ahead = self.ahead.lock();
        ahead.push(Reverse(record));
        let mut frontier = self.frontier.load(Relaxed);
        while ahead.peek() == Some(&Reverse(frontier)) {
            ahead.pop();
            frontier += 1;
        }
        self.frontier.store(frontier, Release);
    }

    /// Call this before removing the records below `floor`.
    pub fn raise_floor(&self, floor: u64) {
        self.floor.store(floor, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_frontier_waits_for_the_slowest_insert() {
        let records = Records::new(0..10);
        let [slow, second, third] = [(); 3].map(|()| records.reserve());
        records.committed(third);
        records.committed(second);
        assert_eq!(records.frontier(), 10);
        records.committed(slow);
        assert_eq!(records.frontier(), 13);
    }
}
