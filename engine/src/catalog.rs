//! Tables: their prefixes in the tree, and the rows that name them.
//!
//! The catalog is table 0, and changes by ordinary commits, so it is as crash-safe as any row.
//! An id is never used again.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use tierstone_blockmgr::sync::{AtomicU8, Mutex, Ordering::SeqCst};
use tierstone_btree::{Cursor, Key, KeyRange};

use crate::batch::{Batch, Row};
use crate::commit::Request;
use crate::engine::Engine;
use crate::error::{self, Error, Lift, Result};

pub(crate) const DEFAULT_NAME: &str = "default";
const MAX_NAME_LEN: usize = 255;

/// Followed by a table's id, big-endian: its bulk load is unfinished.
pub(crate) const LOADING: [u8; 2] = [0, b'l'];
/// The next id.
pub(crate) const NEXT_ID: [u8; 2] = [0, b'n'];
/// Followed by a name: its table's id.
pub(crate) const NAMED: [u8; 2] = [0, b't'];

/// The catalog's keys of one of those kinds.
pub(crate) fn entries(kind: [u8; 2]) -> KeyRange {
    KeyRange::new(&kind, &[kind[0], kind[1] + 1])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TableId(pub u64);

impl TableId {
    pub const CATALOG: Self = Self(0);
    pub const DEFAULT: Self = Self(1);
    /// An id below this is its own prefix. A larger one follows a byte that gives its length.
    const ONE_BYTE: u8 = 0xf0;

    /// Prefixes sort as their ids do, and none starts another.
    pub fn prefix(self) -> Key {
        if self.0 < Self::ONE_BYTE.into() {
            return Key::from_slice(&[self.0 as u8]);
        }
        let bytes = &self.0.to_be_bytes()[self.0.leading_zeros() as usize / 8..];
        [Self::ONE_BYTE + bytes.len() as u8].iter().chain(bytes).copied().collect()
    }

    /// The table that a key of the tree belongs to.
    pub fn of_key(key: &[u8]) -> Option<Self> {
        let (&first, rest) = key.split_first()?;
        let Some(len) = first.checked_sub(Self::ONE_BYTE) else { return Some(Self(first.into())) };
        Some(Self(rest.get(..len.into())?.iter().fold(0, |id, &byte| id << 8 | u64::from(byte))))
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn range(self) -> KeyRange {
        KeyRange { start: self.prefix(), end: self.next().prefix() }
    }

    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(u64::from_be_bytes(bytes.try_into().ok()?)))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Status {
    Live,
    Loading,
    Dropped,
}

/// What all handles of one table share. It exists only while there is one.
pub(crate) struct TableState {
    pub id: TableId,
    pub prefix: Key,
    pub name: Mutex<String>,
    /// Changed under the sequencer's lock, so that no commit slips past it.
    status: AtomicU8,
}

impl TableState {
    fn new(id: TableId, name: &str) -> Arc<Self> {
        let status = AtomicU8::new(Status::Live as u8);
        Arc::new(Self { id, prefix: id.prefix(), name: Mutex::new(name.into()), status })
    }

    pub fn range(&self) -> KeyRange {
        self.id.range()
    }

    pub fn set_status(&self, status: Status) {
        self.status.store(status as u8, SeqCst);
    }

    #[inline]
    pub fn check_exists(&self) -> Result<()> {
        match self.status.load(SeqCst) == Status::Dropped as u8 {
            true => Err(error::no_such_table(&self.name.lock())),
            false => Ok(()),
        }
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_exists()?;
        match self.status.load(SeqCst) == Status::Loading as u8 {
            true => Err(error::table_busy(&self.name.lock())),
            false => Ok(()),
        }
    }
}

pub(crate) struct Catalog {
    pub default: Arc<TableState>,
    /// Locked throughout any change to the catalog.
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    tables: BTreeMap<TableId, Weak<TableState>>,
    /// The size at which the entries of closed tables are next cleared out.
    clear_at: usize,
}

impl Default for Catalog {
    fn default() -> Self {
        Self { default: TableState::new(TableId::DEFAULT, DEFAULT_NAME), open: Mutex::default() }
    }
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

pub(crate) fn name_key(name: &str) -> Result<Vec<u8>> {
    if !(1..=MAX_NAME_LEN).contains(&name.len()) {
        let len = name.len();
        return Err(error::invalid(format!(
            "a table's name has 1 to {MAX_NAME_LEN} bytes, not {len}"
        )));
    }
    Ok([&NAMED, name.as_bytes()].concat())
}

impl Engine {
    fn read_id(&self, key: &[u8]) -> Result<Option<TableId>> {
        self.health.check_open()?;
        let mut value = Vec::new();
        let found = self.tree.get(key, None, &mut value).lift()?;
        let malformed = || error::corrupt(self.dir.path(), 0, "the catalog is malformed");
        found.then(|| TableId::from_bytes(&value).ok_or_else(malformed)).transpose()
    }

    fn existing(&self, open: &mut Open, name: &str) -> Result<Arc<TableState>> {
        if name == DEFAULT_NAME {
            return Err(error::invalid("the default table cannot be renamed or dropped"));
        }
        let id = self.read_id(&name_key(name)?)?;
        Ok(open.state(id.ok_or_else(|| error::no_such_table(name))?, name))
    }

    pub fn open_table(&self, name: &str, create: bool) -> Result<Arc<TableState>> {
        if name == DEFAULT_NAME {
            return self.health.check_open().map(|()| self.catalog.default.clone());
        }
        let mut open = self.catalog.open.lock();
        match self.existing(&mut open, name) {
            Err(Error::NoSuchTable { .. }) if create => {}
            other => return other,
        }
        let id = self.read_id(&NEXT_ID)?.unwrap_or(TableId::DEFAULT.next());
        let (key, value, next) = (name_key(name)?, id.to_bytes(), id.next().to_bytes());
        let rows = [Row::new(&NEXT_ID, Some(&next)), Row::new(&key, Some(&value))];
        self.commit(Request { batch: Batch { ranges: &[], rows: &rows }, ..Request::default() })?;
        Ok(open.state(id, name))
    }

    pub fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        let mut open = self.catalog.open.lock();
        let table = self.existing(&mut open, from)?;
        let (old, new, id) = (name_key(from)?, name_key(to)?, table.id.to_bytes());
        if to == DEFAULT_NAME || self.read_id(&new)?.is_some() {
            return Err(error::table_exists(to));
        }
        let mut rows = [Row::new(&old, None), Row::new(&new, Some(&id))];
        rows.sort_by_key(|row| row.key);
        self.commit(Request { batch: Batch { ranges: &[], rows: &rows }, ..Request::default() })?;
        *table.name.lock() = to.into();
        Ok(())
    }

    pub fn drop_table(&self, name: &str) -> Result<()> {
        let mut open = self.catalog.open.lock();
        let table = self.existing(&mut open, name)?;
        self.commit(Request {
            batch: Batch { ranges: &[table.range()], rows: &[Row::new(&name_key(name)?, None)] },
            tables: std::slice::from_ref(&table),
            status: Some((&table, Status::Dropped)),
            ..Request::default()
        })
    }

    /// What follows `kind` in each of the catalog's keys that start with it.
    pub fn catalog_entries(&self, kind: [u8; 2]) -> Result<Vec<Vec<u8>>> {
        self.health.check_open()?;
        let mut cursor = Cursor::new(self.tree.snapshot(), entries(kind), false);
        let mut entries = Vec::new();
        while cursor.advance(&self.tree).lift()? {
            entries.push(cursor.key()[kind.len()..].to_vec());
        }
        Ok(entries)
    }

    pub fn table_names(&self) -> Result<Vec<String>> {
        let stored = self.catalog_entries(NAMED)?;
        let mut names: Vec<String> =
            stored.iter().map(|name| String::from_utf8_lossy(name).into()).collect();
        names.push(DEFAULT_NAME.into());
        names.sort();
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_sort_as_their_ids_do_and_lead_back_to_them() {
        for id in [0, 1, 238, 239, 240, 255, 256, 65_535, 65_536, 1 << 40].map(TableId) {
            let last_key = [&id.prefix()[..], &[0xff; 20]].concat();
            assert!(id.range().contains(&last_key) && KeyRange::all().covers(&id.range()));
            assert_eq!(TableId::of_key(&last_key), Some(id));
        }
    }
}
