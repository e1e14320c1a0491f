//! Commits against each other.

use tierstone::{Durability, Error};
use tierstone_tests::sim::Sim;

use crate::stage::{ROOMY, all_at, explore, open, together, version, versions, write};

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
