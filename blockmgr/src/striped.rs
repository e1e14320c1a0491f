//! State that threads write without sharing a cache line: each uses one stripe of several.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// A small number that differs between threads started close together.
#[inline]
pub fn thread_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = NEXT.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

/// How many threads can run at once.
#[inline]
pub fn processors() -> usize {
    // Not a `OnceLock`, which a forked child could find half made.
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    if KNOWN.load(Relaxed) == 0 {
        KNOWN.store(std::thread::available_parallelism().map_or(1, usize::from), Relaxed);
    }
    KNOWN.load(Relaxed)
}

/// Several values for each processor, so that the threads that are running seldom share one.
/// Visiting them all costs the same however many threads there are.
#[derive(Debug)]
pub struct Striped<T>(Box<[CachePadded<T>]>);

impl<T> Striped<T> {
    /// Calls `make` for each stripe.
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        let len = if cfg!(shuttle) { 2 } else { (4 * processors()).clamp(8, 256) };
        Self((0..len.next_power_of_two()).map(|_| make().into()).collect())
    }

    /// The calling thread's stripe.
    #[inline]
    pub fn own(&self) -> &T {
        self.of(thread_number())
    }

    /// The stripe of the thread with this [`thread_number`].
    #[inline]
    pub fn of(&self, thread: usize) -> &T {
        &self.0[thread & (self.0.len() - 1)]
    }

    /// Every stripe.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &T> {
        self.0.iter().map(|stripe| &**stripe)
    }
}

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}

/// A statistic for hot paths.
#[derive(Debug, Default)]
pub struct Counter(Striped<AtomicU64>);

impl Counter {
    /// Counts one.
    #[inline]
    pub fn increment(&self) {
        self.add(1);
    }

    /// Counts `n`.
    #[inline]
    pub fn add(&self, n: u64) {
        self.0.own().fetch_add(n, Relaxed);
    }

    /// All that has been counted.
    pub fn sum(&self) -> u64 {
        self.0.iter().map(|stripe| stripe.load(Relaxed)).sum()
    }
}
