//! What is replicated: one table, and the commands that change it.

use std::ops::Bound;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tierstone::{Db, Error, Snapshot, Table, Transaction};
use tierstone_raft::{ApplyError, SnapshotData, Tables};

const TABLE: &str = "kv";

/// A page of rows ends with the one that takes it past this size.
const PAGE_BYTES: usize = 1 << 20;

openraft::declare_raft_types!(
    // An entry holds many commands, because openraft's leader waits for each entry's sync before it
    // appends the next. The response says whose conditions held.
    pub Types: D = Vec<Command>, R = Vec<bool>, Node = Member, SnapshotData = SnapshotData,
);

pub type Raft = openraft::Raft<Types>;

#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
pub struct Member {
    pub address: String,
    /// Drawn for each directory. A node that has lost its own has forgotten its vote and its log,
    /// and must not be taken for the member that it was.
    pub token: String,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Command {
    pub key: Bytes,
    /// `None` deletes the key.
    pub value: Option<Bytes>,
    pub condition: Option<Condition>,
}

#[derive(Debug, Deserialize, Serialize)]
pub enum Condition {
    Absent,
    Equals(Bytes),
}

impl Command {
    /// About what it takes in the log.
    pub fn bytes(&self) -> usize {
        let expected = match &self.condition {
            Some(Condition::Equals(value)) => value.len(),
            _ => 0,
        };
        32 + self.key.len() + self.value.as_ref().map_or(0, Bytes::len) + expected
    }
}

#[allow(clippy::ptr_arg)]
pub fn apply(
    txn: &mut Transaction,
    tables: &Tables,
    commands: &Vec<Command>,
) -> Result<Vec<bool>, ApplyError> {
    let table = tables.open(TABLE)?;
    let run = |Command { key, value, condition }: &Command| {
        let holds = match condition {
            None => true,
            Some(Condition::Absent) => txn.get(&table, key)?.is_none(),
            Some(Condition::Equals(expected)) => txn.get(&table, key)?.as_ref() == Some(expected),
        };
        match value {
            _ if !holds => {}
            Some(value) => txn.put(&table, key, value)?,
            None => txn.delete(&table, key)?,
        }
        Ok(holds)
    };
    commands.iter().map(run).collect()
}

/// The table as it is now, unless nothing has ever been written.
fn view(db: &Db) -> tierstone::Result<Option<(Snapshot, Table)>> {
    let view = db.snapshot();
    match view.open_table(TABLE) {
        Err(Error::NoSuchTable { .. }) => Ok(None),
        table => Ok(Some((view, table?))),
    }
}

pub fn get(db: &Db, key: &[u8]) -> tierstone::Result<Option<Bytes>> {
    view(db)?.map_or(Ok(None), |(view, table)| view.get(&table, key))
}

#[derive(Default)]
pub struct Page {
    pub rows: Vec<(Bytes, Bytes)>,
    /// The first key that did not fit.
    pub next: Option<Bytes>,
}

/// Up to `limit` rows that start with `prefix`, from `from` on and before `to`.
pub fn scan(
    db: &Db,
    prefix: Bytes,
    from: Bytes,
    to: Option<Bytes>,
    limit: usize,
) -> tierstone::Result<Page> {
    let (mut page, mut bytes) = (Page::default(), 0);
    let Some((view, table)) = view(db)? else { return Ok(page) };
    let range =
        (Bound::Included(from.max(prefix.clone())), to.map_or(Bound::Unbounded, Bound::Excluded));
    for row in view.scan(&table, range) {
        let (key, value) = row?;
        if !key.starts_with(&prefix) {
            break;
        }
        if page.rows.len() == limit || bytes >= PAGE_BYTES {
            page.next = Some(key);
            break;
        }
        bytes += key.len() + value.len();
        page.rows.push((key, value));
    }
    Ok(page)
}
