//! The state machine. The tables always hold exactly the commands up to the applied entry, because
//! both change in one transaction.
//!
//! Applying is not synced. The log has the entries, and is purged only by a later commit.

use std::fmt;
use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{
    Entry, EntryPayload, LogId, RaftSnapshotBuilder, RaftTypeConfig, Snapshot, StorageError,
    StorageIOError, StoredMembership,
};
use tierstone::{Db, Transaction};
use tokio::sync::watch;

use crate::error::{Error, Result};
use crate::record::{commit_in_parts, encode, unblock};
use crate::snapshot::SnapshotData;
use crate::tables::{APPLIED, LAST, MEMBERSHIP, Meta, Tables, read_meta};

/// Bounds a transaction's memory when a node catches up.
const ENTRIES_IN_A_COMMIT: usize = 64;

/// The application's function.
pub(crate) type Apply<D, R> =
    Arc<dyn Fn(&mut Transaction, &Tables, &D) -> Result<R, ApplyError> + Send + Sync>;

/// Why a command could not be applied.
pub type ApplyError = Box<dyn std::error::Error + Send + Sync>;

/// openraft's state machine, which [`open`](crate::open) makes.
pub struct StateMachine<C: RaftTypeConfig> {
    db: Db,
    apply: Apply<C::D, C::R>,
    /// Tells the log how far applying has come.
    progress: watch::Sender<Option<u64>>,
}

impl<C> StateMachine<C>
where
    C: RaftTypeConfig<Entry = Entry<C>, SnapshotData = SnapshotData, R: Default>,
{
    pub(crate) fn new(
        db: Db,
        apply: Apply<C::D, C::R>,
        progress: watch::Sender<Option<u64>>,
    ) -> Self {
        Self { db, apply, progress }
    }

    fn share(&self) -> Self {
        Self::new(self.db.clone(), self.apply.clone(), self.progress.clone())
    }

    fn apply_all(self, entries: &[Entry<C>]) -> Result<Vec<C::R>> {
        let (applied, tables) = (self.db.open_table(APPLIED)?, Tables(self.db.clone()));
        let work = |txn: &mut Transaction, entries: &[Entry<C>]| {
            let mut responses = Vec::with_capacity(entries.len());
            for Entry { log_id, payload } in entries {
                responses.push(match payload {
                    EntryPayload::Blank => C::R::default(),
                    EntryPayload::Normal(command) => {
                        (self.apply)(txn, &tables, command).map_err(from_application)?
                    }
                    EntryPayload::Membership(members) => {
                        let stored = StoredMembership::new(Some(log_id.clone()), members.clone());
                        txn.put(&applied, MEMBERSHIP, encode(&stored)?)?;
                        C::R::default()
                    }
                });
            }
            if let Some(last) = entries.last() {
                txn.put(&applied, LAST, encode(&last.log_id)?)?;
            }
            Ok(responses)
        };
        let mut responses = Vec::with_capacity(entries.len());
        for part in entries.chunks(ENTRIES_IN_A_COMMIT) {
            responses.extend(commit_in_parts(&self.db, part, &work)?.into_iter().flatten());
            self.progress.send_replace(part.last().map(|entry| entry.log_id.index));
        }
        Ok(responses)
    }

    /// The tables are their own snapshot, so nothing is copied, and no view is held between uses.
    async fn snapshot(&self) -> Result<Snapshot<C>, StorageError<C::NodeId>> {
        let db = self.db.clone();
        let snapshot = unblock(move || SnapshotData::outgoing(db.snapshot())).await;
        Ok(snapshot.map_err(|error| StorageIOError::read_snapshot(None, &error))?)
    }
}

/// Keeps the engine's errors as they are, since some of them are a reason to try again.
fn from_application(error: ApplyError) -> Error {
    match error.downcast::<tierstone::Error>() {
        Ok(error) => Error::Engine(*error),
        Err(error) => error.downcast().map_or_else(|e| Error::Apply(e.to_string()), |own| *own),
    }
}

impl<C> RaftStateMachine<C> for StateMachine<C>
where
    C: RaftTypeConfig<Entry = Entry<C>, SnapshotData = SnapshotData, R: Default>,
{
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Result<
        (Option<LogId<C::NodeId>>, StoredMembership<C::NodeId, C::Node>),
        StorageError<C::NodeId>,
    > {
        let db = self.db.clone();
        let meta = unblock(move || read_meta::<C>(&db.snapshot(), APPLIED)).await;
        let meta = meta.map_err(|error| StorageIOError::read_state_machine(&error))?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<C::R>, StorageError<C::NodeId>>
    where
        I: IntoIterator<Item = Entry<C>> + Send,
    {
        let (machine, entries) = (self.share(), Vec::from_iter(entries));
        let responses = unblock(move || machine.apply_all(&entries)).await;
        Ok(responses.map_err(|error| StorageIOError::write_state_machine(&error))?)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.share()
    }

    async fn begin_receiving_snapshot(
        &mut self,
    ) -> Result<Box<SnapshotData>, StorageError<C::NodeId>> {
        Ok(Box::new(SnapshotData::incoming(self.db.clone())))
    }

    async fn install_snapshot(
        &mut self,
        meta: &Meta<C>,
        data: Box<SnapshotData>,
    ) -> Result<(), StorageError<C::NodeId>> {
        let (db, expected) = (self.db.clone(), meta.clone());
        let installed = unblock(move || data.install::<C>(db, &expected)).await;
        Ok(installed.map_err(|e| StorageIOError::write_snapshot(Some(meta.signature()), &e))?)
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> Result<Option<Snapshot<C>>, StorageError<C::NodeId>> {
        Ok(Some(self.snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl<C> RaftSnapshotBuilder<C> for StateMachine<C>
where
    C: RaftTypeConfig<Entry = Entry<C>, SnapshotData = SnapshotData, R: Default>,
{
    async fn build_snapshot(&mut self) -> Result<Snapshot<C>, StorageError<C::NodeId>> {
        self.snapshot().await
    }
}

impl<C: RaftTypeConfig> fmt::Debug for StateMachine<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateMachine").field("db", &self.db).finish_non_exhaustive()
    }
}
