//! A table, and the operations that are a transaction each.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::bounds::{KeyBounds, ends};
use super::handle::Handle;
use super::transaction::{Isolation, Transaction};
use super::view::View;
use crate::admin::{BulkLoad, Start};
use crate::catalog::TableState;
use crate::commit::Request;
use crate::engine::Engine;
use crate::error::{self, Error, Result};
use crate::limits::check_value_len;
use crate::log::Batch;
use crate::writes::Row;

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
    #[inline]
    pub(super) fn view(&self) -> Result<View<'_>> {
        let engine = self.engine.get()?;
        engine.health.check_open()?;
        self.state.check_exists()?;
        Ok(View { engine, table: self, at: None, own: None })
    }

    /// Its engine, which must be open and the one that `handle` leads to.
    #[inline]
    pub(super) fn engine_if_of(&self, handle: &Handle) -> Result<&Engine> {
        if !handle.is(&self.engine) {
            return Err(error::invalid("the table belongs to another database"));
        }
        let engine = self.engine.get()?;
        engine.health.check_open().map(|()| engine)
    }

    /// Its present name.
    pub fn name(&self) -> Result<String> {
        self.engine.get()?;
        self.state.check_exists()?;
        Ok(self.state.name())
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.engine.get()?.health.check_writable()?;
        self.state.check_writable()
    }

    #[inline]
    fn commit(&self, batch: Batch, is_put: bool) -> Result<()> {
        let (engine, tables) = (self.engine.get()?, std::slice::from_ref(&self.state));
        engine.commit(Request { batch, tables, ..Request::default() })?;
        engine.counts.commit(is_put.into(), (!is_put).into());
        Ok(())
    }

    /// Runs `work` in a transaction until that commits.
    pub(super) fn atomically<R>(
        &self,
        work: impl FnMut(&mut Transaction) -> Result<R>,
    ) -> Result<R> {
        self.check_writable()?;
        Transaction::run(&self.engine, Isolation::Snapshot, u32::MAX, work)
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let value_len = value.map_or(0, <[u8]>::len);
        let full = self.state.key(key)?;
        check_value_len(value_len)?;
        let engine = self.engine.get()?;
        engine.options.check_transaction_size((key.len() + value_len) as u64)?;
        self.commit(Batch::new(&[], &[Row::new(&full, value)]), value.is_some())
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
        self.commit(Batch::new(&[range], &[]), false)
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
        self.atomically(|txn| txn.modify(self, &key, offset, &bytes))
    }

    /// Sets `key` to `new` if its value is `expected`, and returns whether it was.
    /// `None` stands for no value. The values are byte slices, so a `&str` needs `as_bytes`:
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path())?;
    /// assert!(db.compare_and_swap("k", None, Some(b"a"))?);
    /// assert!(db.compare_and_swap("k", Some("a".as_bytes()), Some(b"b"))?);
    /// # Ok(()) }
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        self.atomically(|txn| {
            let matches = txn.get(self, &key)?.as_deref() == expected;
            match new {
                _ if !matches => {}
                Some(value) => txn.put(self, &key, value)?,
                None => txn.delete(self, &key)?,
            }
            Ok(matches)
        })
    }

    /// Replaces the value of `key` by what `change` makes of it, atomically, and returns that. `None`
    /// stands for no value. If another write gets in between, `change` runs again, so it should have no
    /// other effects. It never gives [`Error::Conflict`].
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path())?;
    /// let hits = db.update("hits", |old| {
    ///     let count = old.map_or(0, |old| u64::from_be_bytes(old.try_into().unwrap()));
    ///     Some((count + 1).to_be_bytes().to_vec())
    /// })?;
    /// assert_eq!(hits.unwrap(), 1u64.to_be_bytes()[..]);
    /// # Ok(()) }
    /// ```
    pub fn update(
        &self,
        key: impl AsRef<[u8]>,
        mut change: impl FnMut(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<Option<Bytes>> {
        self.atomically(|txn| {
            let old = txn.get(self, &key)?;
            let new = change(old.as_deref());
            match &new {
                Some(value) => txn.put(self, &key, value)?,
                None if old.is_some() => txn.delete(self, &key)?,
                None => {}
            }
            Ok(new.map(Bytes::from))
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
        self.try_bulk_load(rows.into_iter().map(Ok))
    }

    /// Like [`bulk_load`](Self::bulk_load), from a source that can fail. Its first error ends the load,
    /// and the table is then as it was.
    pub fn try_bulk_load<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        &self,
        rows: impl IntoIterator<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        self.load(Start::Empty, rows)
    }

    /// Like [`bulk_load`](Self::bulk_load), for keys that all lie past the table's last. Its present
    /// rows can be read meanwhile, and stay whatever becomes of the load, even after a crash.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if a key is out of order or not past the table's last, and those of
    /// `put`. The table is then as it was.
    pub fn bulk_append<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<u64> {
        self.try_bulk_append(rows.into_iter().map(Ok))
    }

    /// Like [`bulk_append`](Self::bulk_append), from a source that can fail.
    pub fn try_bulk_append<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        &self,
        rows: impl IntoIterator<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        self.load(Start::AfterLast, rows)
    }

    fn load<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        &self,
        start: Start,
        rows: impl IntoIterator<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        let Engine { tree, health, committer, checkpointer, counts, .. } = self.engine.get()?;
        let count = BulkLoad { table: &self.state, start, tree, health, committer, checkpointer }
            .run(rows)?;
        counts.commit(count as usize, 0);
        Ok(count)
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
