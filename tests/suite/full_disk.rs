//! The reserve, and what still works once the disk is full.

use tierstone::{Db, Durability, Error, Options};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::Sim;

use crate::fixture::{DIR, assert_fails, delete_one_in_ten, fill, holds, open};
use crate::ledger::Ledger;

/// Puts until that fails. Returns how many rows there are then, and the error.
fn fill_until_error(db: &Db, from: u64) -> (u64, Error) {
    (from..).find_map(|n| db.put(key(n), noise(n, 500)).err().map(|error| (n, error))).unwrap()
}

#[test]
fn a_full_disk_can_be_reopened_read_deleted_from_and_written_to_again() {
    let durabilities = [Durability::Sync, Durability::Buffered, Durability::Checkpoint];
    for (seed, durability) in (0..18).zip(durabilities.into_iter().cycle()) {
        let sim = Sim::new(seed);
        let db = open(&sim, durability);
        sim.limit_space(Some(1_500_000 + seed as usize * 123_456));
        let (rows, error) = fill_until_error(&db, 0);
        assert!(matches!(error, Error::DiskFull { .. }) && rows > 1000, "{error} after {rows}");
        assert!(holds(db.scan(..), 0..rows, 500));
        if seed % 2 == 0 {
            db.close().unwrap();
        }
        sim.kill();
        // Someone else takes whatever the close gave back.
        sim.limit_space(Some(0));

        let db = open(&sim, durability);
        assert!(holds(db.scan(..), 0..rows, 500));
        (0..200).for_each(|n| db.delete(key(n)).unwrap());
        db.delete_range(..key(rows - 100)).unwrap();
        let full = sim.used();
        db.compact().unwrap();
        assert!(sim.used() < full / 2, "{} of {full} bytes are still in use", sim.used());

        fill(&db, rows..rows + 500, 500);
        let (end, _) = fill_until_error(&db, rows + 500);
        sim.limit_space(None);
        fill(&db, end..end + 500, 500);
        assert!(holds(db.scan(..), rows - 100..end + 500, 500));
        db.verify().unwrap();
    }
}

#[test]
fn the_reserve_lets_a_recovery_finish_on_a_disk_that_filled_after_the_crash() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    fill(&db, 0..5000, 500);
    db.compact().unwrap();
    // One small change to every leaf: far more to rewrite than was logged.
    (0..5000).step_by(10).for_each(|n| fill(&db, n..n + 1, 500));
    sim.kill();
    sim.limit_space(Some(0));

    let db = open(&sim, Durability::Buffered);
    assert_eq!((db.stats().checkpoint.count, db.stats().cache.dirty_bytes), (1, 0));
    assert!(holds(db.scan(..), 0..5000, 500));
}

#[test]
fn puts_cannot_take_the_space_that_sweeping_deleted_ranges_needs() {
    let sim = Sim::new(0);
    let db = sim.options(Options::new().durability(Durability::Checkpoint)).open(DIR).unwrap();
    fill(&db, 0..5000, 500);
    db.compact().unwrap();
    delete_one_in_ten(&db, 0..5000).unwrap();
    sim.limit_space(Some(0));
    let (end, _) = fill_until_error(&db, 5000);
    assert_eq!(db.verify().unwrap().rows, end - 500);
}

#[test]
fn many_ranges_in_a_small_database_need_little_disk() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    fill(&db, 0..100, 500);
    sim.limit_space(Some(2 << 20));
    delete_one_in_ten(&db, 0..20_000).unwrap();
    assert_eq!(db.verify().unwrap().rows, 90);
}

#[test]
fn a_large_value_is_refused_on_a_full_disk_that_has_only_small_holes() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Checkpoint);
    fill(&db, 0..300, 20_000);
    db.checkpoint().unwrap();
    (0..300).step_by(2).for_each(|n| db.delete(key(n)).unwrap());
    db.close().unwrap();
    sim.limit_space(Some(0));

    let db = open(&sim, Durability::Checkpoint);
    assert_fails!(db.put("large", noise(0, 1 << 20)), Error::DiskFull { .. });
    db.put("small", "v").unwrap();
    assert_eq!(db.verify().unwrap().rows, 151);
}

#[test]
fn the_space_of_old_log_lets_writes_resume_on_a_full_disk() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Sync);
    (0..800).for_each(|_| fill(&db, 0..1, 500));
    db.checkpoint().unwrap();
    sim.limit_space(Some(0));
    (0..2000).for_each(|_| fill(&db, 0..1, 500));
    assert_eq!(db.verify().unwrap().rows, 1);
}

/// Deletes the rows in one transaction.
fn delete_all(db: &Db, mut numbers: impl Iterator<Item = u64>) -> tierstone::Result<()> {
    let mut txn = db.begin();
    numbers.try_for_each(|n| txn.delete(db, key(n))).and_then(|()| txn.commit())
}

#[test]
fn transactions_that_delete_256_kib_of_scattered_keys_work_on_a_full_disk() {
    for (cache, durability) in [(1 << 20, Durability::Buffered), (256 << 20, Durability::Sync)] {
        let sim = Sim::new(0);
        let db = sim.options(Options::new().cache_size(cache).durability(durability)).open(DIR);
        let db = db.unwrap();
        sim.limit_space(Some(32 << 20));
        let put = |n| db.put(key(n), noise(n, 100));
        let rows = (0..).find(|&n| put(n).is_err()).unwrap();
        sim.limit_space(Some(0));
        delete_all(&db, (0..100).map(|n| 50 * n + 9)).unwrap();

        let count = (256 << 10) / key(0).len() as u64;
        let step = rows / count;
        assert!(step >= 10, "only {rows} rows");
        for first in 0..4 {
            delete_all(&db, (0..count).map(|n| n * step + first)).unwrap();
        }
        (rows..rows + 10_000).for_each(|n| put(n).unwrap());
        let deleted = |&n: &u64| n < 5000 && n % 50 == 9 || n < count * step && n % step < 4;
        assert!(holds(db.scan(..), (0..rows + 10_000).filter(|n| !deleted(n)), 100));
        db.verify().unwrap();
    }
}

#[test]
fn a_delete_that_is_too_large_for_a_full_disk_says_how_to_split_it() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    let ledger = Ledger::load(&db, 200_000);
    db.compact().unwrap();
    sim.limit_space(Some(0));
    let message = assert_fails!(delete_all(&db, ledger.all()), Error::DiskFull { .. });
    assert!(message.contains("256 KiB of keys"), "{message}");
    ledger.verify(&db);
}

#[test]
fn overwrites_go_on_for_ever_on_a_disk_with_little_room_to_spare() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Checkpoint);
    let mut ledger = Ledger::load(&db, 50_000);
    db.compact().unwrap();
    sim.limit_space(Some(3 << 19));
    ledger.update(&db, 100_000);
    ledger.verify(&db);
}

#[test]
fn no_checkpoint_fails_however_little_room_random_overwrites_have() {
    for room in [200_000, 600_000, 1_000_000] {
        let sim = Sim::new(0);
        let db = open(&sim, Durability::Checkpoint);
        fill(&db, 0..20_000, 1000);
        db.compact().unwrap();
        sim.limit_space(Some(room));
        for round in 0..30 {
            for n in (round * 300..).take(300).map(|n| n * 7919 % 20_000) {
                match db.put(key(n), noise(n, 1000)) {
                    Err(Error::DiskFull { .. }) => break,
                    put => put.unwrap(),
                }
            }
            db.checkpoint().unwrap();
        }
        assert!(db.stats().reconcile.spills > 0 && holds(db.scan(..), 0..20_000, 1000));
    }
}
