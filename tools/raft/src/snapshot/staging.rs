//! The tables that an arriving snapshot is written to. The state changes only in the one commit
//! that swaps them with its own, and whatever has a staging name after that is garbage.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use openraft::RaftTypeConfig;
use tierstone::{Db, Table};

use super::frame::{FORMAT, Record};
use crate::error::{Error, Result};
use crate::record::commit_in_parts;
use crate::tables::{APPLIED, INCOMING, Meta, is_replicated, read_meta};

/// Keeps apart snapshots that arrive at the same time.
static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);

const MALFORMED: Error = Error::BadSnapshot("its records make no sense");

enum Progress {
    Expected,
    /// With the table that rows go to.
    Begun(Option<Table>),
    Complete,
}

/// Dropping it drops its tables.
pub(super) struct Staging {
    db: Db,
    /// The staging name of each table, by its real name.
    names: BTreeMap<String, String>,
    progress: Progress,
}

impl Staging {
    pub fn new(db: Db) -> Self {
        Self { db, names: BTreeMap::new(), progress: Progress::Expected }
    }

    pub fn take(&mut self, records: &[Record]) -> Result<()> {
        for run in records.chunk_by(|a, b| matches!((a, b), (Record::Row(..), Record::Row(..)))) {
            match (&self.progress, run[0]) {
                (Progress::Expected, Record::Format(FORMAT)) => {
                    self.progress = Progress::Begun(None);
                }
                (Progress::Expected, Record::Format(_)) => {
                    return Err(Error::BadSnapshot("its format is newer: upgrade this node"));
                }
                (Progress::Begun(_), Record::Table(name))
                    if is_replicated(name) && !self.names.contains_key(name) =>
                {
                    self.progress = Progress::Begun(Some(self.stage(name)?));
                }
                (Progress::Begun(Some(table)), Record::Row(..)) => self.put(table, run)?,
                (Progress::Begun(_), Record::End) => self.progress = Progress::Complete,
                _ => return Err(MALFORMED),
            }
        }
        Ok(())
    }

    fn stage(&mut self, name: &str) -> Result<Table> {
        let staged = format!("{INCOMING}{}", NEXT_NUMBER.fetch_add(1, Relaxed));
        let table = self.db.table(&staged)?;
        self.names.insert(name.into(), staged);
        Ok(table)
    }

    fn put(&self, table: &Table, rows: &[Record]) -> Result<()> {
        commit_in_parts(&self.db, rows, &|txn, rows| {
            for row in rows {
                if let Record::Row(key, value) = row {
                    txn.put(table, key, value)?;
                }
            }
            Ok(())
        })
        .map(drop)
    }

    /// What the snapshot says of itself, once all of it is here.
    pub fn meta<C: RaftTypeConfig>(&self) -> Result<Meta<C>> {
        let Progress::Complete = self.progress else {
            return Err(Error::BadSnapshot("it ends too soon"));
        };
        read_meta::<C>(&self.db.snapshot(), self.names.get(APPLIED).ok_or(MALFORMED)?)
    }

    /// Replaces the state, durably. A table that the snapshot lacks becomes empty and is not
    /// dropped, so that a reader who has once found a name always will.
    pub fn install(mut self) -> Result<()> {
        for name in self.db.tables()? {
            if is_replicated(&name) && !self.names.contains_key(&name) {
                self.stage(&name)?;
            }
        }
        for name in self.names.keys() {
            self.db.table(name)?;
        }
        self.db.swap_tables(&self.names)?;
        self.db.sync()?;
        drop_tables(&self.db, std::mem::take(&mut self.names).into_values())
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if self.names.is_empty() {
            return;
        }
        let (db, names) = (self.db.clone(), std::mem::take(&mut self.names));
        let discard = move || {
            if let Err(error) = drop_tables(&db, names.into_values()) {
                tracing::warn!(%error, "an unused snapshot takes space until the store is reopened");
            }
        };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(discard)),
            Err(_) => discard(),
        }
    }
}

/// Drops the staging tables that a crash has left.
pub(crate) fn discard_unfinished(db: &Db) -> Result<()> {
    drop_tables(db, db.tables()?.into_iter().filter(|name| name.starts_with(INCOMING)))
}

fn drop_tables(db: &Db, mut names: impl Iterator<Item = String>) -> Result<()> {
    names.try_for_each(|name| match db.drop_table(name) {
        Ok(()) | Err(tierstone::Error::NoSuchTable { .. }) => Ok(()),
        Err(error) => Err(error.into()),
    })
}
