//! Reads that need no values: keys, counts and estimates.

use tierstone::{Db, Options, Table};
use tierstone_tests::data::{key, noise, scattered_key};

use crate::fixture::{MIB, TestDb, fill, small};

#[test]
fn listing_counting_and_finding_keys_reads_no_large_value() {
    let mut db = TestDb::new();
    fill(&db, 0..100, 100_000);
    db.reopen();
    let (snapshot, txn) = (db.snapshot(), db.begin());
    assert!(db.scan(..).keys().map(Result::unwrap).eq((0..100).map(key)));
    assert_eq!([db.len(), snapshot.len(&db), txn.len(&db)].map(Result::unwrap), [100; 3]);
    assert!(db.contains_key(key(7)).unwrap() && !db.contains_key("absent").unwrap());
    assert!(!db.is_empty().unwrap() && txn.contains_key(&db, key(7)).unwrap());
    let estimate = db.estimate(..).unwrap();
    assert_eq!((estimate.rows, estimate.bytes), (100, 100 * (100_000 + key(0).len() as u64)));
    assert!(db.stats().io.bytes_read < 50_000);
}

#[track_caller]
fn assert_close(db: &Db, table: &Table, range: std::ops::Range<&[u8]>) {
    let sizes = table
        .scan(range.clone())
        .map(|row| row.map(|(key, value)| (key.len() + value.len()) as u64));
    let (rows, bytes) = sizes.fold((0, 0), |(rows, bytes), size| (rows + 1, bytes + size.unwrap()));
    let leaves = || db.stats().cache.hits + db.stats().cache.misses;
    let (before, estimate) = (leaves(), table.estimate(range).unwrap());
    // A leaf with many versions in memory is visited in parts.
    assert!(db.stats().cache.dirty_bytes > 0 || leaves() - before <= 16);
    let is_close = |guess: u64, truth: u64| guess <= 2 * truth && truth <= 2 * guess;
    assert!(rows >= 10_000 && is_close(estimate.rows, rows), "{estimate:?} for {rows} rows");
    assert!(is_close(estimate.bytes, bytes), "{estimate:?} for {bytes} bytes");
}

#[test]
fn an_estimate_is_within_a_factor_of_two_however_uneven_the_rows_are() {
    let db = TestDb::with(small().cache_size(4 * MIB));
    let all = &[][..]..&[0xff; 9][..];
    // Most of the rows are in a few leaves, and most of the bytes in a few others.
    let len = |n| match n {
        ..6000 => 3000,
        6000..6020 => 1_000_000,
        _ => 0,
    };
    db.bulk_load((0..100_000).map(|n| (key(n), noise(n, len(n))))).unwrap();
    assert_close(&db, &db, all.clone());
    assert_close(&db, &db, key(3000).as_bytes()..key(15_000).as_bytes());
    assert_close(&db, &db, key(50_000).as_bytes()..key(61_000).as_bytes());

    let spilled = db.table("spilled").unwrap();
    (0..150_000).for_each(|n| spilled.put(scattered_key(n), noise(n, 100)).unwrap());
    assert_close(&db, &spilled, all.clone());
    assert_close(&db, &spilled, &[0x20][..]..&[0x40][..]);

    let _holding_the_sweep_back = db.snapshot();
    spilled.delete_range(..[0xe8]).unwrap();
    assert_close(&db, &spilled, all);
    assert_eq!(db.estimate("z".."a").unwrap().rows, 0);
}

#[test]
fn an_estimate_counts_what_is_only_in_memory_or_in_a_transaction() {
    let db = TestDb::with(Options::new());
    let _snapshot = db.snapshot();
    fill(&db, 0..200_000, 20);
    assert_close(&db, &db, &[][..]..&[0xff][..]);
    db.checkpoint().unwrap();
    (0..185_000).for_each(|n| db.delete(key(n)).unwrap());
    assert_close(&db, &db, &[][..]..&[0xff][..]);

    let mut txn = db.begin();
    txn.delete_range(&db, ..).unwrap();
    (190_000..220_000).for_each(|n| txn.put(&db, key(n), "").unwrap());
    assert_eq!(txn.estimate(&db, ..).unwrap().rows, 30_000);
}
