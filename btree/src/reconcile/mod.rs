//! When and how changes in memory become blocks.
//!
//! It calls every folder below it but `read`. It merges only versions up to the horizon, so that a
//! block never holds what some reader of the live tree must not see.
//!
//! | Question | Module |
//! | --- | --- |
//! | When is a leaf reconciled, and when does a writer help? | `schedule` |
//! | How are leaves claimed, merged and written? | `leaves`, `group`, `leaf_writer` |
//! | How does an overlay shrink without I/O? | `prune` |
//! | How is the whole tree written as of one commit? | `checkpoint` |
//! | How are whole ranges moved or loaded? | `compact`, `load` |

mod checkpoint;
mod compact;
mod group;
mod leaf_writer;
mod leaves;
mod load;
mod prune;
mod schedule;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tierstone_blockmgr::BlockManager;

pub use self::checkpoint::CheckpointLock;
pub(crate) use self::checkpoint::Checkpointer;
pub use self::compact::Compactor;
pub(crate) use self::leaves::Reconciler;
pub use self::load::Loader;
pub(crate) use self::schedule::Scheduler;
use crate::cache::Cache;
use crate::memory::{Budget, Memory};
use crate::mvcc::Mvcc;
use crate::node::Nodes;

/// What reconciliation has done.
#[derive(Default)]
pub(crate) struct Tally {
    pub pages_written: AtomicU64,
    pub splits: AtomicU64,
    pub merges: AtomicU64,
}

/// The doors to the folders below, for this folder's own use.
pub(super) struct Below {
    page_size: usize,
    tally: Tally,
    cache: Arc<Cache>,
    mvcc: Arc<Mvcc>,
    nodes: Arc<Nodes>,
    memory: Arc<Memory>,
}

impl Below {
    fn blocks(&self) -> &BlockManager {
        self.cache.storage().blocks()
    }

    fn budget(&self) -> &Arc<Budget> {
        self.memory.budget()
    }
}
