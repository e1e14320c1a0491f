//! Transactions beside other writers: who wins, and who has to wait.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use tierstone::{Db, Durability, Error, Options, Table};
use tierstone_tests::data::{key, scattered_key};

use crate::fixture::{TestDb, assert_fails, fill, number, small, while_running};

fn on_threads(count: u64, work: impl Fn(u64) + Sync) {
    thread::scope(|scope| {
        for thread in 0..count {
            let work = &work;
            scope.spawn(move || work(thread));
        }
    });
}

/// Deletes so many keys that are not there, which is the quickest way to write them.
fn write_many(db: &Db, table: &Table, numbers: std::ops::Range<u64>) {
    for first in numbers.step_by(10_000) {
        let mut batch = db.batch();
        (first..first + 10_000).for_each(|n| batch.delete(table, scattered_key(n)).unwrap());
        batch.commit().unwrap();
    }
}

#[test]
fn no_thread_gives_up_on_a_hot_counter_or_on_the_head_of_a_queue() {
    let db = TestDb::with(small().durability(Durability::Sync));
    let queue = db.table("queue").unwrap();
    queue.bulk_load((0..16 * 40).map(|n| (key(n), ""))).unwrap();
    on_threads(16, |_| {
        for _ in 0..40 {
            db.transact(|txn| {
                txn.put(&db, "hits", (number(txn.get(&db, "hits")?) + 1).to_be_bytes())
            })
            .unwrap();
        }
    });
    on_threads(16, |_| {
        for _ in 0..40 {
            db.transact(|txn| txn.delete(&queue, txn.first(&queue)?.unwrap().0)).unwrap();
        }
    });
    assert_eq!((number(db.get("hits").unwrap()), queue.len().unwrap()), (16 * 40, 0));
}

#[test]
fn an_update_is_atomic_and_never_conflicts() {
    let db = TestDb::new();
    let increment = |old: Option<&[u8]>| {
        Some((number(old.map(|old| old.to_vec().into())) + 1).to_be_bytes().to_vec())
    };
    let sum = AtomicU64::new(0);
    on_threads(8, |_| {
        for _ in 0..500 {
            sum.fetch_add(number(db.update("hits", increment).unwrap()), SeqCst);
        }
    });
    assert_eq!(sum.into_inner(), (1..=4000).sum::<u64>());
    assert_eq!((db.update("hits", |_| None).unwrap(), db.get("hits").unwrap()), (None, None));
}

#[test]
fn a_slow_transaction_wins_against_a_quick_writer_of_its_key_who_also_goes_on() {
    let db = TestDb::new();
    let quick_puts = AtomicU64::new(0);
    let quick =
        |_| db.put("k", "quick").map(|()| quick_puts.fetch_add(1, SeqCst)).map(drop).unwrap();
    while_running(quick, || {
        for _ in 0..20 {
            let (before, mut attempts) = (quick_puts.load(SeqCst), 0);
            let slow = db.transact(|txn| {
                attempts += 1;
                thread::sleep(Duration::from_millis(5));
                txn.put(&db, "k", "slow")
            });
            assert!(slow.is_ok() && attempts < 30, "{slow:?} after {attempts} attempts");
            while quick_puts.load(SeqCst) == before {
                thread::yield_now();
            }
        }
    });
}

#[test]
fn priority_delays_no_write_to_another_key_and_ends_even_if_its_holder_waits_for_the_writer() {
    let db = TestDb::new();
    let put_elsewhere =
        |key: &str| thread::scope(|scope| scope.spawn(|| db.put(key, "theirs")).join().unwrap());
    let mut attempts = 0;
    let result = db.transact(|txn| {
        attempts += 1;
        txn.put(&db, "k", "mine")?;
        put_elsewhere("k")
    });
    assert_fails!(result, Error::Conflict { .. });
    assert_eq!(attempts, 100);

    // The slow attempts earn a turn that outlasts the write. Had that waited, the turn would be over.
    let (mut attempts, mut rival) = (0, None);
    let result = db.transact(|txn| {
        attempts += 1;
        txn.put(&db, "k", "mine")?;
        if attempts <= 3 {
            thread::sleep(Duration::from_millis(700));
            return db.put("k", "mine too");
        }
        let table = db.default_table();
        rival = Some(thread::spawn(move || table.put("k", "theirs")));
        put_elsewhere("other")?;
        thread::sleep(Duration::from_millis(50));
        Ok(())
    });
    rival.unwrap().join().unwrap().unwrap();
    assert!(result.is_ok() && attempts == 4, "{result:?} after {attempts} attempts");
    assert_eq!(db.get("k").unwrap().unwrap(), "theirs");
}

#[test]
fn writes_to_other_tables_never_defeat_a_transaction() {
    let db = TestDb::new();
    let (mine, theirs) = (db.table("mine").unwrap(), db.table("theirs").unwrap());
    let mut txn = db.begin_serializable();
    assert!(txn.scan(&mine, "a".."m").next().is_none());
    txn.put(&mine, "k", "v").and_then(|()| txn.delete_range(&mine, "p".."q")).unwrap();
    mine.put("z", "").and_then(|()| mine.put("0", "")).unwrap();
    write_many(&db, &theirs, 0..500_000);
    txn.commit().unwrap();
}

#[test]
fn a_million_other_keys_in_its_own_table_do_not_defeat_a_transaction_but_its_own_key_does() {
    let db = TestDb::with(Options::new().durability(Durability::Checkpoint));
    let [mut unrelated, mut related] = [db.begin(), db.begin()];
    (0..1000).for_each(|n| unrelated.put(&db, key(n), "v").unwrap());
    related.put(&db, scattered_key(17), "v").unwrap();
    write_many(&db, &db, 0..1_100_000);
    unrelated.commit().unwrap();
    assert_fails!(related.commit(), Error::Conflict { .. });
}

#[test]
fn transact_gets_through_though_each_attempt_outlives_the_evidence() {
    for keys_change in [false, true] {
        let (db, mut attempts) = (TestDb::with(small().durability(Durability::Checkpoint)), 0);
        let result = db.transact(|txn| {
            attempts += 1;
            let first = if keys_change { attempts * 1000 } else { 0 };
            (first..first + 1000).try_for_each(|n| txn.put(&db, key(n), "v"))?;
            // Another thread would wait for a claim on the whole table, and this one would break it.
            if attempts < 4 {
                write_many(&db, &db, 0..400_000);
            }
            Ok(())
        });
        assert!(
            result.is_ok() && attempts == if keys_change { 4 } else { 2 },
            "{result:?} {attempts}"
        );
    }
}

#[test]
fn many_old_transactions_commit_and_only_those_whose_key_was_written_lose() {
    let db = TestDb::with(Options::new());
    let begin = |n: u64| {
        let mut txn = db.begin();
        txn.put(&db, key(2 * n), "mine").unwrap();
        txn
    };
    let transactions = Vec::from_iter((0..20_000).map(begin));
    fill(&db, 0..1000, 0);
    let outcomes = transactions.into_iter().map(|txn| txn.commit().is_ok());
    assert!(outcomes.eq((0..20_000).map(|n| n >= 500)));
}

#[test]
fn a_turn_grows_with_work_that_has_become_slower() {
    let (db, mut attempts) = (TestDb::new(), 0);
    let result = while_running(
        |_| db.put("k", "quick").unwrap(),
        || {
            db.transact(|txn| {
                attempts += 1;
                thread::sleep(Duration::from_millis(if attempts <= 12 { 1 } else { 150 }));
                txn.put(&db, "k", "slow")?;
                if attempts <= 12 { db.put("k", "own") } else { Ok(()) }
            })
        },
    );
    assert!(result.is_ok() && attempts < 20, "{result:?} after {attempts} attempts");
}
