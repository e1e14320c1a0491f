//! Space that comes back without a call to `compact`.

use std::time::Duration;

use tierstone::testing::{run_background, shrink_as_if_idle, with_idle_after};
use tierstone::{Db, Durability};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::Sim;

use crate::fixture::{MIB, TestDb, open, small};
use crate::ledger::Ledger;

fn compacted_size(db: &Db) -> u64 {
    db.compact().unwrap();
    db.stats().space.file_bytes
}

/// A file of 40 MiB, in which one row in `keep_one_in` is left.
fn mostly_deleted(db: &Db, keep_one_in: u64) {
    db.bulk_load((0..40_000).map(|n| (key(n), noise(n, 1000)))).unwrap();
    for start in (0..40_000).step_by(1000) {
        let mut doomed = (start..start + 1000).filter(|n| n % keep_one_in != 0);
        let mut txn = db.begin();
        doomed.try_for_each(|n| txn.delete(db, key(n))).and_then(|()| txn.commit()).unwrap();
    }
}

#[test]
fn steady_random_updates_keep_the_file_near_its_compacted_size() {
    let db = open(&Sim::new(0), Durability::Buffered);
    let (mut ledger, mut largest) = (Ledger::load(&db, 300_000), 0);
    for _ in 0..600 {
        ledger.update(&db, 1000);
        run_background(&db).unwrap();
        largest = largest.max(db.stats().space.file_bytes);
    }
    let least = compacted_size(&db);
    assert!(largest < least * 8 / 5, "{largest} bytes against {least}");
}

#[test]
fn an_idle_database_merges_its_spills_shrinks_and_then_writes_nothing() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    let mut ledger = Ledger::load(&db.table("updated").unwrap(), 20_000);
    mostly_deleted(&db, 10);
    ledger.update(&db.table("updated").unwrap(), 5000);
    assert!(db.stats().space.spilled_bytes > 0 && db.stats().space.file_bytes > 40 * MIB);

    shrink_as_if_idle(&db).unwrap();
    let (space, files) = (db.stats().space, sim.files("/db"));
    shrink_as_if_idle(&db).unwrap();
    assert!(sim.files("/db") == files, "it wrote again");
    let least = compacted_size(&db);
    assert!(space.spilled_bytes == 0 && space.file_bytes < least * 5 / 4 + 8 * MIB, "{space:?}");
    ledger.check(&db.table("updated").unwrap());
}

#[test]
fn the_background_thread_shrinks_an_idle_file_once_a_reader_lets_go() {
    let db = TestDb::with(with_idle_after(small(), Duration::from_millis(200)));
    db.bulk_load((0..40_000).map(|n| (key(n), noise(n, 1000)))).unwrap();
    let snapshot = db.snapshot();
    db.delete_range(..key(39_000)).unwrap();
    let wait_until = |holds: &dyn Fn() -> bool| {
        let mut tries = (0..3000).inspect(|_| std::thread::sleep(Duration::from_millis(100)));
        assert!(tries.any(|_| holds()), "{:?}", db.stats().space);
    };
    wait_until(&|| db.stats().space.held_bytes > 30 * MIB && db.stats().log.pending_bytes == 0);
    assert_eq!(snapshot.scan(&db, ..).map(Result::unwrap).count(), 40_000);
    drop(snapshot);
    wait_until(&|| db.stats().space.file_bytes < 16 * MIB);
    assert_eq!(db.verify().unwrap().rows, 1000);
}

#[test]
fn an_idle_database_does_not_rewrite_what_a_reader_holds() {
    let db = open(&Sim::new(0), Durability::Buffered);
    let mut ledger = Ledger::load(&db, 50_000);
    ledger.update(&db, 8000);
    let _reader = db.snapshot();
    ledger.put(&db, 0).and_then(|()| db.checkpoint()).unwrap();
    let before = db.stats().space;
    shrink_as_if_idle(&db).unwrap();
    assert!(before.spilled_bytes > 0 && db.stats().space.file_bytes <= before.file_bytes);
}

#[test]
fn a_tiny_database_has_a_tiny_reserve() {
    let db = TestDb::new();
    db.put("k", "v").and_then(|()| db.checkpoint()).unwrap();
    let space = db.stats().space;
    assert!(space.file_bytes < MIB / 2, "{space:?}");
    assert!(0 < space.reserve_bytes && space.reserve_bytes <= space.free_bytes);
}
