//! A small application, and a store for it.

use std::collections::BTreeMap;

use openraft::storage::{RaftLogStorageExt, RaftStateMachine};
use openraft::{BasicNode, CommittedLeaderId, EntryPayload, LogId, RaftLogReader, Snapshot};
use serde::{Deserialize, Serialize};
use tierstone::{Bytes, Db, Options, Transaction};
use tierstone_raft::{ApplyError, LogStore, SnapshotData, StateMachine, Tables};
use tierstone_tests::sim::Sim;

openraft::declare_raft_types!(
    pub Types: D = Command, R = usize, Node = BasicNode, SnapshotData = SnapshotData,
);

pub type Entry = openraft::Entry<Types>;
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
/// Values by table and key.
pub type Rows = BTreeMap<(String, String), String>;

pub const ID: u64 = 7;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub enum Command {
    /// Adds to a value, and gives its new length. Applying it twice, or out of order, shows.
    Extend {
        table: String,
        key: String,
        text: String,
    },
    Fail,
    Panic,
}

pub fn apply(
    txn: &mut Transaction,
    tables: &Tables,
    command: &Command,
) -> Result<usize, ApplyError> {
    match command {
        Command::Extend { table, key, text } => {
            let table = tables.open(table)?;
            let value = [&txn.get(&table, key)?.unwrap_or_default()[..], text.as_bytes()].concat();
            txn.put(&table, key, &value)?;
            Ok(value.len())
        }
        Command::Fail => Err("it was told to fail".into()),
        Command::Panic => panic!("it was told to panic"),
    }
}

pub fn log_id(term: u64, index: u64) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(term, 1), index)
}

pub fn entry(term: u64, index: u64, command: Command) -> Entry {
    Entry { log_id: log_id(term, index), payload: EntryPayload::Normal(command) }
}

pub fn extend(table: &str, key: impl ToString, text: impl ToString) -> Command {
    Command::Extend { table: table.into(), key: key.to_string(), text: text.to_string() }
}

/// Entries of term 1, each of which writes a row of `len` bytes to the table `t`.
pub fn entries(indexes: std::ops::Range<u64>, len: usize) -> Vec<Entry> {
    indexes.map(|index| entry(1, index, extend("t", index, "x".repeat(len)))).collect()
}

/// What applying these entries must give.
pub fn rows_after(entries: &[Entry]) -> Rows {
    let mut rows = Rows::new();
    for entry in entries {
        if let EntryPayload::Normal(Command::Extend { table, key, text }) = &entry.payload {
            rows.entry((table.clone(), key.clone())).or_default().push_str(text);
        }
    }
    rows
}

pub struct Store {
    pub log: LogStore<Types>,
    pub machine: StateMachine<Types>,
    pub db: Db,
}

impl Store {
    pub async fn open(db: Db) -> tierstone_raft::Result<Self> {
        let (log, machine) = tierstone_raft::open(&db, ID, apply).await?;
        Ok(Self { log, machine, db })
    }

    pub async fn on(sim: &Sim) -> Self {
        Self::open(sim.options(Options::new()).open("/db").unwrap()).await.unwrap()
    }

    /// A store that has applied `entries`, and has no log.
    pub async fn after(entries: &[Entry]) -> Self {
        let mut store = Self::on(&Sim::new(0)).await;
        store.machine.apply(entries.to_vec()).await.unwrap();
        store
    }

    pub async fn append(&mut self, entries: &[Entry]) -> Outcome {
        Ok(self.log.blocking_append(entries.to_vec()).await?)
    }

    pub async fn entries(&mut self) -> Vec<Entry> {
        self.log.try_get_log_entries(..).await.unwrap()
    }

    pub async fn applied(&mut self) -> Option<LogId<u64>> {
        self.machine.applied_state().await.unwrap().0
    }

    pub fn rows(&self) -> Rows {
        let (view, mut rows) = (self.db.snapshot(), Rows::new());
        let text = |bytes: Bytes| String::from_utf8(bytes.into()).unwrap();
        for name in view.tables().unwrap() {
            if name != "default" && !name.starts_with("raft.") {
                for row in view.scan(&view.open_table(&name).unwrap(), ..) {
                    let (key, value) = row.unwrap();
                    rows.insert((name.clone(), text(key)), text(value));
                }
            }
        }
        rows
    }

    pub fn staging_tables(&self) -> usize {
        self.db.tables().unwrap().iter().filter(|name| name.starts_with("raft.incoming.")).count()
    }

    pub async fn snapshot(&mut self) -> Box<SnapshotData> {
        self.machine.get_current_snapshot().await.unwrap().unwrap().snapshot
    }

    /// Takes a snapshot's bytes in these pieces.
    pub async fn receive(
        &mut self,
        pieces: impl IntoIterator<Item = Bytes>,
    ) -> Outcome<Snapshot<Types>> {
        let mut data = self.machine.begin_receiving_snapshot().await?;
        for piece in pieces {
            data.write(piece).await?;
        }
        Ok(data.finish().await?)
    }

    pub async fn install(&mut self, snapshot: Snapshot<Types>) -> Outcome {
        Ok(self.machine.install_snapshot(&snapshot.meta, snapshot.snapshot).await?)
    }
}

pub async fn frames(mut data: Box<SnapshotData>) -> Vec<Bytes> {
    let mut frames = Vec::new();
    while let Some(frame) = data.read().await.unwrap() {
        frames.push(frame);
    }
    frames
}

#[track_caller]
pub fn assert_says<T>(result: Result<T, impl ToString>, words: &str) {
    let message = result.err().expect("it should have failed").to_string();
    assert!(message.contains(words), "{message:?} does not say {words:?}");
}
