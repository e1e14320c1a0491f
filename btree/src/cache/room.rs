//! How full the cache is.

use std::sync::Arc;

use tierstone_blockmgr::BlockManager;

use crate::memory::{Budget, Gauge};

#[derive(Clone)]
pub(crate) struct Room {
    budget: Arc<Budget>,
    blocks: Arc<BlockManager>,
    page_size: usize,
}

impl Room {
    pub(super) fn new(budget: Arc<Budget>, blocks: Arc<BlockManager>, page_size: usize) -> Self {
        Self { budget, blocks, page_size }
    }

    /// The memory that is linked into the trees, and that of the free lists.
    #[inline]
    pub fn used(&self) -> u64 {
        let pages = [Gauge::Clean, Gauge::Excerpts, Gauge::Inner, Gauge::Dirty, Gauge::Lent]
            .map(|gauge| self.budget.get(gauge));
        pages.iter().sum::<u64>() + self.blocks.memory()
    }

    /// That, and the part of the budget that must stay unused.
    #[inline]
    pub fn resident(&self) -> u64 {
        self.used() + self.budget.get(Gauge::Withheld)
    }

    /// Whether a page can be cached without evicting another.
    pub fn has_free_space(&self) -> bool {
        self.resident() + 2 * (self.page_size as u64) < self.budget.low()
    }

    /// Whether it is time to evict.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.resident() > self.budget.high()
    }

    pub fn is_over_limit(&self) -> bool {
        self.resident() > self.budget.limit
    }

    /// How many pages the whole cache would hold.
    pub fn pages(&self) -> u64 {
        self.budget.limit / self.page_size as u64
    }
}
