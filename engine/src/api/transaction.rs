//! Transactions: a snapshot, and writes that stay private until they commit.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tierstone_blockmgr::sync::sleep;
use tierstone_btree::{Commit, Key};

use super::bounds::{KeyBounds, ends};
use super::handle::Handle;
use super::scan::Scan;
use super::snapshot::Snapshot;
use super::table::Table;
use super::write_set::{Write, WriteSet};
use crate::catalog::{TableId, TableState};
use crate::commit::Request;
use crate::durability::Durability;
use crate::error::{self, Error, Result};
use crate::limits::check_value_len;
use crate::log::{Batch, patch};

const LONGEST_BACK_OFF: Duration = Duration::from_millis(20);

/// Reads and writes across tables, under snapshot isolation. Dropping it aborts it.
///
/// It reads the database as it was at [`Db::begin`](crate::Db::begin), with its own writes on top.
/// Of two transactions that write the same key, the first to commit wins.
///
/// # Write skew
///
/// Keys that are only read are not checked. Two transactions may each read what the other writes,
/// and both commit. Read such keys with [`get_for_update`](Self::get_for_update).
///
/// # Errors
///
/// Reads give those of a [`Snapshot`](crate::Snapshot). Writes give those of a [`Table`], and
/// [`Error::InvalidInput`] for a table of another database. A call that fails leaves the
/// transaction as it was. Only [`commit`](Self::commit) gives [`Error::Conflict`].
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    snapshot: Snapshot,
    /// Shared with its scans, and copied if it changes while one is open.
    writes: Arc<WriteSet>,
    locked: BTreeSet<Key>,
    tables: BTreeMap<TableId, Arc<TableState>>,
    sync: bool,
    registration: Registration,
}

/// Has evidence of conflicts kept for as long as it lives.
struct Registration {
    engine: Handle,
    began: Commit,
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Ok(engine) = self.engine.get() {
            engine.committer.end_transaction(self.began);
        }
    }
}

impl Transaction {
    pub(super) fn begin(engine: &Handle) -> Self {
        let began =
            engine.get().map(|engine| engine.committer.begin_transaction()).unwrap_or_default();
        Self {
            snapshot: Snapshot::new(engine),
            writes: Arc::default(),
            locked: BTreeSet::new(),
            tables: BTreeMap::new(),
            sync: false,
            registration: Registration { engine: engine.clone(), began },
        }
    }

    /// Runs `work` and commits, up to `attempts` times if that conflicts.
    pub(super) fn run<R, E: From<Error>>(
        engine: &Handle,
        attempts: u32,
        mut work: impl FnMut(&mut Self) -> Result<R, E>,
    ) -> Result<R, E> {
        let mut attempt = 1;
        loop {
            let mut txn = Self::begin(engine);
            let result = work(&mut txn)?;
            match txn.commit() {
                Err(Error::Conflict { .. }) if attempt < attempts => {}
                other => return other.map(|()| result).map_err(E::from),
            }
            // At random, so that the losers do not meet again.
            let longest = Duration::from_micros(5 << attempt.min(16)).min(LONGEST_BACK_OFF);
            if attempt > 1 {
                sleep(longest * (RandomState::new().hash_one(attempt) % 256) as u32 / 256);
            }
            attempt += 1;
        }
    }

    /// The value of `key`.
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.snapshot.check(table)?;
        match self.writes.get(&table.state.key(key.as_ref())?) {
            Some(own) => Ok(own.cloned()),
            None => self.snapshot.get(table, key),
        }
    }

    /// Lends the value of `key` to `f`.
    pub fn get_with<R>(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
        f: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>> {
        self.snapshot.check(table)?;
        match self.writes.get(&table.state.key(key.as_ref())?) {
            Some(own) => Ok(own.map(|value| f(value))),
            None => self.snapshot.get_with(table, key, f),
        }
    }

    /// The value of `key`, which from now on conflicts as if this transaction had written it.
    pub fn get_for_update(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.check_write(table, 0)?;
        let value = self.get(table, &key)?;
        self.locked.insert(table.state.key(key.as_ref())?);
        self.touch(table);
        Ok(value)
    }

    /// The rows in `range`, with the writes that the transaction has made so far. The first write
    /// while the scan is still open copies all those, so in a loop drop each scan before writing.
    pub fn scan(&self, table: &Table, range: impl KeyBounds) -> Scan {
        self.snapshot.scan_with(table, table.state.resolve(ends(&range)), Some(&self.writes))
    }

    /// The rows whose keys start with `prefix`.
    pub fn scan_prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Scan {
        self.snapshot.scan_with(
            table,
            table.state.resolve_prefix(prefix.as_ref()),
            Some(&self.writes),
        )
    }

    /// Whether `table` takes writes, and the transaction may grow to `size`.
    fn check_write(&self, table: &Table, size: u64) -> Result<()> {
        self.snapshot.check(table)?;
        table.check_writable()?;
        table.engine.get()?.options.check_transaction_size(size)
    }

    fn touch(&mut self, table: &Table) {
        self.tables.entry(table.state.id()).or_insert_with(|| table.state.clone());
    }

    /// Checks the limits for a value of `len` bytes before `make` builds it.
    fn write(
        &mut self,
        table: &Table,
        key: &[u8],
        len: usize,
        patched: Option<(usize, usize)>,
        make: impl FnOnce() -> Option<Bytes>,
    ) -> Result<()> {
        let full = table.state.key(key)?;
        check_value_len(len)?;
        let size = (key.len() + len) as u64;
        let replaced = self.writes.row(&full).map_or(0, |old| old.size);
        self.check_write(table, self.writes.size() - replaced + size)?;
        Arc::make_mut(&mut self.writes).insert(full, Write { value: make(), patched, size });
        self.touch(table);
        Ok(())
    }

    /// Sets the value of `key`.
    pub fn put(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let value = value.as_ref();
        self.write(table, key.as_ref(), value.len(), None, || Some(Bytes::copy_from_slice(value)))
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(table, key.as_ref(), 0, None, || None)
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
        let old = self.get(table, key)?.unwrap_or_default();
        let full = table.state.key(key)?;
        // A patch is replayed over the committed value, so it can only follow other patches.
        let patched = match self.writes.get(&full) {
            None => Some((offset, end)),
            Some(_) => self
                .writes
                .row(&full)
                .and_then(|own| own.patched)
                .map(|(a, b)| (a.min(offset), b.max(end))),
        };
        self.write(table, key, old.len().max(end), patched, || {
            let mut value = Vec::from(old);
            patch(&mut value, offset, bytes);
            Some(value.into())
        })
    }

    /// Removes every key in `range`. It conflicts with any write there since the transaction began.
    pub fn delete_range(&mut self, table: &Table, range: impl KeyBounds) -> Result<()> {
        let range = table.state.resolve(ends(&range));
        let size = (range.start.len() + range.end.len()) as u64;
        self.check_write(table, self.writes.size() + size)?;
        if !range.is_empty() {
            Arc::make_mut(&mut self.writes).delete_range(range, size);
            self.touch(table);
        }
        Ok(())
    }

    /// Asks for more durability than the database's own. Without a log, that takes a checkpoint.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if it is less than the database's.
    pub fn set_durability(&mut self, durability: Durability) -> Result<()> {
        let own = self.registration.engine.get()?.options.durability;
        if durability.strength() < own.strength() {
            let detail =
                format!("a transaction cannot ask for {durability:?} in a {own:?} database");
            return Err(error::invalid(detail));
        }
        self.sync = durability != own;
        Ok(())
    }

    /// Makes all of its writes visible at once.
    ///
    /// # Errors
    ///
    /// [`Error::Conflict`] if another commit has written one of its keys since it began, or if so
    /// many keys have been written that this is no longer known. Running the transaction again may
    /// succeed. [`Error::NoSuchTable`] or [`Error::TableBusy`] if one of its tables has since been
    /// dropped or is being loaded.
    ///
    /// A commit that fails has not happened, with two exceptions. After [`Error::Halted`] it may
    /// turn up when the database is reopened. And one that needs a checkpoint of its own (`Sync`
    /// without a log, or deletes on a full disk) stays visible if that checkpoint fails.
    pub fn commit(self) -> Result<()> {
        let Self { snapshot, writes, locked, tables, sync, registration } = self;
        let engine = registration.engine.get()?;
        let since = Some(snapshot.commit()?);
        // Back-pressure may be waiting for this very snapshot to end.
        drop(snapshot);
        if writes.is_empty() && locked.is_empty() {
            return if sync { engine.checkpointer.sync() } else { engine.health.check_open() };
        }
        let result = engine.commit(Request {
            batch: Batch { ranges: writes.ranges(), rows: &writes.rows() },
            locked: &Vec::from_iter(locked),
            tables: &Vec::from_iter(tables.into_values()),
            since,
            sync,
            ..Request::default()
        });
        let memory = writes.memory();
        drop(writes);
        engine.tree.release_memory_of(memory);
        result
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("bytes", &self.writes.size()).finish_non_exhaustive()
    }
}
