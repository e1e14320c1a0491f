//! A read-only view of all tables.

use std::fmt;

use nvcache::os::Local;

use super::handle::Handle;
use super::table::Table;
use super::view::View;
use crate::error::{Error, Result};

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
        Self { view: engine.make(|engine| engine.tree.snapshot()), engine: engine.lease() }
    }

    #[inline]
    pub(super) fn at(&self) -> Result<&tierstone_btree::Snapshot> {
        match self.view.get() {
            Some(view) => Ok(view),
            None => Err(Error::Forked),
        }
    }

    /// It may read a table that has been dropped since.
    #[inline]
    pub(super) fn view<'a>(&'a self, table: &'a Table) -> Result<View<'a>> {
        Ok(View {
            engine: table.engine_if_of(&self.engine)?,
            table,
            at: Some(self.at()?),
            own: None,
        })
    }

    /// The names that the tables had at this snapshot's moment, sorted.
    pub fn tables(&self) -> Result<Vec<String>> {
        self.engine.get()?.catalog.table_names(self.at()?.clone())
    }

    /// Opens the table that had this name at the snapshot's moment, even if it has since been
    /// renamed, swapped or dropped. The handle is an ordinary one, so read it through this snapshot
    /// to see the rows of that moment.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], or [`Error::InvalidInput`] for a name that no table can have.
    pub fn open_table(&self, name: impl AsRef<str>) -> Result<Table> {
        let state = self.engine.get()?.catalog.open_table_at(name.as_ref(), self.at()?)?;
        Ok(Table { state, engine: self.engine.clone() })
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
