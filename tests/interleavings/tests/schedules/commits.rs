//! Commits against each other.

use tierstone::{Durability, Error};
use tierstone_tests::sim::{Call, Fault, Sim};

use crate::stage::{ROOMY, all_at, explore, open, together, value, version, versions, write};

#[test]
fn commits_become_visible_whole_in_order_and_before_they_return() {
    explore(300, || {
        let db = open(&Sim::new(1), Durability::Buffered, ROOMY);
        let writer = |first: u8| {
            write(&db, [first, first + 1], 1);
            assert_eq!(version(&db, first), Some(1));
        };
        let reader = || {
            let snapshot = db.snapshot();
            let seen = versions(snapshot.scan(&db, ..));
            let has = |key| seen.contains(&(key, 1));
            assert!((0..6).all(|key| has(key) == has(key ^ 1)), "part of a commit: {seen:?}");
            (snapshot, seen)
        };
        let rereader = || {
            // A commit published before an earlier one would let that one into old snapshots.
            for (snapshot, seen) in [reader(), reader(), reader()] {
                assert_eq!(versions(snapshot.scan(&db, ..)), seen);
            }
        };
        together([&|| writer(0), &|| writer(2), &|| writer(4), &rereader]);
        assert_eq!(versions(db.scan(..)), all_at(0..6, 1));
        db.verify().unwrap();
    });
}

#[test]
fn a_transaction_that_begins_during_a_commit_sees_it_or_conflicts() {
    explore(300, || {
        let db = open(&Sim::new(1), Durability::Checkpoint, ROOMY);
        db.put("log", "").unwrap();
        let append = |letter: u8| loop {
            let mut txn = db.begin();
            let old = txn.get(&db, "log").unwrap().unwrap();
            txn.put(&db, "log", [&old[..], &[letter]].concat()).unwrap();
            match txn.commit() {
                Err(Error::Conflict { .. }) => {}
                other => return other.unwrap(),
            }
        };
        together([&|| b"abcd".iter().copied().for_each(append), &|| db.put("log", "P").unwrap()]);
        // The put erases what came before it, and nothing may erase the put.
        let log = db.get("log").unwrap().unwrap();
        assert!(log.starts_with(b"P"), "the put was lost: {log:?}");

        db.put("log", "").unwrap();
        together([&|| append(b'a'), &|| append(b'b')]);
        let log = db.get("log").unwrap().unwrap();
        assert!(log == "ab" || log == "ba", "an append was lost: {log:?}");
        db.verify().unwrap();
    });
}

#[test]
fn synced_commits_all_return_and_none_shows_before_it_is_durable() {
    explore(300, || {
        let sim = Sim::new(1);
        let db = open(&sim, Durability::Sync, ROOMY);
        let writer = |first: u8| {
            for key in first..first + 2 {
                write(&db, [key], 1);
                assert_eq!(version(&db, key), Some(1));
            }
        };
        let reader = || {
            let (seen, after) = (versions(db.scan(..)), sim.fork(1));
            after.lose_power();
            let kept = versions(open(&after, Durability::Sync, ROOMY).scan(..));
            assert!(seen.iter().all(|row| kept.contains(row)), "{seen:?} showed, {kept:?} stayed");
        };
        together([&|| writer(0), &|| writer(2), &|| writer(4), &|| writer(6), &reader]);
        assert_eq!(versions(db.scan(..)), all_at(0..8, 1));
    });
}

#[test]
fn after_a_failed_sync_every_waiter_returns_and_only_those_that_succeeded_show() {
    explore(300, || {
        let sim = Sim::new(1);
        let db = open(&sim, Durability::Sync, ROOMY);
        sim.inject(Fault::Error, Some(Call::Sync), 1);
        let succeeded = std::sync::Mutex::new(Vec::new());
        let writer = |key: u8| match db.put([key], value(key, 1)) {
            Ok(()) => succeeded.lock().unwrap().push(key),
            Err(error) => assert!(matches!(error, Error::Halted { .. }), "{error}"),
        };
        together([&|| writer(0), &|| writer(1), &|| writer(2), &|| writer(3)]);
        let mut succeeded = succeeded.into_inner().unwrap();
        succeeded.sort_unstable();
        assert_eq!(versions(db.scan(..)), all_at(succeeded, 1));
    });
}

#[test]
fn transactions_that_take_turns_lose_no_update_and_hold_up_no_put_for_ever() {
    explore(40, || {
        let db = open(&Sim::new(1), Durability::Buffered, ROOMY);
        let append = |letter: u8| {
            let mut attempts = 0;
            let work = |txn: &mut tierstone::Transaction| {
                attempts += 1;
                let old = txn.get(&db, "log")?.unwrap_or_default();
                txn.put(&db, "log", [&old[..], &[letter]].concat())?;
                txn.put(&db, [letter], "")?;
                // It defeats itself until it has earned a turn.
                if attempts < 10 { db.put([letter], "") } else { Ok(()) }
            };
            db.transact(work).unwrap();
        };
        together([&|| append(b'a'), &|| append(b'b'), &|| {
            (0..20).for_each(|_| db.put("a", "").unwrap())
        }]);
        let log = db.get("log").unwrap().unwrap();
        assert!(log == "ab" || log == "ba", "an append was lost: {log:?}");
    });
}

#[test]
fn every_commit_that_returns_survives_a_kill_though_another_record_cannot_be_written() {
    explore(150, || {
        let sim = Sim::new(1);
        let db = open(&sim, Durability::Buffered, ROOMY);
        sim.inject(Fault::Error, Some(Call::Write), 1);
        let kept = std::sync::Mutex::new(Vec::new());
        // These are too large for the mapping, and some need a new segment.
        let writer = |key: u8| {
            if db.put([key], [key; 20_000]).is_ok() {
                kept.lock().unwrap().push(key);
                let crashed = sim.fork(1);
                crashed.kill();
                assert!(open(&crashed, Durability::Buffered, ROOMY).contains_key([key]).unwrap());
            }
        };
        together([&|| writer(0), &|| writer(1), &|| writer(2), &|| writer(3)]);
        let mut kept = kept.into_inner().unwrap();
        kept.sort_unstable();
        assert!(kept.len() >= 3 && db.scan(..).keys().map(|key| key.unwrap()[0]).eq(kept));
    });
}
