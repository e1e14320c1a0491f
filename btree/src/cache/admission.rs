//! Choosing how much of a block that has been read stays in memory.
//!
//! Of a first miss, a full cache keeps the leaf as a note that there was one, and at most a row.
//! Most blocks are not read again before the clock takes that too.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::room::Room;
use crate::memory::{Budget, Gauge};
use crate::node::LeafState;

/// Two misses on one leaf are related if the cache has since read under this share of its size.
const RELATED_WITHIN: u64 = 64;

/// How many misses keep their whole pages after two related ones.
const PAGES_AFTER_RELATED: u32 = 16;

/// What a reader would have stay of a block, when the cache is full.
#[derive(Clone, Copy)]
pub(crate) enum Keep<'a> {
    Nothing,
    /// The row of this key: from the second miss on, once excerpts have much of the cache.
    Row(&'a [u8]),
    /// All of it, from the second miss on.
    Page,
    /// All of it, at once.
    PageNow,
}

/// It notices when gets go to neighbouring keys, so that whole pages serve them better than rows.
#[repr(align(128))] // Every miss writes to it.
pub(super) struct Admission {
    misses: AtomicU32,
    pages_to_keep: AtomicU32,
    budget: Arc<Budget>,
    room: Room,
}

impl Admission {
    pub fn new(budget: Arc<Budget>, room: Room) -> Self {
        Self { misses: AtomicU32::new(0), pages_to_keep: AtomicU32::new(0), budget, room }
    }

    /// Whether a get's whole page should stay. `related` says that its leaf has only just missed.
    fn wants_page(&self, related: bool) -> bool {
        let pages = if related { PAGES_AFTER_RELATED } else { self.pages_to_keep.load(Relaxed) };
        pages.checked_sub(1).map(|left| self.pages_to_keep.store(left, Relaxed)).is_some()
    }

    /// Notes a miss, and says what to keep of it now.
    pub fn verdict<'a>(&self, wish: Keep<'a>, leaf: &mut LeafState, has_rows: bool) -> Keep<'a> {
        if self.room.has_free_space() {
            return Keep::PageNow;
        }
        self.when_full(wish, leaf, has_rows, |related| self.wants_page(related))
    }

    /// The same before a get reads a leaf that has spills. Its whole page takes several reads, so
    /// that is kept only on better evidence.
    pub fn verdict_before_get<'a>(
        &self,
        key: &'a [u8],
        leaf: &mut LeafState,
        has_rows: bool,
    ) -> Keep<'a> {
        if self.room.resident() < self.budget.limit / 4 * 3 {
            return Keep::PageNow;
        }
        self.when_full(Keep::Row(key), leaf, has_rows, |related| related)
    }

    /// `wants_page` learns whether the leaf has only just missed.
    fn when_full<'a>(
        &self,
        wish: Keep<'a>,
        leaf: &mut LeafState,
        has_rows: bool,
        wants_page: impl FnOnce(bool) -> bool,
    ) -> Keep<'a> {
        let now = self.misses.fetch_add(1, Relaxed);
        let since = leaf.last_miss.replace(now).map(|last| u64::from(now.wrapping_sub(last)));
        let related = since.is_some_and(|misses| misses <= self.room.pages() / RELATED_WITHIN);
        match wish {
            _ if self.room.is_over_limit() => Keep::Nothing,
            Keep::Row(_) if wants_page(related) => Keep::PageNow,
            // Rows are so small that being choosy pays only once they have much of the cache.
            Keep::Row(_) if self.budget.get(Gauge::Excerpts) < self.budget.get(Gauge::Clean) => {
                wish
            }
            Keep::Row(_) | Keep::Page if since.is_none() && !has_rows => Keep::Nothing,
            _ => wish,
        }
    }
}
