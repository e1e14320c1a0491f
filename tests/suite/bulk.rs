//! Bulk loads that append, or whose source fails.

use std::io;

use tierstone::{Durability, Error};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::Sim;

use crate::fixture::{DATA_FILE, DIR, TestDb, assert_fails, fill, holds, open};

fn rows(numbers: std::ops::Range<u64>) -> impl Iterator<Item = (String, Vec<u8>)> {
    numbers.map(|n| (key(n), noise(n, 100)))
}

#[test]
fn a_source_that_fails_leaves_the_table_as_it_was_and_its_error_comes_back() {
    let db = TestDb::new();
    let failing =
        |numbers| rows(numbers).map(Ok).chain([Err(io::Error::other("the source broke"))]);
    assert_eq!(db.try_bulk_load(failing(0..20_000)).unwrap_err().to_string(), "the source broke");
    assert!(db.is_empty().unwrap());
    assert_eq!(db.try_bulk_load(rows(0..100).map(io::Result::Ok)).unwrap(), 100);
    assert_eq!(
        db.try_bulk_append(failing(100..20_000)).unwrap_err().to_string(),
        "the source broke"
    );
    assert!(holds(db.scan(..), 0..100, 100));
}

#[test]
fn an_append_takes_only_keys_past_the_last_and_shows_them_all_at_once() {
    let db = TestDb::new();
    assert_eq!(db.bulk_append(rows(0..50)).unwrap(), 50);
    fill(&db, 50..120, 100);
    db.delete_range(key(100)..).unwrap();
    let message = assert_fails!(db.bulk_append(rows(99..200)), Error::InvalidInput { .. });
    assert!(message.contains("above the last"), "{message}");
    let watched = rows(100..20_000).enumerate().map(|(i, row)| {
        if i % 9000 == 0 {
            assert!(holds(db.scan(..), 0..100, 100) && db.last().unwrap().unwrap().0 == key(99));
            assert_fails!(db.put("k", "v"), Error::TableBusy { .. });
        }
        row
    });
    assert_eq!(db.bulk_append(watched).unwrap(), 19_900);
    assert!(holds(db.scan(..), 0..20_000, 100));
}

#[test]
fn a_crash_or_a_backup_during_an_append_keeps_just_the_earlier_rows() {
    let sim = Sim::new(0);
    let (db, mut crashed) = (open(&sim, Durability::Buffered), None);
    fill(&db, 0..100, 100);
    let interrupted = rows(100..20_000).enumerate().map(|(i, row)| {
        if i == 15_000 {
            db.checkpoint().and_then(|()| db.backup("/backup")).unwrap();
            crashed = Some(sim.fork(0));
        }
        row
    });
    db.bulk_append(interrupted).unwrap();
    let crashed = crashed.unwrap();
    crashed.lose_power();
    // Release 1 would empty the table, and so must not open the file meanwhile.
    let format = |sim: &Sim, dir| sim.files(dir)[DATA_FILE][8];
    db.close().unwrap();
    assert_eq!([format(&crashed, DIR), format(&sim, DIR), format(&sim, "/backup")], [2, 1, 1]);
    for db in [
        open(&crashed, Durability::Buffered),
        sim.options(tierstone::Options::new()).open("/backup").unwrap(),
    ] {
        assert!(holds(db.scan(..), 0..100, 100));
        assert_eq!(db.verify().unwrap().rows, 100);
    }
}
