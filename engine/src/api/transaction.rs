//! Transactions: a snapshot, and writes that stay private until they commit.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use nvcache::os::Local;
use tierstone_btree::{Snapshot, patch};

use super::bounds::KeyBounds;
use super::draft::Draft;
use super::edges::Edges;
use super::handle::Handle;
use super::own::{ReadSet, Shadows};
use super::pending::Pending;
use super::table::Table;
use super::view::{Own, View};
use crate::commit::{Circumstances, Contender};
use crate::durability::Durability;
use crate::error::{Error, Result};
use crate::limits::check_value_len;
use crate::writes::Row;

/// Reads and writes across tables. Dropping it aborts it.
///
/// It reads the database as it was at [`Db::begin`](crate::Db::begin), with its own writes on top.
/// Of two transactions that write the same key, the first to commit wins.
///
/// # Isolation
///
/// One from `begin` has *snapshot isolation*: keys that it only reads are not checked. So two may each
/// read what the other writes, and both commit. Read such keys with
/// [`get_for_update`](Self::get_for_update).
///
/// One from [`Db::begin_serializable`](crate::Db::begin_serializable) also conflicts with any write to a
/// key that it has read, or to as much of a range as it has scanned. Such transactions have the effect of
/// running one at a time. One that writes nothing never conflicts.
///
/// # Errors
///
/// Reads give those of a [`Snapshot`](crate::Snapshot). Writes give those of a [`Table`], and
/// [`Error::InvalidInput`] for a table of another database. A call that fails leaves the
/// transaction as it was. Only [`commit`](Self::commit) gives [`Error::Conflict`].
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    snapshot: Local<Snapshot>,
    shadows: OnceLock<Arc<Shadows>>,
    edges: OnceLock<Local<Box<Edges>>>,
    /// What it has read, if it is serializable.
    reads: Option<Arc<ReadSet>>,
    draft: Draft,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Isolation {
    Snapshot,
    Serializable,
}

impl Transaction {
    pub(super) fn begin(engine: &Handle, isolation: Isolation) -> Self {
        let mut draft = Draft::new(engine);
        draft.began = engine.get().ok().map(|engine| engine.committer.begin_transaction());
        Self {
            snapshot: engine.make(|engine| engine.tree.snapshot()),
            shadows: OnceLock::new(),
            edges: OnceLock::new(),
            reads: (isolation == Isolation::Serializable).then(Arc::default),
            draft,
        }
    }

    /// Runs `work` and commits, up to `attempts` times if that conflicts.
    pub(super) fn run<R, E: From<Error>>(
        engine: &Handle,
        isolation: Isolation,
        mut attempts: u32,
        mut work: impl FnMut(&mut Self) -> Result<R, E>,
    ) -> Result<R, E> {
        let mut contender = Contender::default();
        loop {
            let turn = match engine.get() {
                Ok(engine) => contender.await_attempt(&engine.committer)?,
                Err(_) => None,
            };
            // `work` may fork, and a child must leave the queue alone.
            let (turn, mut txn) = (turn.map(Local::new), Self::begin(engine, isolation));
            let began = txn.draft.began;
            let result = work(&mut txn)?;
            // It may also have put another transaction in this one's place, which the turn does not cover.
            let turn = turn.as_ref().and_then(Local::get).filter(|_| txn.draft.began == began);
            let (draft, time) = txn.into_draft();
            attempts -= u32::from(attempts < u32::MAX);
            match draft.commit(Circumstances {
                turn,
                contender: Some((&mut contender, time)),
                on_wait: None,
            }) {
                Err(Error::Conflict { .. }) if attempts > 0 => {}
                other => return other.map(|()| result).map_err(E::from),
            }
        }
    }

    #[inline]
    pub(super) fn view<'a>(&'a self, table: &'a Table) -> Result<View<'a>> {
        let own = Own {
            writes: &self.draft.submission.writes,
            shadows: &self.shadows,
            edges: &self.edges,
            reads: self.reads.as_ref(),
        };
        Ok(View {
            engine: table.engine_if_of(&self.draft.engine)?,
            table,
            at: self.snapshot.get(),
            own: Some(own),
        })
    }

    /// Ends its reading. Returns what is to be committed, and how long it has taken.
    #[inline]
    fn into_draft(self) -> (Draft, Duration) {
        let Self { snapshot, reads, mut draft, .. } = self;
        // It is dropped here, since back-pressure may be waiting for this very snapshot to end.
        let Some(snapshot) = snapshot.into_inner() else { return (draft, Duration::ZERO) };
        let submission = &mut draft.submission;
        submission.since = Some(snapshot.commit());
        if let Some(reads) = reads.filter(|_| !submission.is_empty()) {
            (submission.read_keys, submission.read) = reads.take();
        }
        (draft, snapshot.age())
    }

    /// The value of `key`, which from now on conflicts as if this transaction had written it.
    pub fn get_for_update(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.draft.engine_for_writing(table)?;
        let value = self.get(table, &key)?;
        self.draft.submission.locked.insert(Row::new(&table.state.key(key.as_ref())?, None));
        self.draft.submission.touch(&table.state);
        Ok(value)
    }

    /// Sets the value of `key`.
    pub fn put(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.draft.write(table, key.as_ref(), Some(value.as_ref()))
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<()> {
        self.draft.write(table, key.as_ref(), None)
    }

    /// Overwrites part of the value of `key`, as [`Table::modify`] does.
    pub fn modify(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        offset: usize,
        bytes: impl AsRef<[u8]>,
    ) -> Result<()> {
        let (key, bytes) = (key.as_ref(), bytes.as_ref());
        let end = offset.saturating_add(bytes.len());
        check_value_len(end)?;
        let mut value = self.view(table)?.get_vec(key)?.unwrap_or_default();
        let (key, writes) = (table.state.key(key)?, &self.draft.submission.writes);
        // A patch is replayed over the committed value, so it can only follow other patches.
        let patched = match writes.get(&key) {
            None => Some((offset, end)),
            Some(_) => writes
                .rows()
                .get(&key)
                .and_then(|own| own.patched)
                .map(|(a, b)| (a.min(offset), b.max(end))),
        };
        self.draft.check_write(table, &key, value.len().max(end))?;
        patch(&mut value, offset, bytes);
        self.draft.insert(table, Row { key: &key, value: Some(&value), patched });
        Ok(())
    }

    /// Removes every key in `range`. It conflicts with any write there since the transaction began.
    pub fn delete_range(&mut self, table: &Table, range: impl KeyBounds) -> Result<()> {
        self.draft.delete_range(table, &range)
    }

    /// Asks for more durability than the database's own. Without a log, that takes a checkpoint.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if it is less than the database's.
    pub fn set_durability(&mut self, durability: Durability) -> Result<()> {
        self.draft.set_durability(durability)
    }

    /// Makes all of its writes visible at once.
    ///
    /// # Errors
    ///
    /// [`Error::Conflict`] if another commit has written one of its keys since it began, or if
    /// millions of keys have been written to its table, so that this is no longer known. Running the
    /// transaction again may succeed. [`Error::NoSuchTable`] or [`Error::TableBusy`] if one of its tables has since been
    /// dropped or is being loaded.
    ///
    /// A commit that fails has not happened, with two exceptions. After [`Error::Halted`] it may
    /// turn up when the database is reopened. And one that needs a checkpoint of its own (`Sync`
    /// without a log, deletes on a full disk, or a commit whose predecessor could not be logged) stays
    /// visible if that checkpoint fails.
    pub fn commit(self) -> Result<()> {
        self.into_draft().0.commit(Circumstances::default())
    }

    /// Commits on the database's own threads, for async code. The result is ready once the commit is
    /// visible and as durable as was asked. Commits that wait for a sync share it.
    ///
    /// Dropping the result does not stop the commit, which is whole or absent like any other. Commits
    /// that are under way together may take effect in any order.
    ///
    /// # Errors
    ///
    /// Those of [`commit`](Self::commit).
    pub fn commit_async(self) -> Pending<()> {
        self.into_draft().0.commit_async()
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("bytes", &self.draft.submission.writes.size())
            .finish_non_exhaustive()
    }
}
