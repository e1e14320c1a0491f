//! What the caller of a commit supplies.

use std::sync::Arc;

use tierstone_btree::{Commit, KeyRange};

use super::claims::Turn;
use super::footprint::Footprint;
use crate::catalog::{Change, Status, TableState};
use crate::error::Result;
use crate::log::Batch;
use crate::writes::Rows;

/// What to commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request<'a> {
    pub batch: Batch<'a>,
    /// Keys read for update.
    pub locked: Rows<'a>,
    /// What a serializable transaction has read. The ranges are sorted and disjoint.
    pub read_keys: Rows<'a>,
    pub read: &'a [KeyRange],
    /// The tables that must still take writes.
    pub tables: &'a [Arc<TableState>],
    /// A transaction's snapshot. Without one the commit always wins.
    pub since: Option<Commit>,
    /// The priority that the transaction has had since before its snapshot.
    pub turn: Option<&'a Turn<'a>>,
    /// Hears that this commit is about to wait for something that others need not.
    pub on_wait: Option<&'a dyn Fn()>,
    /// Whether to sync, even if the database does not ask for it.
    pub sync: bool,
    /// A table whose status changes with this commit.
    pub status: Option<(&'a TableState, Status)>,
    /// Whether it ends some other call's work, so that a background failure must not stop it.
    pub cleanup: bool,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn footprint(self) -> Footprint<'a> {
        Footprint {
            batch: self.batch,
            locked: self.locked,
            read_keys: self.read_keys,
            read: self.read,
        }
    }

    pub(super) fn before_waiting(self) {
        self.on_wait.inspect(|on_wait| on_wait());
    }
}

impl<'a> From<Change<'a>> for Request<'a> {
    fn from(Change { batch, tables, dropped }: Change<'a>) -> Self {
        Self {
            batch,
            tables,
            status: dropped.map(|table| (table, Status::Dropped)),
            ..Self::default()
        }
    }
}

/// What a commit needs from whoever takes the checkpoints.
pub(crate) trait Checkpoints {
    /// Hears that the log has `bytes` that no checkpoint holds. It must not wait, because later
    /// commits wait for this one.
    fn note_log_size(&self, bytes: u64);

    /// Waits for the running checkpoint, if the log has grown far past its limit.
    fn await_overdue(&self);

    /// Takes a checkpoint, which frees blocks and log, and brings the log up.
    fn checkpoint(&self) -> Result<()>;

    /// On a full disk, merges spills and takes checkpoints until there is room for a commit of
    /// `bytes`, or no spill is left.
    fn merge_spills_for(&self, bytes: u64) -> Result<()>;
}
