//! Bulk loading. The rows are not logged, so three things stand in for the log:
//!
//! - a row in the catalog, committed first, has recovery delete whatever an unfinished load wrote;
//! - the tree hides the loaded range from readers meanwhile;
//! - a checkpoint holds all of them before that row is deleted, durably, and the range is shown.

use std::sync::Arc;

use nvcache::os::{Local, Process};
use tierstone_btree::{Cursor, Key, KeyRange, Tree};

use crate::catalog::keys::loading_key;
use crate::catalog::{Status, TableState};
use crate::commit::{Checkpoints, Committer, Request};
use crate::error::{self, Error, Lift, Result};
use crate::health::Health;
use crate::lifecycle::Checkpointer;
use crate::limits::check_value_len;
use crate::log::Batch;
use crate::writes::Row;

/// What a table must be like before a load.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Start {
    Empty,
    /// Anything, as long as all its keys are below those of the load.
    AfterLast,
}

/// A table to load, and the parts that the load uses.
#[derive(Clone, Copy)]
pub(crate) struct BulkLoad<'a> {
    pub table: &'a Arc<TableState>,
    pub start: Start,
    pub tree: &'a Tree,
    pub health: &'a Health,
    pub committer: &'a Committer,
    pub checkpointer: &'a Checkpointer,
}

impl BulkLoad<'_> {
    /// Fills the table, and returns how many rows there were.
    pub fn run<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        self,
        rows: impl IntoIterator<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        // Checked again once writers are shut out, but by then the table's transactions conflict.
        self.health.check_writable().and_then(|()| self.free_range())?;
        self.commit(Request {
            tables: std::slice::from_ref(self.table),
            status: Some((self.table, Status::Loading)),
            ..Request::default()
        })?;
        let count = Started { load: self, marked: None, process: Process::current() }
            .fill(rows.into_iter())?;
        self.health.check_not_halted()?;
        Ok(count)
    }

    fn commit(&self, request: Request) -> Result<()> {
        self.committer.commit(request, self.checkpointer)
    }

    /// The part of the table that the load may fill.
    fn free_range(&self) -> Result<KeyRange> {
        let mut range = self.table.range();
        let mut cursor = Cursor::new(self.tree.snapshot(), range.clone(), true);
        cursor.skip_large_values();
        self.table.check_exists()?;
        self.health.check_open()?;
        let has_rows = cursor.advance(self.tree).lift();
        cursor.finish(self.tree);
        if has_rows? {
            if self.start == Start::Empty {
                let name = self.table.name();
                return Err(error::invalid(format!(
                    "a bulk load needs an empty table, and {name:?} has rows"
                )));
            }
            range.start = KeyRange::only(cursor.key()).end;
        }
        Ok(range)
    }
}

/// A load under way. Dropping it, after an error or a panic, undoes the load.
struct Started<'a> {
    load: BulkLoad<'a>,
    /// The range whose rows are all the load's own, until they are there to stay.
    marked: Option<KeyRange>,
    /// The caller's iterator may fork.
    process: Process,
}

impl Started<'_> {
    fn commit(
        &self,
        ranges: &[KeyRange],
        rows: &[Row],
        sync: bool,
        status: Option<Status>,
    ) -> Result<()> {
        let status = status.map(|status| (&**self.load.table, status));
        self.load.commit(Request {
            batch: Batch::new(ranges, rows),
            sync,
            status,
            cleanup: true,
            ..Request::default()
        })
    }

    fn fill<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        &mut self,
        rows: impl Iterator<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        let BulkLoad { table, tree, health, committer, checkpointer, .. } = self.load;
        let (range, marker) = (self.load.free_range()?, loading_key(table.id()));
        if range != table.range() {
            checkpointer.begin_append()?;
        }
        self.marked = Some(range.clone());
        self.commit(
            &[],
            &[Row::new(&marker, Some(&range.start[table.prefix_len()..]))],
            false,
            None,
        )?;
        tree.begin_load(&range).lift()?;

        let (mut loader, mut last, mut count) = (Local::new(tree.loader()), Key::new(), 0);
        for row in rows {
            let (loader, (key, value)) = (loader.get_mut().ok_or(Error::Forked)?, row?);
            let (key, value) = (table.key(key.as_ref())?, value.as_ref());
            check_value_len(value.len())?;
            count += 1;
            if key <= last {
                let detail = format!(
                    "a bulk load needs ascending keys, and key {count} is not above the one before"
                );
                return Err(error::invalid(detail).into());
            }
            if key < range.start {
                let detail =
                    format!("a bulk append needs keys above the last of table {:?}", table.name());
                return Err(error::invalid(detail).into());
            }
            health.check_running()?;
            committer.reserve().allocate(loader.unwritten() + value.len() as u64)?;
            last.clone_from(&key);
            loader.push(key, value.to_vec()).lift()?;
        }
        loader.get_mut().ok_or(Error::Forked)?.flush().lift()?;
        checkpointer.checkpoint()?;
        self.commit(&[], &[Row::new(&marker, None)], true, None)?;
        self.unmark();
        Ok(count)
    }

    fn unmark(&mut self) {
        if self.marked.take().is_some_and(|range| range != self.load.table.range()) {
            self.load.checkpointer.end_append();
        }
    }

    fn end(&mut self) -> Result<()> {
        if let Some(range) = &self.marked {
            let marker = loading_key(self.load.table.id());
            // Durably, since the step that failed may have made the load itself durable.
            self.commit(std::slice::from_ref(range), &[Row::new(&marker, None)], true, None)?;
        }
        self.unmark();
        self.commit(&[], &[], false, Some(Status::Live))
    }
}

impl Drop for Started<'_> {
    fn drop(&mut self) {
        if !self.process.is_current() {
            return;
        }
        // A table that stayed hidden could not be trusted. Reopening sets it right.
        match self.end() {
            Ok(()) | Err(Error::Closed) => {}
            Err(error) => drop(self.load.committer.halt(error)),
        }
    }
}
