//! What a forked child can and cannot do with what it inherits.

use std::io::{self, Read, Write};

use nvcache::{Backing, Key};
use tierstone::{Admission, Db, Durability, Error, Medium, Options, Tier};
use tierstone_tests::data::{key, noise};
use tierstone_tests::process::{alone, fork};

use crate::fixture::{MIB, TestDb, assert_fails, files, fill, holds, small, while_running};

fn with_tier(dir: &std::path::Path) -> Options {
    small().tier(Tier::new(dir.join("tier"), 4 * MIB).admission(Admission::Always).os_cache_size(0))
}

#[test]
fn every_call_in_a_child_fails_at_once_and_dropping_its_handles_harms_nobody() {
    alone(|| {
        let scratch = tempfile::tempdir().unwrap();
        let (path, options) = (scratch.path().join("db"), with_tier(scratch.path()));
        let db = options.clone().durability(Durability::Sync).open(&path).unwrap();
        fill(&db, 0..50, 1000);
        let (table, snapshot, mut txn) = (db.table("t").unwrap(), db.snapshot(), db.begin());
        let mut scan = db.scan(..);
        txn.put(&table, "k", "the parent's").and(scan.next().unwrap()).unwrap();
        let before = files(&path);

        let handles = (db, table, snapshot, txn, scan);
        let ((db, table, _, txn, scan), child) = fork(handles, |handles| {
            let (db, table, snapshot, mut txn, mut scan) = handles;
            let results = [
                db.put("k", "v"),
                db.delete_range(..),
                db.modify("k", 0, "v"),
                db.get(key(0)).map(drop),
                db.first().map(drop),
                db.table("other").map(drop),
                db.drop_table("t"),
                db.tables().map(drop),
                db.transact(|txn| txn.put(&db, "k", "v")),
                db.snapshot().get(&db, "k").map(drop),
                table.bulk_load([("k", "v")]).map(drop),
                snapshot.clone().scan(&db, ..).next().unwrap().map(drop),
                scan.next_back().unwrap().map(drop),
                txn.delete(&db, "k"),
                txn.commit(),
                db.sync(),
                db.checkpoint(),
                db.compact(),
                db.verify().map(drop),
                db.backup(scratch.path().join("backup")),
                db.close(),
            ];
            for result in results {
                assert!(assert_fails!(result, Error::Forked).contains("forked"));
            }
            assert_eq!(db.stats().log.commits, 0);
            drop((db, table, snapshot, scan));
            assert_fails!(options.open(&path), Error::Locked { .. });
        });
        child.succeeds();

        assert!(files(&path) == before && !scratch.path().join("backup").exists());
        assert_fails!(Db::open(&path), Error::Locked { .. });
        txn.commit().unwrap();
        assert!(holds(scan, 1..50, 1000));
        assert_eq!(table.get("k").unwrap().unwrap(), "the parent's");
        assert_eq!(db.verify().unwrap().rows, 51);
    });
}

#[test]
fn a_child_opens_databases_of_its_own_whatever_the_parents_threads_were_doing() {
    alone(|| {
        let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let direct = small().direct_io(true).open(scratch.path().join("probe")).is_ok();
        let db = TestDb::with(with_tier(scratch.path()).checkpoint_log_size(MIB));
        let write = |n| db.put(key(n * 7919 % 5000), noise(n, 500)).unwrap();
        let read = |n| assert!(db.scan(key(n * 7919 % 5000)..).take(50).all(|row| row.is_ok()));
        let children = || {
            for round in 0..30 {
                let inherited = (db.clone(), db.begin(), db.scan(..));
                let (_, child) = fork(inherited, |inherited| {
                    assert_fails!(inherited.0.put("k", "v"), Error::Forked);
                    drop(inherited);
                    let path = scratch.path().join(round.to_string());
                    let own = small().direct_io(direct).open(path).unwrap();
                    fill(&own, 0..1500, 1000);
                    assert!(holds(own.scan(..), 0..1500, 1000));
                    own.close().unwrap();
                });
                child.succeeds();
            }
        };
        while_running(write, || while_running(read, children));
    });
}

#[test]
fn a_daemon_reopens_the_database_and_its_tier_once_its_parent_has_exited() {
    alone(|| {
        let scratch = tempfile::tempdir().unwrap();
        let (path, options) = (scratch.path().join("db"), with_tier(scratch.path()));
        let (mut exited, mut tell_exited) = io::pipe().unwrap();
        let (mut report, mut send_report) = io::pipe().unwrap();
        let (_, parent) = fork((), |()| {
            let db = options.open(&path).unwrap();
            fill(&db, 0..100, 1000);
            let forked = fork(db, |inherited| {
                exited.read_exact(&mut [0]).unwrap();
                let db = options.open(&path).unwrap();
                // Its descriptors' numbers are the new database's by now.
                drop(inherited);
                fill(&db, 100..200, 1000);
                db.close().unwrap();
                send_report.write_all(b"done").unwrap();
            });
            std::mem::forget(forked);
        });
        parent.succeeds();
        tell_exited.write_all(&[0]).unwrap();
        drop(send_report);
        assert_eq!(io::read_to_string(&mut report).unwrap(), "done");
        assert!(holds(options.open(&path).unwrap().scan(..), 0..200, 1000));
    });
}

#[test]
fn a_child_that_lives_on_does_not_keep_a_closed_database_locked() {
    alone(|| {
        let mut db = TestDb::new();
        let (mut done, mut tell_done) = io::pipe().unwrap();
        let (_, child) = fork((), |()| done.read_exact(&mut [0]).unwrap());
        db.reopen();
        tell_done.write_all(&[0]).unwrap();
        child.succeeds();
    });
}

#[test]
fn a_tier_is_empty_in_a_child_and_stays_whole_in_its_parent() {
    alone(|| {
        for medium in [Medium::Memory, Medium::Ssd] {
            let scratch = tempfile::tempdir().unwrap();
            let tier = |name| {
                Tier::new(scratch.path().join(name), MIB)
                    .medium(medium)
                    .admission(Admission::Always)
            };
            let shared = tier("blocks");
            let blocks = shared.open(Backing::Direct).unwrap();
            blocks.admit(Key(1), &[1; 500]);
            blocks.settle();
            let values = tier("values").open_look_aside().unwrap();
            values.set("k", "the parent's").unwrap();
            let before = files(scratch.path());

            let ((blocks, values), child) = fork((blocks, values), |(blocks, values)| {
                blocks.admit(Key(2), &[2; 500]);
                blocks.settle();
                assert!(!blocks.lookup(Key(1), &mut [0; 500]) && values.get("k").is_none());
                assert_fails!(values.set("k", "the child's"), nvcache::Error::Forked { .. });
                assert_fails!(shared.open(Backing::Direct), nvcache::Error::Locked { .. });
            });
            child.succeeds();
            assert!(files(scratch.path())["values"] == before["values"]);
            assert!(blocks.lookup(Key(1), &mut [0; 500]) && !blocks.lookup(Key(2), &mut [0; 500]));
            assert_eq!(values.get("k").unwrap(), b"the parent's");
        }
    });
}
