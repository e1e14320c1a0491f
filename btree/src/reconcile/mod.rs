//! When and how changes in memory become blocks.
//!
//! It calls every folder below it but `read`. It merges only versions up to the horizon, so that a
//! block never holds what some reader of the live tree must not see.
//!
//! | Question | Module |
//! | --- | --- |
//! | When is memory freed, and when does a writer help? | `schedule` |
//! | Is a leaf reconciled, or are its changes spilled? When are spills merged? | `plan`, `parents` |
//! | How are leaves claimed, read, merged and written? | `leaves`, `inputs`, `group`, `merge`, `leaf_writer` |
//! | How are changes spilled? | `spiller`, `spill_writer` |
//! | Which versions go, and what stays in memory afterwards? | `cutoff`, `warmth` |
//! | What is done about a large overlay? | `shrink`, `prune` |
//! | Is there room on the disk? | `reserve` |
//! | How is the whole tree written as of one commit? | `checkpoint` |
//! | How do old snapshots get out of the way? | `freeze`, `history` |
//! | How are whole ranges moved or loaded? | `compact`, `load` |

mod checkpoint;
mod compact;
mod cutoff;
mod freeze;
mod group;
mod history;
mod inputs;
mod leaf_writer;
mod leaves;
mod load;
mod merge;
mod parents;
mod plan;
mod prune;
mod reserve;
mod schedule;
mod shrink;
mod spill_writer;
mod spiller;
mod warmth;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tierstone_blockmgr::BlockManager;

pub use self::checkpoint::CheckpointLock;
pub(crate) use self::checkpoint::Checkpointer;
pub use self::compact::Compactor;
pub(crate) use self::leaves::Reconciler;
pub use self::load::Loader;
use self::plan::RowsPerLeaf;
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
    pub spills: AtomicU64,
    pub spills_combined: AtomicU64,
    pub spills_merged: AtomicU64,
    pub snapshots_frozen: AtomicU64,
}

/// The doors to the folders below, for this folder's own use.
pub(super) struct Below {
    page_size: usize,
    usual_spills: usize,
    tally: Tally,
    rows_per_leaf: RowsPerLeaf,
    /// The leaves that have been rewritten because a checkpoint had few.
    among_few: std::sync::atomic::AtomicUsize,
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
