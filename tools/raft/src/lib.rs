//! [openraft]'s log store and state machine on one Tierstone database.
//!
//! Write one function that applies a command to a transaction, give it to [`open`], and
//! give what that returns to `Raft::new`. Your network moves snapshots as [`SnapshotData`].
//! The store needs a Tokio runtime, and does its I/O on other threads than the executor's.
//! The `counter` example is a whole program, and `kvnode` a server with a network.
//!
//! # Local reads
//!
//! Read the database as usual, but open the table for each read: an installed snapshot replaces the
//! tables, and an older handle then gives `NoSuchTable`. A table that is opened with
//! [`Snapshot::open_table`](tierstone::Snapshot::open_table) and read through that snapshot is never
//! disturbed, and all of the snapshot's tables are at the same log entry.
//!
//! Every table is replicated and must be written only by commands, with two exceptions. The default
//! table belongs to this node alone, and names that start with `raft.` belong to the store.

// Each line uses only those below it.
//
//   machine.rs   applying commands; openraft's state machine
//   snapshot/    exporting, checking, staging and installing the whole state
//   log/         the vote and the entries; openraft's log store
//   tables.rs    which table is whose
//   record.rs    values in rows, and commits that fit the database's limit
//   error.rs

mod error;
mod log;
mod machine;
mod record;
mod snapshot;
mod tables;

use std::sync::Arc;

pub use openraft;
use openraft::{Entry, RaftTypeConfig};
use tierstone::{Db, Transaction};

pub use self::error::{Error, Result};
pub use self::log::{LogReader, LogStore};
pub use self::machine::{ApplyError, StateMachine};
pub use self::snapshot::SnapshotData;
pub use self::tables::Tables;

/// Compiles the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/raft.md")]
struct Manual;

/// Makes `db` the storage of the node `id`, or resumes what it holds. Open one store on a database
/// at a time.
///
/// The store syncs what Raft needs whatever the database's durability is, so the default,
/// `Buffered`, is the fastest. Entries that hold no command get `C::R::default()` as their response.
///
/// # Applying
///
/// `apply` makes one command's changes, and gives its response. Every node runs it on every command,
/// so it must depend on nothing but its arguments, and have no effect outside the transaction. It may
/// run more than once for a command, of which one run commits. Several commands may share the
/// transaction, and each sees the writes of those before it.
///
/// An error or a panic stops the node and commits nothing, and the command is tried again at the next
/// start. So check a command before proposing it, and put a refusal in the response.
///
/// # Errors
///
/// [`Error::Unsuitable`] if the database is another node's, was written by a later version of this
/// crate, or has rows that no command wrote. It is then left as it was.
pub async fn open<C>(
    db: &Db,
    id: C::NodeId,
    apply: impl Fn(&mut Transaction, &Tables, &C::D) -> Result<C::R, ApplyError> + Send + Sync + 'static,
) -> Result<(LogStore<C>, StateMachine<C>)>
where
    C: RaftTypeConfig<Entry = Entry<C>, SnapshotData = SnapshotData, R: Default>,
{
    let db = db.clone();
    record::unblock(move || {
        tables::claim(&db, &id)?;
        snapshot::discard_unfinished(&db)?;
        let (progress, applied) = tokio::sync::watch::channel(None);
        Ok((LogStore::open(&db, &id, applied)?, StateMachine::new(db, Arc::new(apply), progress)))
    })
    .await
}
