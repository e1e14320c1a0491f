//! Shows which locks one thread holds, so that another can sample them.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The locks' addresses, or zeros.
static HELD: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; 8];

thread_local! {
    /// A bit for each free place in [`HELD`]. A thread that is not watched has none.
    static FREE: Cell<u8> = const { Cell::new(0) };
}

/// Watches the calling thread, until it ends. Only one may be watched at a time.
pub fn this_thread() {
    FREE.set(u8::MAX);
}

/// The addresses of the locks that it holds now.
pub fn held() -> impl Iterator<Item = usize> {
    HELD.iter().map(|lock| lock.load(Relaxed)).filter(|&address| address != 0)
}

pub(super) struct Shown(usize);

impl Shown {
    #[inline]
    pub fn new(address: usize) -> Option<Self> {
        let place = FREE.get().trailing_zeros() as usize;
        HELD.get(place)?.store(address, Relaxed);
        FREE.set(FREE.get() & !(1 << place));
        Some(Self(place))
    }
}

impl Drop for Shown {
    #[inline]
    fn drop(&mut self) {
        HELD[self.0].store(0, Relaxed);
        FREE.set(FREE.get() | 1 << self.0);
    }
}
