//! The note that kvbench leaves in each database that it creates.
//!
//! It lets a later run use the same data and still check every value. kvbench never writes to a
//! database that has tables or rows but no such note: that one is somebody's own.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tierstone::{Db, Error, Options};

use crate::generate::ValueFormat;
use crate::workload::{Collection, Data, Workload};

/// In the default table, which workloads do not otherwise use.
const KEY: &str = "kvbench manifest";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub data: Data,
    /// The compression and the page size that the data was loaded with.
    pub blocks: String,
    /// The records of the main collection that must exist, or `None` until the load is complete.
    pub present: Option<Range<u64>>,
}

impl Manifest {
    /// That of a workload's data before it is loaded.
    pub fn new(Workload { data, engine, .. }: &Workload) -> Self {
        let pages = engine.page_size.map(|size| format!(" and pages of {size} bytes"));
        let blocks = format!("compression {}{}", engine.compression, pages.unwrap_or_default());
        Self { data: data.clone(), blocks, present: None }
    }

    /// Looks into `dir` without changing it. Gives `None` if it holds no data.
    pub fn find(dir: &Path, options: &Options) -> Result<Option<Self>> {
        let db = match options.clone().create(false).read_only(true).open(dir) {
            Err(Error::NotFound { .. }) => return Ok(None),
            other => other?,
        };
        let Some(json) = db.get(KEY)? else {
            let is_empty = db.first()?.is_none() && db.tables()?.len() <= 1;
            ensure!(is_empty, "kvbench did not create this database; name another --dir");
            return Ok(None);
        };
        serde_json::from_slice(&json).context("another version of kvbench created this database")
    }

    pub fn save(&self, db: &Db) -> Result<()> {
        Ok(db.put(KEY, serde_json::to_vec(self)?)?)
    }

    pub fn remove(db: &Db) -> Result<()> {
        Ok(db.delete(KEY)?)
    }

    /// Makes the stored data serve a workload that wants `wanted`, or says why it cannot. A
    /// workload that does not `create` its data takes the number and the content of the records as
    /// they are.
    pub fn adopt(&mut self, wanted: &Data, create: bool) -> Result<()> {
        let stored = &self.data;
        let layout = |c: &Collection| (c.name.clone(), c.tables, c.by_range);
        let content =
            |v: &ValueFormat| (v.fields, v.field_size, v.cell_size, v.compressibility, v.alike);
        let differences = [
            ("keys", stored.keys != wanted.keys),
            ("tables", layout(&stored.main) != layout(&wanted.main)),
            ("number of records", create && stored.main != wanted.main),
            ("scan tables", create && stored.scanned != wanted.scanned),
            ("fields", stored.values.cell_size != wanted.values.cell_size),
            ("values", create && content(&stored.values) != content(&wanted.values)),
            ("index", wanted.index_table != stored.index_table),
        ];
        if let Some((what, _)) = differences.into_iter().find(|&(_, differs)| differs) {
            bail!(
                "it holds another workload's data, which differs in its {what}; name another --dir"
            );
        }
        let data = &mut self.data;
        data.values.min_size = data.values.min_size.min(wanted.values.min_size);
        data.values.max_size = data.values.max_size.max(wanted.values.max_size);
        data.idle_tables = data.idle_tables.max(wanted.idle_tables);
        data.log_table |= wanted.log_table;
        data.values.field_size = wanted.values.field_size;
        // The range of each table depends on it.
        if !data.main.by_range {
            data.main.random_range = wanted.main.random_range;
        }
        Ok(())
    }
}
