//! Keeping enough of the data file allocated that the next checkpoint cannot find the disk full.

use std::sync::Arc;

use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::sync::{AtomicU64, Ordering::SeqCst};
use tierstone_btree::Tree;

use crate::error::{Lift, Result};
use crate::writes::Rows;

/// A block above this size may fit none of the holes that count as room.
const LARGE: u64 = tierstone_blockmgr::ROOM_UNIT;

pub(crate) struct DiskReserve {
    tree: Arc<Tree>,
    blocks: Arc<BlockManager>,
    page_size: u64,
    /// Disk space for large commits that are not in the tree yet.
    promised: AtomicU64,
}

/// A large commit's space, counted from when it is reserved until the tree counts it, so that
/// concurrent commits do not all rely on the same. The reserve's slack covers the small ones.
pub(super) struct Promised<'a>(&'a AtomicU64, u64);

impl Drop for Promised<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}

impl DiskReserve {
    pub(super) fn new(tree: Arc<Tree>, blocks: Arc<BlockManager>, page_size: u64) -> Self {
        Self { tree, blocks, page_size, promised: AtomicU64::default() }
    }

    /// The free space that the data file needs for the next checkpoint to be sure of success, and
    /// for rows to be deleted on a full disk.
    #[inline]
    pub fn needed(&self) -> u64 {
        self.tree.space_needed()
    }

    /// Allocates that space, and `extra` for a commit: all in one piece, if blocks may be large.
    #[inline]
    pub fn allocate(&self, extra: u64) -> Result<()> {
        let in_one_piece = extra.max(self.page_size) > LARGE;
        let extra = extra.max(self.promised.load(SeqCst));
        self.blocks.reserve(self.needed() + extra, in_one_piece).lift()
    }

    /// Cuts off the file's free end, but for that space and `spare` bytes.
    pub fn trim(&self, spare: u64) -> Result<()> {
        // In this order, a large commit is seen in one place or the other.
        let promised = self.promised.load(SeqCst);
        let in_one_piece = promised > 0 || self.tree.needs_one_piece();
        self.blocks.trim(self.needed() + promised, in_one_piece, spare).lift()
    }

    /// Counts a commit's `cost` for as long as the result lives, if it is large.
    #[inline]
    pub(super) fn promise(&self, cost: u64) -> Option<Promised<'_>> {
        (cost > LARGE).then(|| {
            self.promised.fetch_add(cost, SeqCst);
            Promised(&self.promised, cost)
        })
    }

    /// Whether the space that is allocated already is sure to hold a batch of deletions, whose
    /// ranges take `sweep` bytes to remove.
    pub(super) fn can_spare(&self, deletions: Rows, sweep: u64) -> bool {
        self.tree.spill_cost(deletions.len(), deletions.size()) + 2 * sweep
            <= self.blocks.space().free
    }
}
