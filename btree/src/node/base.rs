//! A leaf's rows in memory: all that its block and its spills have, or an *excerpt* of the hot ones.
//!
//! Hot rows are scattered over cold pages, so a full cache holds several times as many of them
//! without their neighbours. An excerpt says nothing of the keys that it lacks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use smallvec::SmallVec;

use crate::memory::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge, Shared};
use crate::page::Page;

/// A page with more rows than this keeps one heat for each few neighbours.
const HEATS: usize = 16;

/// How many more passes of the clock something survives.
#[derive(Default)]
pub(crate) struct Heat(AtomicU8);

impl Heat {
    const MAX: u8 = 3;

    /// Writes nothing once it is hot, so that readers of a hot page share its cache line.
    #[inline]
    pub fn warm(&self) {
        let heat = self.get();
        if heat < Self::MAX {
            self.0.store(heat + 1, Relaxed);
        }
    }

    /// Whether there was heat to take.
    pub fn cool(&self) -> bool {
        self.get().checked_sub(1).map(|heat| self.0.store(heat, Relaxed)).is_some()
    }

    #[inline]
    pub fn get(&self) -> u8 {
        self.0.load(Relaxed)
    }
}

/// Some rows of a page, ascending, each with its heat.
pub(crate) type Selection = SmallVec<[(usize, u8); HEATS]>;

#[repr(C)]
pub(crate) struct Base {
    pub page: Page,
    heats: [Heat; HEATS],
    /// From a row to its heat.
    shift: u8,
    /// How many trees have it besides the first.
    sharers: AtomicU32,
    charge: Option<Charge>,
}

impl Base {
    pub fn new(budget: &Arc<Budget>, page: Page) -> Shared<Self> {
        Self::charged(budget, Gauge::Clean, page)
    }

    fn charged(budget: &Arc<Budget>, gauge: Gauge, page: Page) -> Shared<Self> {
        let memory = size_of::<Self>() + page.bytes().len() + 3 * ALLOCATION_OVERHEAD;
        Self::with_charge(page, Some(budget.charge(gauge, memory)))
    }

    /// One that only its reader holds, outside the budget.
    pub fn uncharged(page: Page) -> Shared<Self> {
        Self::with_charge(page, None)
    }

    fn with_charge(page: Page, charge: Option<Charge>) -> Shared<Self> {
        let shift = page.count().div_ceil(HEATS).next_power_of_two().ilog2() as u8;
        Shared::new(Self {
            page,
            heats: Default::default(),
            shift,
            sharers: AtomicU32::new(0),
            charge,
        })
    }

    /// Counts one more tree that has it. The caller holds the latch of a leaf that has it now.
    pub fn share(&self) {
        self.sharers.fetch_add(1, Relaxed);
    }

    /// Ends its charge and returns its memory, unless another tree still has it.
    pub fn release(&self) -> u64 {
        if self.sharers.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1)).is_ok() {
            return 0;
        }
        self.charge.as_ref().map_or(0, Charge::release)
    }

    /// An excerpt of all of `page`.
    pub fn excerpt_of(budget: &Arc<Budget>, page: Page) -> Shared<Self> {
        Self::charged(budget, Gauge::Excerpts, page)
    }

    pub fn excerpt(budget: &Arc<Budget>, page: &Page, rows: &[(usize, u8)]) -> Shared<Self> {
        let excerpt = Self::excerpt_of(budget, page.select(rows.iter().map(|row| row.0)));
        excerpt.inherit(rows.iter().map(|row| row.1).enumerate());
        excerpt
    }

    #[inline]
    pub fn heat(&self, row: usize) -> &Heat {
        &self.heats[(row >> self.shift) % HEATS]
    }

    /// Makes rows at least as hot as they were elsewhere.
    pub fn inherit(&self, rows: impl IntoIterator<Item = (usize, u8)>) {
        for (row, heat) in rows {
            self.heat(row).0.store(self.heat(row).get().max(heat), Relaxed);
        }
    }

    pub fn rows(&self) -> impl Iterator<Item = (usize, u8)> {
        (0..self.page.count()).map(|row| (row, self.heat(row).get()))
    }

    /// Its rows, by their places in a `page` that has them too.
    pub fn rows_in(&self, page: &Page) -> impl Iterator<Item = (usize, u8)> {
        self.rows().filter_map(|(row, heat)| Some((page.search(&self.page.key(row)).ok()?, heat)))
    }

    /// Takes a degree from every row. Returns those that had one to give.
    pub fn cool(&self) -> Selection {
        let warm =
            self.rows().filter_map(|(row, heat)| Some((row, heat.checked_sub(1)?))).collect();
        for heat in &self.heats {
            heat.cool();
        }
        warm
    }
}

/// Whether `rows` are so much of a whole `page` that the rest may as well stay too.
pub(crate) fn is_most_of(page: &Page, rows: usize) -> bool {
    2 * rows > page.count()
}
