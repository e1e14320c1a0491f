//! Creating, listing, renaming and dropping tables.

use tierstone::Error;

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
