//! Bulk loading. The rows are not logged, so three things stand in for the log:
//!
//! - a row in the catalog, committed first, has recovery delete whatever an unfinished load wrote;
//! - a veil hides the rows from readers meanwhile;
//! - a checkpoint holds all of them before that row is deleted, durably, and the veil is lifted.

use tierstone_btree::{Key, KeyRange, Loader};

use crate::batch::{Batch, Row};
use crate::catalog::{LOADING, Status, TableId};
use crate::commit::Request;
use crate::engine::Engine;
use crate::error::{self, Error, Lift, Result};
use crate::table::{Table, check_value_len};

fn marker_key(id: TableId) -> Vec<u8> {
    [&LOADING[..], &id.to_bytes()].concat()
}

fn check_empty(table: &Table) -> Result<()> {
    if table.first()?.is_some() {
        let name = table.name()?;
        return Err(error::invalid(format!(
            "a bulk load needs an empty table, and {name:?} has rows"
        )));
    }
    Ok(())
}

/// A load under way. Dropping it, after an error or a panic, undoes the load.
struct Load<'a> {
    table: &'a Table,
    /// Set while all rows in the table are the load's own.
    marked: bool,
}

impl Load<'_> {
    fn commit(
        &self,
        ranges: &[KeyRange],
        rows: &[Row],
        sync: bool,
        status: Option<Status>,
    ) -> Result<()> {
        let status = status.map(|status| (&*self.table.state, status));
        self.table.engine().commit(Request {
            batch: Batch { ranges, rows },
            sync,
            status,
            cleanup: true,
            ..Request::default()
        })
    }

    fn run<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        rows: impl Iterator<Item = (K, V)>,
    ) -> Result<u64> {
        let (table, engine) = (self.table, self.table.engine());
        check_empty(table)?;
        let marker = marker_key(table.state.id);
        self.marked = true;
        self.commit(&[], &[Row::new(&marker, Some(&[]))], false, None)?;
        engine.tree.veil(&table.state.range()).lift()?;

        let (mut loader, mut last, mut count) = (Loader::new(&engine.tree), Key::new(), 0);
        for (key, value) in rows {
            let (key, value) = (table.key(key.as_ref())?, value.as_ref());
            check_value_len(value.len())?;
            count += 1;
            if key <= last {
                let detail = format!(
                    "a bulk load needs ascending keys, and key {count} is not above the one before"
                );
                return Err(error::invalid(detail));
            }
            engine.health.check_writable()?;
            engine.reserve(loader.unwritten() + value.len() as u64)?;
            last.clone_from(&key);
            loader.push(key, value.to_vec()).lift()?;
        }
        loader.flush().lift()?;
        engine.checkpoint()?;
        self.commit(&[], &[Row::new(&marker, None)], true, None)?;
        self.marked = false;
        Ok(count)
    }

    fn end(&self) -> Result<()> {
        let range = [self.table.state.range()];
        if self.marked {
            let marker = marker_key(self.table.state.id);
            // Durably, since the step that failed may have made the load itself durable.
            self.commit(&range, &[Row::new(&marker, None)], true, None)?;
        }
        self.commit(&[], &[], false, Some(Status::Live))
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        // A table that stayed veiled could not be trusted. Reopening sets it right.
        match self.end() {
            Ok(()) | Err(Error::Closed) => {}
            Err(error) => drop(self.table.engine().halt(error)),
        }
    }
}

impl Table {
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
        let engine = self.engine();
        // Checked again once writers are shut out, but by then the table's transactions conflict.
        engine.check_writable().and_then(|()| check_empty(self))?;
        engine.commit(Request {
            tables: std::slice::from_ref(&self.state),
            status: Some((&self.state, Status::Loading)),
            ..Request::default()
        })?;
        let count = Load { table: self, marked: false }.run(rows.into_iter())?;
        engine.health.check_not_halted().map(|()| count)
    }
}

impl Engine {
    pub fn undo_unfinished_loads(&self) -> Result<()> {
        for id in self.catalog_entries(LOADING)?.iter().filter_map(|id| TableId::from_bytes(id)) {
            tracing::info!(table = id.0, "undoing an unfinished bulk load");
            self.recover(Batch {
                ranges: &[id.range()],
                rows: &[Row::new(&marker_key(id), None)],
            })?;
        }
        Ok(())
    }
}
