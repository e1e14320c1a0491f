//! A table, and the operations that are a transaction each.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;
use tierstone_btree::{KeyRange, Snapshot, ValueBuffer};

use super::bounds::{KeyBounds, ends};
use super::handle::Handle;
use super::scan::Scan;
use super::transaction::Transaction;
use crate::admin::BulkLoad;
use crate::catalog::TableState;
use crate::commit::Request;
use crate::engine::Engine;
#[cfg(doc)]
use crate::error::Error;
use crate::error::{Lift, Result};
use crate::limits::check_value_len;
use crate::log::{Batch, Row};

/// Where a value is lent from. One that fits needs no allocation.
pub(super) type Lent = SmallVec<[u8; 1024]>;

/// An ordered map from byte strings to byte strings. It clones cheaply, and keeps its database open.
///
/// Each write here is a commit of its own, and never conflicts.
///
/// # Errors
///
/// Any method may give [`Error::Closed`], [`Error::NoSuchTable`] after a drop,
/// [`Error::KeyTooLarge`], [`Error::Io`] or [`Error::Corrupt`]. A write may also give
/// [`Error::ValueTooLarge`], [`Error::TransactionTooLarge`], [`Error::ReadOnly`],
/// [`Error::TableBusy`], [`Error::DiskFull`] or [`Error::Halted`].
///
/// A write that fails has not happened, with the exceptions that
/// [`Transaction::commit`](crate::Transaction::commit) names.
#[derive(Clone)]
pub struct Table {
    pub(crate) engine: Handle,
    pub(super) state: Arc<TableState>,
}

impl Table {
    /// A snapshot may still read a table that has been dropped since.
    #[inline]
    pub(super) fn read(
        &self,
        key: &[u8],
        at: Option<&Snapshot>,
        out: &mut impl ValueBuffer,
    ) -> Result<bool> {
        let engine = self.engine.get()?;
        engine.health.check_open()?;
        if at.is_none() {
            self.state.check_exists()?;
        }
        engine.tree.get(&self.state.key(key)?, at, out).lift()
    }

    #[inline]
    pub(super) fn read_bytes(&self, key: &[u8], at: Option<&Snapshot>) -> Result<Option<Bytes>> {
        let mut value = Vec::new();
        Ok(self.read(key, at, &mut value)?.then(|| value.into()))
    }

    /// Its present name.
    pub fn name(&self) -> Result<String> {
        self.engine.get()?;
        self.state.check_exists()?;
        Ok(self.state.name())
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.read_bytes(key.as_ref(), None)
    }

    /// Lends the value of `key` to `f`, which saves the allocation of a small one.
    /// No lock is held meanwhile, so `f` may take its time, and use the database.
    #[inline]
    pub fn get_with<R>(
        &self,
        key: impl AsRef<[u8]>,
        f: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>> {
        let mut value = Lent::new();
        Ok(self.read(key.as_ref(), None, &mut value)?.then(|| f(&value)))
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.engine.get()?.health.check_writable()?;
        self.state.check_writable()
    }

    fn commit(&self, batch: Batch) -> Result<()> {
        self.engine.get()?.commit(Request {
            batch,
            tables: std::slice::from_ref(&self.state),
            ..Request::default()
        })
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let value_len = value.map_or(0, <[u8]>::len);
        let full = self.state.key(key)?;
        check_value_len(value_len)?;
        let engine = self.engine.get()?;
        engine.options.check_transaction_size((key.len() + value_len) as u64)?;
        self.commit(Batch { ranges: &[], rows: &[Row::new(&full, value)] })?;
        engine.tree.release_memory_of(value_len as u64);
        Ok(())
    }

    /// Sets the value of `key`. The old one is not read.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref()))
    }

    /// Removes `key`, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None)
    }

    /// Removes every key in `range`, at once. The work is by pages, and mostly in the background.
    pub fn delete_range(&self, range: impl KeyBounds) -> Result<()> {
        let range = self.state.resolve(ends(&range));
        if range.is_empty() {
            return self.check_writable();
        }
        self.commit(Batch { ranges: &[range], rows: &[] })
    }

    /// Overwrites the value of `key` from `offset` on, and logs only `bytes`. A value that is too
    /// short is first grown with zeros, and a missing one counts as empty.
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path())?;
    /// db.put("k", "hello world")?;
    /// db.modify("k", 6, "there!")?;
    /// assert_eq!(db.get("k")?.unwrap(), "hello there!");
    /// # Ok(()) }
    /// ```
    pub fn modify(
        &self,
        key: impl AsRef<[u8]>,
        offset: usize,
        bytes: impl AsRef<[u8]>,
    ) -> Result<()> {
        Transaction::run(&self.engine, u32::MAX, |txn| txn.modify(self, &key, offset, &bytes))
    }

    /// Sets `key` to `new` if its value is `expected`, and returns whether it was.
    /// `None` stands for no value.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        self.check_writable()?;
        Transaction::run(&self.engine, u32::MAX, |txn| {
            let matches = txn.get(self, &key)?.as_deref() == expected;
            match new {
                _ if !matches => {}
                Some(value) => txn.put(self, &key, value)?,
                None => txn.delete(self, &key)?,
            }
            Ok(matches)
        })
    }

    /// Fills an empty table from rows in ascending key order, and returns how many there were.
    ///
    /// It writes full pages directly, so it is much faster than `put`, and its input may be of any
    /// size. The rows appear all at once, when they are durable. Until then the table reads as
    /// empty, and a write to it gets [`Error::TableBusy`]. Other tables are not affected.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if the table has rows or a key is out of order, and those of `put`.
    /// The table is then as it was.
    pub fn bulk_load<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<u64> {
        let Engine { tree, health, committer, checkpointer, .. } = self.engine.get()?;
        BulkLoad { table: &self.state, tree, health, committer, checkpointer }.run(rows)
    }

    fn scan_now(&self, range: KeyRange) -> Scan {
        let snapshot = self.engine.get().and_then(|engine| {
            let snapshot = engine.tree.snapshot();
            self.state.check_exists().map(|()| snapshot)
        });
        Scan::new(self, snapshot, range, None)
    }

    /// The rows in `range` as they are now, in key order. Later writes do not show in it.
    pub fn scan(&self, range: impl KeyBounds) -> Scan {
        self.scan_now(self.state.resolve(ends(&range)))
    }

    /// The rows whose keys start with `prefix`.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.scan_now(self.state.resolve_prefix(prefix.as_ref()))
    }

    /// The row with the lowest key.
    pub fn first(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.scan(..).next().transpose()
    }

    /// The row with the highest key.
    pub fn last(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.scan(..).next_back().transpose()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = f.debug_struct("Table");
        if self.engine.get().is_ok() {
            table.field("name", &self.state.name());
        }
        table.finish_non_exhaustive()
    }
}
