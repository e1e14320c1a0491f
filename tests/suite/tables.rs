//! Creating, listing, renaming, swapping and dropping tables.

use tierstone::{Bytes, Db, Error, Snapshot};

use crate::fixture::{MIB, TestDb, assert_fails, files, fill, holds, size_of_files, small};

#[test]
fn a_renamed_table_keeps_its_rows_and_its_handles() {
    let mut db = TestDb::new();
    let table = db.table("old").unwrap();
    db.table("taken").unwrap();
    fill(&table, 0..10, 10);
    assert_fails!(db.rename_table("old", "taken"), Error::TableExists { .. });
    assert_fails!(db.rename_table("old", "default"), Error::TableExists { .. });
    assert_fails!(db.rename_table("missing", "new"), Error::NoSuchTable { .. });
    db.rename_table("old", "new").unwrap();
    fill(&table, 10..20, 10);
    assert_eq!(table.name().unwrap(), "new");

    db.reopen();
    assert_eq!(db.tables().unwrap(), ["default", "new", "taken"]);
    assert!(holds(db.table("new").unwrap().scan(..), 0..20, 10));
    assert_fails!(db.open_table("old"), Error::NoSuchTable { .. });
}

/// Makes tables whose one row says what they were first called.
fn label(db: &Db, names: &[&str]) {
    names.iter().for_each(|name| db.table(name).unwrap().put("was", name).unwrap());
}

/// What the tables that have these names in `snapshot` were first called.
fn labels<const N: usize>(snapshot: &Snapshot, names: [&str; N]) -> [Bytes; N] {
    names.map(|name| snapshot.get(&snapshot.open_table(name).unwrap(), "was").unwrap().unwrap())
}

#[test]
fn swapped_tables_exchange_names_and_keep_their_rows_and_handles() {
    let mut db = TestDb::new();
    label(&db, &["a", "b", "c", "d", "e"]);
    let held = db.table("a").unwrap();
    db.swap_tables([("d", "a"), ("b", "c")]).unwrap();
    db.swap_tables([("", ""); 0]).unwrap();
    assert_eq!(held.name().unwrap(), "d");
    held.put("later", "v").unwrap();

    db.reopen();
    assert_eq!(labels(&db.snapshot(), ["a", "b", "c", "d", "e"]), ["d", "c", "b", "a", "e"]);
    assert_eq!(db.table("d").unwrap().get("later").unwrap().unwrap(), "v");
}

#[test]
fn a_swap_with_one_bad_pair_changes_no_name() {
    let db = TestDb::new();
    label(&db, &["a", "b", "c"]);
    let with = |x, y| db.swap_tables([("a", "b"), (x, y)]);
    assert_fails!(with("c", "missing"), Error::NoSuchTable { .. });
    for (x, y) in
        [("c", "default"), ("default", "c"), ("c", "c"), ("c", "a"), ("b", "a"), ("", "c")]
    {
        assert_fails!(with(x, y), Error::InvalidInput { .. });
    }
    let rows = std::iter::once_with(|| {
        assert_fails!(with("c", "loading"), Error::TableBusy { .. });
        ("k", "v")
    });
    assert_eq!(db.table("loading").unwrap().bulk_load(rows).unwrap(), 1);
    assert_eq!(labels(&db.snapshot(), ["a", "b", "c"]), ["a", "b", "c"]);
}

#[test]
fn no_snapshot_sees_half_of_a_swap() {
    let db = TestDb::new();
    label(&db, &["a", "b", "c", "d"]);
    std::thread::scope(|scope| {
        let swap = || db.swap_tables([("a", "b"), ("c", "d")]).unwrap();
        let swapper = scope.spawn(move || (0..2000).for_each(|_| swap()));
        while !swapper.is_finished() {
            let seen = labels(&db.snapshot(), ["a", "b", "c", "d"]);
            assert!(seen == ["a", "b", "c", "d"] || seen == ["b", "a", "d", "c"], "{seen:?}");
        }
    });
}

#[test]
fn a_snapshot_opens_tables_by_the_names_that_they_had() {
    let db = TestDb::new();
    label(&db, &["default", "dropped", "kept", "renamed"]);
    let snapshot = db.snapshot();
    db.drop_table("dropped").unwrap();
    db.rename_table("renamed", "dropped").unwrap();
    label(&db, &["new"]);

    let names = ["default", "dropped", "kept", "renamed"];
    assert_eq!(snapshot.tables().unwrap(), names);
    assert_eq!(labels(&snapshot, names), names);
    assert_fails!(snapshot.open_table("new"), Error::NoSuchTable { .. });
    assert_eq!(snapshot.open_table("renamed").unwrap().name().unwrap(), "dropped");
    assert_fails!(snapshot.open_table("dropped").unwrap().put("k", "v"), Error::NoSuchTable { .. });
}

#[test]
fn a_dropped_table_is_gone_but_for_older_snapshots() {
    let db = TestDb::new();
    let table = db.table("t").unwrap();
    fill(&table, 0..3000, 1000);
    let (snapshot, mut txn) = (db.snapshot(), db.begin());
    txn.put(&table, "late", "v").unwrap();
    db.drop_table("t").unwrap();

    assert_fails!(table.get("k"), Error::NoSuchTable { .. });
    assert_fails!(table.put("k", "v"), Error::NoSuchTable { .. });
    assert_fails!(txn.commit(), Error::NoSuchTable { .. });
    assert_eq!(db.table("t").unwrap().first().unwrap(), None);
    assert_eq!(db.verify().unwrap().rows, 0);
    assert!(holds(snapshot.scan(&table, ..), 0..3000, 1000));
}

#[test]
fn bad_names_and_the_default_table_are_refused() {
    let db = TestDb::new();
    assert_fails!(db.table(""), Error::InvalidInput { .. });
    assert_fails!(db.table("n".repeat(256)), Error::InvalidInput { .. });
    assert_fails!(db.drop_table("default"), Error::InvalidInput { .. });
    db.table("default").unwrap().put("k", "v").unwrap();
    assert_eq!(db.default_table().get("k").unwrap().unwrap(), "v");
}

#[test]
fn twenty_thousand_idle_tables_cost_no_reads_no_memory_and_no_log() {
    let mut db = TestDb::with(small().cache_size(64 * MIB));
    (0..20_000).for_each(|n| db.table(format!("t{n}")).unwrap().put("n", n.to_string()).unwrap());
    db.checkpoint().unwrap();
    let log: usize = files(&db.path())
        .iter()
        .filter(|(name, _)| name.ends_with(".log"))
        .map(|(_, bytes)| bytes.iter().filter(|&&b| b != 0).count())
        .sum();
    assert!(log < 100, "{log} bytes of old log");

    db.reopen();
    let opened = db.stats();
    assert!(opened.io.blocks_read < 6 && opened.cache.used_bytes < 64 << 10, "{opened:?}");
    assert!(size_of_files(&db.path()) < 2 * MIB);
    assert_eq!(db.tables().unwrap().len(), 20_001);
    for n in (0..20_000).step_by(7) {
        let rows: Vec<_> =
            db.open_table(format!("t{n}")).unwrap().scan(..).map(Result::unwrap).collect();
        assert_eq!(rows, [("n".into(), n.to_string().into())]);
    }
}
