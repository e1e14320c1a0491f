//! Knowing when no reader can still hold what has been unlinked.
//!
//! A reader counts itself in one of its stripe's two counters, picked by the epoch's parity. The
//! epoch advances once the other counter is zero in every stripe. New readers stay out of that one,
//! so it drains however many come. No step depends on the number of threads, or of trees.
//!
//! Pinning, unlinking, following a link and reading the counters are all sequentially consistent. So
//! a reader that got hold of something before it was unlinked shows in any later look at its counter.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use nvcache::os::locks::Mutex;
use tierstone_blockmgr::striped::Striped;

/// The first advance after an unlinking may have looked at the counters before it. The next two
/// have looked at one parity each.
const GRACE: u64 = 3;

/// Advancing reads every stripe, so a thread lets this many bytes gather first, or this many items.
const WORTH_COLLECTING: (u64, usize) = (32 << 10, 32);

/// One tree's readers and garbage, so that a reader of one database never holds up another's memory.
#[derive(Default)]
pub(super) struct Epochs<T> {
    epoch: CachePadded<AtomicU64>,
    retired: CachePadded<AtomicU64>,
    readers: Striped<[AtomicUsize; 2]>,
    bags: Striped<Mutex<Bag<T>>>,
}

#[derive(Default)]
struct Bag<T> {
    /// Oldest first, each with the epoch in which it may be dropped, and its bytes.
    items: VecDeque<(u64, u64, T)>,
    /// What has come since a thread last tried to collect it.
    fresh: (u64, usize),
}

/// Keeps its thread pinned.
pub(crate) struct Guard<'a>(&'a AtomicUsize);

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}

impl<T> Epochs<T> {
    #[inline]
    pub fn pin(&self) -> Guard<'_> {
        // Either counter is safe. The right one only lets the other drain.
        let counter = &self.readers.own()[self.epoch.load(Relaxed) as usize % 2];
        counter.fetch_add(1, SeqCst);
        Guard(counter)
    }

    /// Bytes that are unlinked but not yet freed.
    #[inline]
    pub fn retired(&self) -> u64 {
        self.retired.load(Relaxed)
    }

    /// Drops `unlinked`, which keeps `bytes` alive, once the threads that are pinned now are not.
    pub fn retire(&self, unlinked: T, bytes: u64) {
        self.retired.fetch_add(bytes, Relaxed);
        let own = self.bags.own();
        let mut bag = own.lock();
        bag.items.push_back((self.epoch.load(SeqCst) + GRACE, bytes, unlinked));
        bag.fresh = (bag.fresh.0 + bytes, bag.fresh.1 + 1);
        if bag.fresh.0 >= WORTH_COLLECTING.0 || bag.fresh.1 >= WORTH_COLLECTING.1 {
            drop(bag);
            self.empty(own, self.advance());
        }
    }

    /// Frees all that no reader can hold any more.
    pub fn collect(&self) {
        let epoch = self.advance();
        self.bags.iter().for_each(|bag| self.empty(bag, epoch));
    }

    /// Advances as far as the readers allow and the newest garbage needs. Returns the epoch.
    fn advance(&self) -> u64 {
        let first = self.epoch.load(SeqCst);
        for epoch in first..first + GRACE {
            let next = (epoch + 1) as usize % 2;
            if self.readers.iter().any(|counters| counters[next].load(SeqCst) > 0)
                || self.epoch.compare_exchange(epoch, epoch + 1, SeqCst, SeqCst).is_err()
            {
                break;
            }
        }
        self.epoch.load(SeqCst)
    }

    fn empty(&self, bag: &Mutex<Bag<T>>, epoch: u64) {
        let mut bag = bag.lock();
        let safe = bag.items.partition_point(|(from, ..)| *from <= epoch);
        let items = Vec::from_iter(bag.items.drain(..safe));
        bag.fresh = (0, 0);
        drop(bag);
        let bytes = items.iter().map(|(_, bytes, _)| bytes).sum();
        drop(items);
        self.retired.fetch_sub(bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn garbage_outlives_the_readers_that_were_pinned_at_any_epoch_but_not_later_ones() {
        let (epochs, item) = (Epochs::<Arc<()>>::default(), Arc::new(()));
        for _ in 0..4 {
            let mut pinned = epochs.pin();
            epochs.retire(item.clone(), 10);
            (0..10).for_each(|_| epochs.collect());
            assert_eq!((Arc::strong_count(&item), epochs.retired()), (2, 10));
            // Some reader is pinned at every moment.
            for _ in 0..GRACE {
                drop(std::mem::replace(&mut pinned, epochs.pin()));
                epochs.collect();
            }
            assert_eq!((Arc::strong_count(&item), epochs.retired()), (1, 0));
        }
    }
}
