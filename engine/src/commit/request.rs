//! What the caller of a commit supplies.

use std::sync::Arc;

use tierstone_btree::{Commit, Key};

use crate::catalog::{Change, Status, TableState};
use crate::error::Result;
use crate::log::Batch;

/// What to commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request<'a> {
    pub batch: Batch<'a>,
    /// Keys read for update, sorted.
    pub locked: &'a [Key],
    /// The tables that must still take writes.
    pub tables: &'a [Arc<TableState>],
    /// A transaction's snapshot. Without one the commit always wins.
    pub since: Option<Commit>,
    /// Whether to sync, even if the database does not ask for it.
    pub sync: bool,
    /// A table whose status changes with this commit.
    pub status: Option<(&'a TableState, Status)>,
    /// Whether it ends some other call's work, so that a background failure must not stop it.
    pub cleanup: bool,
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
    /// Hears that the log has `bytes` that no checkpoint holds. It must not wait, because the
    /// sequencer's lock is held.
    fn note_log_size(&self, bytes: u64);

    /// Waits for the running checkpoint, if the log has grown far past its limit.
    fn await_overdue(&self);

    /// Takes a checkpoint, which frees blocks and log, and brings the log up.
    fn checkpoint(&self) -> Result<()>;

    /// On a full disk, merges spills and takes checkpoints until there is room for a commit of
    /// `bytes`, or no spill is left.
    fn merge_spills_for(&self, bytes: u64) -> Result<()>;
}
