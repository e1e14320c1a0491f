//! Finding, creating, renaming, swapping and dropping tables by name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use tierstone_blockmgr::sync::Mutex;
use tierstone_btree::{Cursor, KeyRange, Snapshot, Tree};

use super::id::TableId;
use super::keys::{LOADING, NAMED, NEXT_ID, entries, name_key, types_key};
use super::table::{Status, TableState};
#[cfg(feature = "typed")]
use super::types::Types;
use crate::error::{self, Error, Lift, Result};
use crate::health::Health;
use crate::log::Batch;
use crate::writes::Row;

pub(crate) const DEFAULT_NAME: &str = "default";

/// What the catalog asks its caller to commit.
pub(crate) struct Change<'a> {
    pub batch: Batch<'a>,
    /// The tables that must take writes until this commit.
    pub tables: &'a [Arc<TableState>],
    /// The one of them that it drops.
    pub dropped: Option<&'a TableState>,
}

impl<'a> Change<'a> {
    fn of(batch: Batch<'a>) -> Self {
        Self { batch, tables: &[], dropped: None }
    }
}

pub(crate) struct Catalog {
    tree: Arc<Tree>,
    health: Arc<Health>,
    /// The database's directory, for errors.
    path: PathBuf,
    default: Arc<TableState>,
    /// Locked throughout any change to the catalog.
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    tables: BTreeMap<TableId, Weak<TableState>>,
    /// The size at which the entries of closed tables are next cleared out.
    clear_at: usize,
}

impl Open {
    fn state(&mut self, id: TableId, name: &str) -> Arc<TableState> {
        if self.tables.len() >= self.clear_at {
            self.tables.retain(|_, state| state.strong_count() > 0);
            self.clear_at = 2 * self.tables.len() + 16;
        }
        let entry = self.tables.entry(id).or_default();
        entry.upgrade().unwrap_or_else(|| {
            let state = TableState::new(id, name);
            *entry = Arc::downgrade(&state);
            state
        })
    }
}

impl Catalog {
    pub fn new(tree: Arc<Tree>, health: Arc<Health>, path: &Path) -> Self {
        let default = TableState::new(TableId::DEFAULT, DEFAULT_NAME);
        Self { tree, health, path: path.to_owned(), default, open: Mutex::default() }
    }

    pub fn default_table(&self) -> Arc<TableState> {
        self.default.clone()
    }

    fn read_id(&self, key: &[u8]) -> Result<Option<TableId>> {
        self.read_id_at(key, None)
    }

    fn read_id_at(&self, key: &[u8], at: Option<&Snapshot>) -> Result<Option<TableId>> {
        self.health.check_open()?;
        let mut value = Vec::new();
        let found = self.tree.get(key, at, &mut value).lift()?;
        let malformed = || error::corrupt(&self.path, 0, "the catalog is malformed");
        found.then(|| TableId::from_bytes(&value).ok_or_else(malformed)).transpose()
    }

    fn existing(&self, open: &mut Open, name: &str) -> Result<Arc<TableState>> {
        if name == DEFAULT_NAME {
            return Err(error::invalid("the default table cannot be renamed, swapped or dropped"));
        }
        let id = self.read_id(&name_key(name)?)?;
        Ok(open.state(id.ok_or_else(|| error::no_such_table(name))?, name))
    }

    pub fn open_table(
        &self,
        name: &str,
        create: bool,
        commit: impl FnOnce(Change) -> Result<()>,
    ) -> Result<Arc<TableState>> {
        if name == DEFAULT_NAME {
            return self.health.check_open().map(|()| self.default.clone());
        }
        let mut open = self.open.lock();
        match self.existing(&mut open, name) {
            Err(Error::NoSuchTable { .. }) if create => {}
            other => return other,
        }
        let id = self.read_id(&NEXT_ID)?.unwrap_or(TableId::DEFAULT.next());
        let (key, value, next) = (name_key(name)?, id.to_bytes(), id.next().to_bytes());
        let rows = [Row::new(&NEXT_ID, Some(&next)), Row::new(&key, Some(&value))];
        // A lost range may reach over the new table's keys, which have had no rows to lose.
        let ranges = Vec::from_iter((self.tree.lost_ranges() > 0).then(|| id.range()));
        commit(Change::of(Batch::new(&ranges, &rows)))?;
        Ok(open.state(id, name))
    }

    pub fn rename_table(
        &self,
        from: &str,
        to: &str,
        commit: impl FnOnce(Change) -> Result<()>,
    ) -> Result<()> {
        let mut open = self.open.lock();
        let table = self.existing(&mut open, from)?;
        let (old, new, id) = (name_key(from)?, name_key(to)?, table.id().to_bytes());
        if to == DEFAULT_NAME || self.read_id(&new)?.is_some() {
            return Err(error::table_exists(to));
        }
        let mut rows = [Row::new(&old, None), Row::new(&new, Some(&id))];
        rows.sort_by_key(|row| row.key);
        commit(Change::of(Batch::new(&[], &rows)))?;
        table.set_name(to);
        Ok(())
    }

    pub fn swap_tables(
        &self,
        pairs: &[(&str, &str)],
        commit: impl FnOnce(Change) -> Result<()>,
    ) -> Result<()> {
        let mut open = self.open.lock();
        // Each name and the table that is to have it, sorted as a batch's rows must be.
        let mut owners = BTreeMap::new();
        for (from, to) in pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
            if owners.insert(to, self.existing(&mut open, from)?).is_some() {
                return Err(error::invalid(format!("table {to:?} is named twice in one swap")));
            }
        }
        if owners.is_empty() {
            return self.health.check_writable();
        }
        let entries = owners
            .iter()
            .map(|(name, table)| Ok((name_key(name)?, table.id().to_bytes())))
            .collect::<Result<Vec<_>>>()?;
        let rows = Vec::from_iter(entries.iter().map(|(key, id)| Row::new(key, Some(id))));
        let tables = Vec::from_iter(owners.values().cloned());
        commit(Change { tables: &tables, ..Change::of(Batch::new(&[], &rows)) })?;
        owners.iter().for_each(|(name, table)| table.set_name(name));
        Ok(())
    }

    /// The table that had `name` in the snapshot `at`. It may have another name now, or be dropped.
    pub fn open_table_at(&self, name: &str, at: &Snapshot) -> Result<Arc<TableState>> {
        if name == DEFAULT_NAME {
            return self.health.check_open().map(|()| self.default.clone());
        }
        let key = name_key(name)?;
        let id = self.read_id_at(&key, Some(at))?.ok_or_else(|| error::no_such_table(name))?;
        let mut open = self.open.lock();
        if let Some(state) = open.tables.get(&id).and_then(Weak::upgrade) {
            return Ok(state);
        }
        if self.read_id(&key)? == Some(id) {
            return Ok(open.state(id, name));
        }
        for present in self.table_names(self.tree.snapshot())? {
            if self.read_id(&name_key(&present)?)? == Some(id) {
                return Ok(open.state(id, &present));
            }
        }
        let state = open.state(id, name);
        state.set_status(Status::Dropped);
        Ok(state)
    }

    pub fn drop_table(&self, name: &str, commit: impl FnOnce(Change) -> Result<()>) -> Result<()> {
        let mut open = self.open.lock();
        let table = self.existing(&mut open, name)?;
        let keys = [name_key(name)?, types_key(table.id())];
        commit(Change {
            batch: Batch::new(&[table.range()], &keys.each_ref().map(|key| Row::new(key, None))),
            tables: std::slice::from_ref(&table),
            dropped: Some(&table),
        })
    }

    /// Whether `table` has these types, rather than none. Any others are an error.
    #[cfg(feature = "typed")]
    pub fn has_types(&self, table: &TableState, types: &Types) -> Result<bool> {
        self.health.check_open()?;
        let mut stored = Vec::new();
        let found = self.tree.get(&types_key(table.id()), None, &mut stored).lift()?;
        if found { types.check_against(&stored, table) } else { Ok(()) }.map(|()| found)
    }

    #[cfg(feature = "typed")]
    pub fn set_types(
        &self,
        table: &Arc<TableState>,
        types: &Types,
        commit: impl FnOnce(Change) -> Result<()>,
    ) -> Result<()> {
        let _open = self.open.lock();
        if self.has_types(table, types)? {
            return Ok(());
        }
        let (key, value) = (types_key(table.id()), types.encode());
        table
            .check_exists()
            .and_then(|()| commit(Change::of(Batch::new(&[], &[Row::new(&key, Some(&value))]))))
    }

    /// What follows `kind` in each of the catalog's keys that start with it, and the value.
    fn rows_of(&self, kind: [u8; 2], at: Snapshot) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.health.check_open()?;
        let mut cursor = Cursor::new(at, entries(kind), false);
        let mut entries = Vec::new();
        while cursor.advance(&*self.tree).lift()? {
            entries.push((cursor.key()[kind.len()..].to_vec(), cursor.take_value()));
        }
        Ok(entries)
    }

    /// The tables whose bulk load began and has not finished, each with the range that it was filling.
    pub fn unfinished_loads(&self) -> Result<Vec<(TableId, KeyRange)>> {
        let load = |(id, from): (Vec<u8>, Vec<u8>)| {
            let id = TableId::from_bytes(&id)?;
            let mut range = id.range();
            range.start.extend_from_slice(&from);
            Some((id, range))
        };
        Ok(self.rows_of(LOADING, self.tree.snapshot())?.into_iter().filter_map(load).collect())
    }

    pub fn table_names(&self, at: Snapshot) -> Result<Vec<String>> {
        let stored = self.rows_of(NAMED, at)?;
        let mut names: Vec<String> =
            stored.iter().map(|(name, _)| String::from_utf8_lossy(name).into()).collect();
        names.push(DEFAULT_NAME.into());
        names.sort();
        Ok(names)
    }
}
