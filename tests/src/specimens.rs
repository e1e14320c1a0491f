//! The databases in `tests/fixtures`: how they were written, and what they hold.
//!
//! Those of a released format are never written again, so `history` may never change. It uses no
//! random numbers, whose sequence a dependency could alter.

use std::collections::BTreeMap;
use std::path::Path;

use tierstone::testing::{with_tiny_cache, without_background};
use tierstone::{Compression, Db, Options, Result};

use crate::files;

/// The rows of each table.
pub type Contents = BTreeMap<String, BTreeMap<Vec<u8>, Vec<u8>>>;

/// One database. All have the same [`contents`].
pub struct Specimen {
    /// Its directory.
    pub name: &'static str,
    compression: Compression,
    encrypted: bool,
    /// Whether it was left as by a kill: in the middle of a bulk load, with a log to replay.
    pub killed: bool,
}

/// All that there are of each format.
pub const SPECIMENS: [Specimen; 6] = [
    Specimen { name: "plain", compression: Compression::None, encrypted: false, killed: false },
    Specimen { name: "lz4", compression: Compression::Lz4, encrypted: false, killed: false },
    Specimen { name: "zstd", compression: Compression::Zstd(3), encrypted: false, killed: false },
    Specimen { name: "encrypted", compression: Compression::Lz4, encrypted: true, killed: false },
    Specimen { name: "log", compression: Compression::Lz4, encrypted: false, killed: true },
    Specimen {
        name: "encrypted-log",
        compression: Compression::Lz4,
        encrypted: true,
        killed: true,
    },
];

/// The table whose bulk load is cut short.
const UNFINISHED: &str = "unfinished";

enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    Patch(Vec<u8>, usize, Vec<u8>),
    DeleteRange(Vec<u8>, Vec<u8>),
}

enum Step {
    Commit(Vec<(&'static str, Write)>),
    Create(String),
    Rename(&'static str, &'static str),
    Drop(String),
    Checkpoint,
}

fn key(n: usize) -> Vec<u8> {
    format!("row {n:05}").into()
}

/// Text that compresses, and differs for each `seed`.
fn text(seed: usize, len: usize) -> Vec<u8> {
    (0..)
        .flat_map(|n| format!("{} ", (seed + n / 4) * 7919 % 10_007).into_bytes())
        .take(len)
        .collect()
}

fn history() -> Vec<Step> {
    use {Step::*, Write::*};
    let rows = |table, numbers: std::ops::Range<usize>, len| {
        Commit(numbers.map(|n| (table, Put(key(n), text(n, len + n % 7)))).collect())
    };
    let mut steps = vec![
        // Enough for two levels of inner pages, and short enough for pages with hints.
        rows("default", 0..1500, 60),
        rows("short", 0..400, 0),
        rows("old name", 0..20, 30),
        rows("dropped", 0..50, 30),
        rows("large", 0..3, 20_000),
        Commit(vec![
            ("edges", Put(vec![], b"the empty key".into())),
            ("edges", Put(vec![0], vec![])),
            ("edges", Put(vec![0xff; 16 << 10], (0..=255).collect())),
        ]),
        Create("empty".into()),
    ];
    // The ids that follow these have prefixes of two bytes, and then of three.
    let use_up = |ids| (0..ids).flat_map(|n| [Create(format!("t{n}")), Drop(format!("t{n}"))]);
    steps.extend(use_up(231).chain([rows("läte", 0..5, 10)]).chain(use_up(20)));
    steps.extend([Checkpoint, rows("default", 300..500, 50), Checkpoint]);

    // What follows is in the log of a database that was killed.
    steps.extend([
        Commit(vec![("default", Delete(key(7)))]),
        Commit(vec![("default", Patch(key(8), 5, b"patched".into()))]),
        Commit(vec![("default", DeleteRange(key(1000), key(1200)))]),
        Commit(vec![
            ("short", DeleteRange(key(10), key(30))),
            ("short", Put(key(20), b"put back".into())),
            ("large", Patch(key(0), 20_100, b"past the end".into())),
            ("large", Delete(key(1))),
            ("läte", Patch(key(99), 3, b"onto nothing".into())),
        ]),
        // It needs a segment of its own.
        rows("large", 3..4, 70_000),
        Rename("old name", "new name"),
        Drop("dropped".into()),
        rows("newest", 0..3, 10),
    ]);
    steps
}

/// The history, with a detour before its last checkpoint that changes nothing in the end, and
/// leaves overwritten rows and deletions in spills.
fn history_with_spills() -> Vec<Step> {
    use {Step::*, Write::*};
    let scattered = |write: &dyn Fn(usize) -> Write| {
        [Commit((505..1500).step_by(31).map(|n| ("default", write(n))).collect()), Checkpoint]
    };
    let beside = |n| [key(n), b" and a half".into()].concat();
    let detour = [
        scattered(&|n| Put(key(n), b"overwritten".into())),
        scattered(&|n| Put(beside(n), b"deleted".into())),
        scattered(&|n| Put(key(n), text(n, 60 + n % 7))),
        scattered(&|n| Delete(beside(n))),
    ];
    let mut steps = history();
    let end = steps.iter().rposition(|step| matches!(step, Checkpoint)).expect("it has one") + 1;
    steps.splice(end..end, detour.into_iter().flatten());
    steps
}

/// What every specimen holds, worked out without the engine.
pub fn contents() -> Contents {
    let mut tables = Contents::from([(UNFINISHED.into(), BTreeMap::new())]);
    for step in history() {
        match step {
            Step::Commit(writes) => {
                for (table, write) in writes {
                    write.apply_to(tables.entry(table.into()).or_default());
                }
            }
            Step::Create(name) => drop(tables.insert(name, BTreeMap::new())),
            Step::Rename(from, to) => {
                let rows = tables.remove(from).expect("the table exists");
                tables.insert(to.into(), rows);
            }
            Step::Drop(name) => drop(tables.remove(&name)),
            Step::Checkpoint => {}
        }
    }
    tables
}

impl Write {
    fn apply_to(self, rows: &mut BTreeMap<Vec<u8>, Vec<u8>>) {
        match self {
            Self::Put(key, value) => drop(rows.insert(key, value)),
            Self::Delete(key) => drop(rows.remove(&key)),
            Self::Patch(key, offset, bytes) => {
                let value = rows.entry(key).or_default();
                value.resize(value.len().max(offset + bytes.len()), 0);
                value[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
            Self::DeleteRange(start, end) => rows.retain(|key, _| *key < start || *key >= end),
        }
    }
}

fn commit(db: &Db, writes: &[(&str, Write)]) -> Result<()> {
    db.transact(|txn| {
        writes.iter().try_for_each(|(table, write)| {
            let table = &db.table(table)?;
            match write {
                Write::Put(key, value) => txn.put(table, key, value),
                Write::Delete(key) => txn.delete(table, key),
                Write::Patch(key, offset, bytes) => txn.modify(table, key, *offset, bytes),
                Write::DeleteRange(start, end) => txn.delete_range(table, start..end),
            }
        })
    })
}

impl Step {
    fn take(self, db: &Db) -> Result<()> {
        match self {
            Self::Commit(writes) => commit(db, &writes),
            Self::Create(name) => db.table(name).map(drop),
            Self::Rename(from, to) => db.rename_table(from, to),
            Self::Drop(name) => db.drop_table(name),
            Self::Checkpoint => db.checkpoint(),
        }
    }
}

impl Specimen {
    /// What it takes to open it.
    pub fn options(&self) -> Options {
        let key: [u8; 32] = std::array::from_fn(|i| i as u8);
        if self.encrypted { Options::new().encryption_key(key.into()) } else { Options::new() }
    }

    /// Writes it in the present format, as the new directory `to`.
    pub fn write(&self, to: &Path) -> Result<()> {
        std::fs::create_dir(to).expect("a specimen is never written over");
        let scratch = tempfile::tempdir().unwrap();
        let options = self.options().compression(self.compression).page_size(1 << 10);
        let db = without_background(with_tiny_cache(options, 48 << 10)).open(scratch.path())?;
        let unfinished = db.table(UNFINISHED)?;
        let (mut steps, mut failure) = (history_with_spills().into_iter(), Ok(()));
        // All of the history happens during a load, whose rows are then in the checkpoint.
        let rows = (0..3000).map(|n| (key(n), vec![0; 100])).chain(std::iter::once_with(|| {
            failure = steps.try_for_each(|step| step.take(&db)).and_then(|()| db.sync());
            if self.killed {
                files::copy(scratch.path(), to);
            }
            (key(0), vec![])
        }));
        unfinished.bulk_load(rows).expect_err("the last key is out of order");
        failure.and_then(|()| db.close())?;
        if !self.killed {
            files::copy(scratch.path(), to);
        }
        Ok(())
    }
}
