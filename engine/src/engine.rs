//! The state that all handles and background threads of one database share.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::fs::{Dir, DirLock};
use tierstone_blockmgr::sync::{AtomicU64, Mutex, Ordering::SeqCst};
use tierstone_btree::Tree;

use crate::background::Signals;
use crate::catalog::Catalog;
use crate::checkpoint::Checkpoints;
use crate::commit::Sequencer;
use crate::error::{Error, Lift, Result};
use crate::health::Health;
use crate::log::Log;
use crate::options::Options;
use crate::order::Order;
use crate::tier::OpenTier;

/// Disk space that is kept allocated beyond all needs, so that rows can be deleted on a full disk.
const SLACK: u64 = 256 << 10;

/// A block above this size may fit none of the holes that count as room.
pub(crate) const LARGE: u64 = tierstone_blockmgr::ROOM_UNIT;

/// One tree holds every table, each under a prefix, so that an idle table costs nothing and a
/// checkpoint is one root.
pub(crate) struct Engine {
    pub options: Options,
    pub dir: Dir,
    pub lock: Mutex<Option<DirLock>>,
    pub blocks: Arc<BlockManager>,
    pub tier: OpenTier,
    pub tree: Tree,
    pub log: Log,
    pub health: Health,
    pub sequencer: CachePadded<Mutex<Sequencer>>,
    pub order: Order,
    pub catalog: Catalog,
    pub checkpoints: Checkpoints,
    pub signals: Signals,
    /// Held by the one commit that is making room on a full disk, or restarting the log.
    pub short_of_space: Mutex<()>,
    pub compacting: Mutex<()>,
    /// Disk space for large commits that are not in the tree yet.
    pub promised: AtomicU64,
}

impl Engine {
    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.health.check_writable()?;
        if self.options.blocks.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    pub fn halt(&self, cause: Error) -> Error {
        let error = self.health.halt(cause);
        self.order.wake_all();
        error
    }

    /// Passes a result on, and halts if it is a failed sync.
    pub fn observe<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| match error {
            Error::Halted { .. } => self.halt(error),
            other => other,
        })
    }

    /// The free space that the data file needs for the next checkpoint to be sure of success.
    #[inline]
    pub fn space_needed(&self) -> u64 {
        let free_list = self.blocks.memory();
        self.tree.unwritten() + free_list + SLACK + 8 * u64::from(self.options.page_size)
    }

    /// Allocates that space, and `extra` for a commit: all in one piece, if blocks may be large.
    #[inline]
    pub fn reserve(&self, extra: u64) -> Result<()> {
        let in_one_piece = extra.max(self.options.page_size.into()) > LARGE;
        let extra = extra.max(self.promised.load(SeqCst));
        self.blocks.reserve(self.space_needed() + extra, in_one_piece).lift()
    }
}
