//! Keeping enough of the data file allocated that the next checkpoint cannot find the disk full.

use std::sync::Arc;

use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::sync::{AtomicU64, Ordering::SeqCst};
use tierstone_btree::Tree;

use crate::error::{Lift, Result};

/// Disk space that is kept allocated beyond all needs, so that rows can be deleted on a full disk.
const SLACK: u64 = 256 << 10;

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

    /// The free space that the data file needs for the next checkpoint to be sure of success.
    #[inline]
    pub fn needed(&self) -> u64 {
        let free_list = self.blocks.memory();
        self.tree.unwritten() + free_list + SLACK + 8 * self.page_size
    }

    /// Allocates that space, and `extra` for a commit: all in one piece, if blocks may be large.
    #[inline]
    pub fn allocate(&self, extra: u64) -> Result<()> {
        let in_one_piece = extra.max(self.page_size) > LARGE;
        let extra = extra.max(self.promised.load(SeqCst));
        self.blocks.reserve(self.needed() + extra, in_one_piece).lift()
    }

    /// Counts a commit's `cost` for as long as the result lives, if it is large.
    #[inline]
    pub(super) fn promise(&self, cost: u64) -> Option<Promised<'_>> {
        (cost > LARGE).then(|| {
            self.promised.fetch_add(cost, SeqCst);
            Promised(&self.promised, cost)
        })
    }

    /// Whether a commit of `cost` fits safely in what is allocated already.
    pub(super) fn can_spare(&self, cost: u64) -> bool {
        2 * cost <= self.blocks.space().free
    }
}
