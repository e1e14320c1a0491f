//! Asking the processor for memory before it is needed.

#![allow(unsafe_code)]

/// The size of a cache line.
pub(crate) const LINE: usize = 64;

/// Starts fetching `lines` cache lines. Any address will do: a prefetch never faults.
#[inline(always)]
pub fn prefetch(address: usize, lines: usize) {
    // Null would cost a walk of the page tables.
    if address == 0 {
        return;
    }
    #[cfg(target_arch = "x86_64")]
    for line in 0..lines {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: SSE is part of x86-64, and a prefetch reads nothing that the program can see.
        unsafe {
            _mm_prefetch(
                std::ptr::without_provenance(address.wrapping_add(LINE * line)),
                _MM_HINT_T0,
            )
        };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (address, lines);
}

/// Some cache lines in a row: the address of the first, with their number in its spare bits.
#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub(crate) struct Lines(pub usize);

impl Lines {
    /// The processor has about so many misses under way at once.
    const MOST: usize = 20;

    /// Those that hold the `len` bytes at `address`, or the first few.
    #[inline(always)]
    pub fn of(address: usize, len: usize) -> Self {
        Self::new(address / LINE, (address % LINE + len).div_ceil(LINE))
    }

    #[inline(always)]
    pub fn new(first: usize, count: usize) -> Self {
        Self(first.wrapping_mul(LINE) | count.min(Self::MOST))
    }

    /// The number of the first line.
    #[inline(always)]
    pub fn first(self) -> usize {
        self.0 / LINE
    }

    #[inline(always)]
    pub fn count(self) -> usize {
        self.0 % LINE
    }

    #[inline(always)]
    pub fn prefetch(self) {
        let (start, count) = (self.first() * LINE, self.count());
        // Groups of a fixed size need no loop, and overlapping ones fetch nothing more.
        let from_both_ends = |group: usize| {
            prefetch(start, group);
            prefetch(start.wrapping_add((count - group) * LINE), group);
        };
        match count {
            0 => {}
            1..=2 => from_both_ends(1),
            3..=4 => from_both_ends(2),
            5..=8 => from_both_ends(4),
            9..=16 => from_both_ends(8),
            _ => from_both_ends(Self::MOST / 2),
        }
    }
}
