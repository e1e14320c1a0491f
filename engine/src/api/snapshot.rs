//! A read-only view of all tables.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use nvcache::os::Local;
use tierstone_btree::{Commit, KeyRange};

use super::bounds::{KeyBounds, ends};
use super::handle::Handle;
use super::scan::Scan;
use super::table::{Lent, Table};
use super::write_set::WriteSet;
use crate::error::{self, Error, Result};

/// Every table as it was at one moment. A table created since reads as empty, and one dropped
/// since can still be read.
///
/// It may stay open for as long as you like. It stalls no writer, and holds at most one copy of
/// the data on disk, however often that is rewritten.
///
/// # Errors
///
/// [`Error::Closed`], [`Error::KeyTooLarge`], [`Error::Io`], [`Error::Corrupt`], and
/// [`Error::InvalidInput`] for a table of another database.
#[derive(Clone)]
pub struct Snapshot {
    view: Local<tierstone_btree::Snapshot>,
    engine: Handle,
}

impl Snapshot {
    pub(super) fn new(engine: &Handle) -> Self {
        Self { view: engine.make(|engine| engine.tree.snapshot()), engine: engine.clone() }
    }

    #[inline]
    fn view(&self) -> Result<&tierstone_btree::Snapshot> {
        match self.view.get() {
            Some(view) => Ok(view),
            None => Err(Error::Forked),
        }
    }

    pub(super) fn commit(&self) -> Result<Commit> {
        Ok(self.view()?.commit())
    }

    pub(super) fn check(&self, table: &Table) -> Result<()> {
        if !self.engine.is(&table.engine) {
            return Err(error::invalid("the table belongs to another database"));
        }
        self.engine.get()?.health.check_open()
    }

    /// The names that the tables had at this snapshot's moment, sorted.
    pub fn tables(&self) -> Result<Vec<String>> {
        self.engine.get()?.catalog.table_names(self.view()?.clone())
    }

    /// Opens the table that had this name at the snapshot's moment, even if it has since been
    /// renamed, swapped or dropped. The handle is an ordinary one, so read it through this snapshot
    /// to see the rows of that moment.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], or [`Error::InvalidInput`] for a name that no table can have.
    pub fn open_table(&self, name: impl AsRef<str>) -> Result<Table> {
        let state = self.engine.get()?.catalog.open_table_at(name.as_ref(), self.view()?)?;
        Ok(Table { state, engine: self.engine.clone() })
    }

    /// The value of `key`.
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.check(table)?;
        table.read_bytes(key.as_ref(), Some(self.view()?))
    }

    /// Lends the value of `key` to `f`.
    pub fn get_with<R>(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
        f: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>> {
        self.check(table)?;
        let mut value = Lent::new();
        Ok(table.read(key.as_ref(), Some(self.view()?), &mut value)?.then(|| f(&value)))
    }

    pub(super) fn scan_with(
        &self,
        table: &Table,
        range: KeyRange,
        own: Option<&Arc<WriteSet>>,
    ) -> Scan {
        let own = own.filter(|own| !own.is_empty()).cloned();
        Scan::new(table, self.check(table).and_then(|()| self.view().cloned()), range, own)
    }

    /// The rows in `range`, in key order.
    pub fn scan(&self, table: &Table, range: impl KeyBounds) -> Scan {
        self.scan_with(table, table.state.resolve(ends(&range)), None)
    }

    /// The rows whose keys start with `prefix`.
    pub fn scan_prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Scan {
        self.scan_with(table, table.state.resolve_prefix(prefix.as_ref()), None)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
