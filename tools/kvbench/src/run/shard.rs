//! One open database: its tables, and which of them holds a record.

use std::iter::StepBy;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use tierstone::{Db, Table};

use super::manifest::Manifest;
use super::records::Records;
use crate::workload::{Collection, Data};

pub struct Shard {
    pub dir: PathBuf,
    pub db: Db,
    pub data: Data,
    pub main: Tables,
    pub scanned: Option<Tables>,
    pub index: Option<Table>,
    pub log: Option<LogTable>,
    pub records: Records,
    blocks: String,
    loaded: bool,
}

impl Shard {
    /// Opens or creates the tables that `manifest` describes.
    pub fn new(dir: PathBuf, db: Db, manifest: Manifest) -> Result<Self> {
        let Manifest { data, blocks, present } = manifest;
        let side_table = |suffix| db.table(format!("{}_{suffix}", data.main.name));
        for idle in 0..data.idle_tables {
            db.table(idle_name(&data, idle))?;
        }
        let log = data.log_table.then(|| LogTable::new(side_table("log")?));
        Ok(Self {
            main: Tables::new(&db, &data.main)?,
            scanned: data.scanned.as_ref().map(|scanned| Tables::new(&db, scanned)).transpose()?,
            index: data.index_table.then(|| side_table("index")).transpose()?,
            log: log.transpose()?,
            loaded: present.is_some(),
            records: Records::new(present.unwrap_or(0..0)),
            blocks,
            dir,
            db,
            data,
        })
    }

    pub fn mark_loaded(&mut self) {
        self.records = Records::new(0..self.data.main.records);
        self.loaded = true;
    }

    /// The records that are known to exist.
    pub fn record_count(&self) -> u64 {
        let scanned = self.data.scanned.as_ref().map_or(0, |scanned| scanned.records);
        self.records.frontier() - self.records.floor() + scanned
    }

    pub fn manifest(&self) -> Manifest {
        let present = self.records.floor()..self.records.frontier();
        Manifest {
            data: self.data.clone(),
            blocks: self.blocks.clone(),
            present: self.loaded.then_some(present),
        }
    }

    pub fn save_manifest(&self) -> Result<()> {
        self.manifest().save(&self.db)
    }

    /// Drops the workload's tables, and leaves any that somebody else has added.
    pub fn drop_tables(&self) -> Result<()> {
        Manifest { present: None, ..self.manifest() }.save(&self.db)?;
        let log = self.log.as_ref().map(|log| &log.table);
        let scanned = self.scanned.iter().flat_map(|scanned| &scanned.all);
        for table in self.main.all.iter().chain(scanned).chain(&self.index).chain(log) {
            self.db.drop_table(table.name()?)?;
        }
        for idle in 0..self.data.idle_tables {
            self.db.drop_table(idle_name(&self.data, idle))?;
        }
        Manifest::remove(&self.db)
    }
}

fn idle_name(data: &Data, number: u32) -> String {
    format!("{}_idle{number:05}", data.main.name)
}

/// The tables of a [`Collection`].
pub struct Tables {
    pub all: Vec<Table>,
    /// The numbers in each table, if they are split by range.
    span: Option<u64>,
}

impl Tables {
    fn new(db: &Db, collection: &Collection) -> Result<Self> {
        let Collection { name, tables, records, random_range, by_range } = collection;
        let open = |table| match tables {
            // The default table holds the manifest.
            1 if name != "default" => db.table(name),
            _ => db.table(format!("{name}{table:05}")),
        };
        Ok(Self {
            all: (0..*tables).map(open).collect::<Result<_, _>>()?,
            span: by_range.then(|| (records + random_range).div_ceil((*tables).into()).max(1)),
        })
    }

    pub fn of(&self, record: u64) -> &Table {
        let count = self.all.len() as u64;
        let table = match self.span {
            _ if count == 1 => 0,
            Some(span) => (record / span).min(count - 1),
            None => record % count,
        };
        &self.all[table as usize]
    }

    /// The numbers below `records` that belong in `table`, in order.
    pub fn members(&self, table: usize, records: u64) -> StepBy<Range<u64>> {
        let first = table as u64;
        match self.span {
            Some(span) => (first * span..records.min((first + 1) * span)).step_by(1),
            None => (first..records).step_by(self.all.len()),
        }
    }

    /// A number that belongs in `table` and stands there much as `record` does in its own.
    pub fn move_to(&self, table: u32, record: u64) -> u64 {
        let table = u64::from(table);
        match self.span {
            Some(span) => table * span + record % span,
            None => record - record % self.all.len() as u64 + table,
        }
    }
}

/// A table to which all threads append.
pub struct LogTable {
    pub table: Table,
    next: AtomicU64,
}

impl LogTable {
    fn new(table: Table) -> Result<Self> {
        let last = table.last()?.and_then(|(key, _)| key.first_chunk().copied());
        let next = last.map_or(0, |key| u64::from_be_bytes(key) + 1).into();
        Ok(Self { table, next })
    }

    pub fn next_key(&self) -> [u8; 8] {
        self.next.fetch_add(1, Ordering::Relaxed).to_be_bytes()
    }
}

/// Makes `out` the key in the index table of a record whose value starts with `first_byte`.
pub fn index_key<'a>(first_byte: u8, key: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
    out.clear();
    out.push(first_byte);
    out.extend_from_slice(key);
    out
}
