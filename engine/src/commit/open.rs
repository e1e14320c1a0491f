//! The open transactions, which decide what evidence of conflicts is kept.
//!
//! A transaction registers in its thread's stripe and then looks whether evidence is being recorded.
//! The sequencer stops recording and then looks at the stripes. So one of them sees the other.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::striped::{Striped, thread_number};
use tierstone_blockmgr::sync::{AtomicU64, Mutex, Ordering::SeqCst};
use tierstone_btree::{Commit, Tree};

const NOT_RECORDING: u64 = u64::MAX;

/// A transaction's place among the open ones.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Began {
    thread: usize,
    commit: Commit,
}

pub(super) struct OpenTransactions {
    /// How many began at each commit.
    stripes: Striped<Mutex<BTreeMap<Commit, usize>>>,
    /// The commits after this are recorded. It changes under the sequencer's lock.
    recorded_after: CachePadded<AtomicU64>,
}

impl OpenTransactions {
    pub fn new() -> Self {
        Self { stripes: Striped::default(), recorded_after: AtomicU64::new(NOT_RECORDING).into() }
    }

    #[inline]
    pub fn begin(&self, tree: &Tree) -> Began {
        let thread = thread_number();
        let mut open = self.stripes.of(thread).lock();
        let commit = tree.visible();
        *open.entry(commit).or_default() += 1;
        Began { thread, commit }
    }

    #[inline]
    pub fn end(&self, Began { thread, commit }: Began) {
        match self.stripes.of(thread).lock().entry(commit) {
            Entry::Occupied(count) if *count.get() == 1 => drop(count.remove()),
            Entry::Occupied(count) => *count.into_mut() -= 1,
            Entry::Vacant(_) => unreachable!("a transaction ends once"),
        }
    }

    /// The commit after which all are recorded, unless none is.
    #[inline]
    pub fn recorded_after(&self) -> Option<Commit> {
        Some(self.recorded_after.load(SeqCst)).filter(|&at| at != NOT_RECORDING).map(Commit)
    }

    /// This and the next are called under the sequencer's lock.
    pub fn start_recording(&self, last: Commit) -> Commit {
        self.recorded_after().unwrap_or_else(|| {
            self.recorded_after.store(last.0, SeqCst);
            last
        })
    }

    /// Returns a commit that every transaction sees, now and later. It stops the recording if no more
    /// than `ignored` are open.
    pub fn review(&self, tree: &Tree, ignored: usize) -> Commit {
        let count = || {
            let (mut oldest, mut count) = (tree.visible(), 0);
            for stripe in self.stripes.iter() {
                for (&commit, &began) in stripe.lock().iter().take(2) {
                    (oldest, count) = (oldest.min(commit), count + began);
                }
            }
            (count > ignored).then_some(oldest)
        };
        count().unwrap_or_else(|| {
            let before = self.recorded_after.swap(NOT_RECORDING, SeqCst);
            count().inspect(|_| self.recorded_after.store(before, SeqCst)).unwrap_or(Commit::MAX)
        })
    }
}
