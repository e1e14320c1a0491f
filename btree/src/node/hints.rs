//! What a parent remembers of where its children keep their keys.
//!
//! In a large cache, each pointer on the way to a row is a miss of the processor's caches. A hint lets
//! a descent ask for a child, and for what the child points to, at once. Hints are only prefetched, so
//! a wrong one costs time and nothing else. The next descent corrects it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::memory::{ALLOCATION_OVERHEAD, Budget, Gauge, LINE, Lines, Slice, prefetch};

/// Nodes get hints while inner pages take less than this share of the cache.
const CHEAP_UNDER: u64 = 32;

/// A hint has two line numbers of so many bits, and a count in the rest. Each stands for the line with
/// those low bits that is nearest to the child, so it reaches 32 GiB each way.
const BITS: u32 = 30;
const MOST_LINES: u64 = (1 << (64 - 2 * BITS)) - 1;

/// The part of a leaf that a descent is for.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Rows,
    Versions,
}

/// What a child points to: a small struct, if it has one, and the keys that are searched.
#[derive(Clone, Copy)]
pub(super) struct Whereabouts {
    pub header: usize,
    pub keys: Lines,
}

impl Whereabouts {
    #[inline(always)]
    pub fn prefetch(self) {
        prefetch(self.header, 2);
        self.keys.prefetch();
    }

    /// Fetches them unless `hint` has. Only a wrong one is written, so readers share its cache line.
    #[inline(always)]
    pub fn arrive(self, hint: Option<Hint>) {
        match hint {
            Some(Hint { packed, .. }) if packed == self.pack() => return,
            Some(Hint { cell, .. }) => cell.store(self.pack(), Relaxed),
            None => {}
        }
        self.prefetch();
    }

    #[inline(always)]
    fn pack(self) -> u64 {
        let low = |line: usize| line as u64 % (1 << BITS);
        let count = (self.keys.count() as u64).min(MOST_LINES);
        low(self.header / LINE) | low(self.keys.first()) << BITS | count << (2 * BITS)
    }

    #[inline(always)]
    fn unpack(packed: u64, child: usize) -> Self {
        let (near, spare) = (child / LINE, 64 - BITS);
        let line = |low: u64| {
            let distance = (low.wrapping_sub(near as u64) << spare) as i64 >> spare;
            if low << spare == 0 { 0 } else { near.wrapping_add_signed(distance as isize) }
        };
        Self {
            header: line(packed).wrapping_mul(LINE),
            keys: Lines::new(line(packed >> BITS), (packed >> (2 * BITS)) as usize),
        }
    }
}

/// One for the rows of each child and then, above leaves, one for the versions of each. Or none.
pub(super) struct Hints(Option<Slice<AtomicU64>>);

impl Hints {
    pub fn new(budget: &Budget, level: u8, children: usize) -> Self {
        let is_cheap = budget.get(Gauge::Inner) < budget.limit / CHEAP_UNDER;
        let len = if level == 1 { 2 * children } else { children };
        Self((is_cheap && children > 1).then(|| Slice::from_fn(len, |_| AtomicU64::new(0))))
    }

    pub fn memory(&self) -> usize {
        self.0.as_deref().map_or(0, |hints| size_of_val(hints) + ALLOCATION_OVERHEAD)
    }

    /// Starts fetching what hint `i` names, for the `child` at that address.
    #[inline(always)]
    pub fn follow(&self, i: usize, child: usize) -> Option<Hint<'_>> {
        let cell = self.0.as_ref().filter(|_| child != 0)?.get(i)?;
        let packed = cell.load(Relaxed);
        if packed != 0 {
            Whereabouts::unpack(packed, child).prefetch();
        }
        Some(Hint { cell, packed })
    }
}

/// A hint that has been followed.
pub(super) struct Hint<'a> {
    cell: &'a AtomicU64,
    packed: u64,
}

#[cfg(all(test, target_pointer_width = "64"))]
mod tests {
    use super::*;

    #[test]
    fn a_hint_names_the_same_lines_on_either_side_of_its_child() {
        let child = 0x7f12_0000_0040_usize;
        for distance in [64, -128, 5 << 20, -(5 << 20), 31 << 30, -(31 << 30)] {
            let at = child.wrapping_add_signed(distance);
            for header in [0, at + 4096] {
                let packed = Whereabouts { header, keys: Lines::of(at + 16, 300) }.pack();
                let found = Whereabouts::unpack(packed, child);
                assert_eq!((found.header, found.keys), (header, Lines::new(at / LINE, 5)));
            }
        }
    }
}
