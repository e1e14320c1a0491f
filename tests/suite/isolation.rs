//! Snapshot isolation: each anomaly by name, then recorded histories under load.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use tierstone::{Durability, Error, Result, Transaction};
use tierstone_tests::data::{key, noise, scattered_key};

use crate::fixture::{MIB, TestDb, assert_fails, fill, holds, number, small, while_running};

#[test]
fn a_lost_update_is_a_conflict() {
    let db = TestDb::new();
    let (mut first, mut second) = (db.begin(), db.begin());
    first.put(&db, "k", "first").unwrap();
    second.put(&db, "k", "second").unwrap();
    second.put(&db, "other", "second").unwrap();
    first.commit().unwrap();
    assert_fails!(second.commit(), Error::Conflict { .. });
    assert_eq!((db.get("k").unwrap().unwrap(), db.get("other").unwrap()), ("first".into(), None));
    assert_eq!(db.stats().transactions.conflicts, 1);
}

#[test]
fn uncommitted_writes_are_seen_by_their_transaction_alone() {
    let db = TestDb::new();
    let mut txn = db.begin();
    txn.put(&db, "k", "dirty").unwrap();
    assert_eq!(txn.get(&db, "k").unwrap().unwrap(), "dirty");
    assert_eq!((db.get("k").unwrap(), db.begin().scan(&db, ..).count()), (None, 0));
    drop(txn);
    assert_eq!(db.get("k").unwrap(), None);
}

#[test]
fn there_is_no_read_skew_and_no_phantom_across_tables_and_checkpoints() {
    let db = TestDb::new();
    let other = db.table("other").unwrap();
    fill(&db, 0..100, 10);
    fill(&other, 0..100, 10);
    let reader = db.begin();
    assert!(holds(reader.scan(&db, ..), 0..100, 10));
    fill(&db, 50..3000, 1000);
    other.delete_range(..).unwrap();
    db.checkpoint().unwrap();
    let later = db.table("later").unwrap();
    later.put("k", "v").unwrap();

    assert!(holds(reader.scan(&db, ..), 0..100, 10) && holds(reader.scan(&other, ..), 0..100, 10));
    assert_eq!(reader.get(&later, "k").unwrap(), None);
    reader.commit().unwrap();
}

#[test]
fn a_key_that_came_and_went_since_begin_still_conflicts() {
    let db = TestDb::new();
    let histories: [&dyn Fn() -> Result<()>; 4] = [
        &|| db.put("k", "v").and_then(|()| db.delete("k")),
        &|| db.put("k", "v").and_then(|()| db.delete_range(..)),
        &|| db.delete_range("a".."z"),
        &|| db.bulk_load([("k", "v")]).map(drop),
    ];
    for history in histories {
        let mut txn = db.begin();
        txn.put(&db, "k", "mine").unwrap();
        history().unwrap();
        db.checkpoint().unwrap();
        assert_fails!(txn.commit(), Error::Conflict { .. });
    }
}

#[test]
fn deleting_a_range_conflicts_with_an_insert_into_it_only() {
    let db = TestDb::new();
    for (inserted, conflicts) in [("m", false), ("c", true)] {
        let mut txn = db.begin();
        txn.delete_range(&db, "a".."m").unwrap();
        db.put(inserted, "v").unwrap();
        assert_eq!(matches!(txn.commit(), Err(Error::Conflict { .. })), conflicts);
    }
}

#[test]
fn write_skew_is_possible_unless_the_reads_are_for_update() {
    let db = TestDb::new();
    for for_update in [false, true] {
        let go_off_call = |me: &str, other: &str| {
            let mut txn = db.begin();
            if for_update { txn.get_for_update(&db, other) } else { txn.get(&db, other) }.unwrap();
            txn.put(&db, me, "off call").unwrap();
            txn
        };
        let (first, second) = (go_off_call("a", "b"), go_off_call("b", "a"));
        first.commit().unwrap();
        assert_eq!(matches!(second.commit(), Err(Error::Conflict { .. })), for_update);
    }
}

#[test]
fn a_transaction_that_outlives_the_evidence_gets_a_conflict() {
    let db = TestDb::new();
    let mut patient = db.begin();
    patient.put(&db, "mine", "v").unwrap();
    (0..50_000).for_each(|_| db.put("one hot key", "").unwrap());
    fill(&db, 0..50_000, 0);
    patient.commit().unwrap();

    let mut too_patient = db.begin();
    too_patient.put(&db, "mine", "w").unwrap();
    for first in (0..500_000).step_by(10_000) {
        let mut batch = db.batch();
        (first..first + 10_000).for_each(|n| batch.delete(&db, scattered_key(n)).unwrap());
        batch.commit().unwrap();
    }
    assert_fails!(too_patient.commit(), Error::Conflict { .. });
}

#[test]
fn transact_retries_a_conflict_but_not_for_ever() {
    let db = TestDb::new();
    for (interfering, outcome, expected) in [(3, true, 4), (u32::MAX, false, 100)] {
        let mut attempts = 0;
        let result = db.transact(|txn| {
            attempts += 1;
            txn.put(&db, "k", "mine")?;
            if attempts <= interfering { db.put("k", "theirs") } else { Ok(()) }
        });
        assert_eq!((result.is_ok(), attempts), (outcome, expected));
    }
}

#[test]
fn a_transaction_may_ask_for_more_durability_but_not_for_less() {
    let logged = TestDb::with(small().sync_interval(std::time::Duration::from_secs(3600)));
    assert_fails!(
        logged.begin().set_durability(Durability::Checkpoint),
        Error::InvalidInput { .. }
    );
    let unlogged = TestDb::with(small().durability(Durability::Checkpoint));
    for db in [&logged, &unlogged] {
        db.transact(|txn| txn.set_durability(Durability::Sync).and(txn.put(db, "k", "v"))).unwrap();
    }
    assert_eq!((logged.stats().log.syncs, unlogged.stats().checkpoint.count), (1, 1));
}

#[test]
fn a_table_of_another_database_is_refused() {
    let (db, other) = (TestDb::new(), TestDb::new());
    assert_fails!(db.begin().put(&other, "k", "v"), Error::InvalidInput { .. });
    assert_fails!(db.snapshot().scan(&other, ..).next().unwrap(), Error::InvalidInput { .. });
}

#[test]
fn a_transaction_past_the_limit_fails_at_once_and_stays_as_it_was() {
    let db = TestDb::with(small().max_transaction_size(1000));
    let mut txn = db.begin();
    txn.put(&db, "a", [1; 600]).unwrap();
    assert_fails!(
        txn.put(&db, "b", [2; 399]),
        Error::TransactionTooLarge { size: 1001, limit: 1000, .. }
    );
    txn.put(&db, "a", [3; 999]).unwrap();
    txn.commit().unwrap();
    assert_fails!(db.put("c", [4; 1000]), Error::TransactionTooLarge { .. });
    assert_eq!(
        db.scan(..).map(Result::unwrap).collect::<Vec<_>>(),
        [("a".into(), vec![3; 999].into())]
    );
}

#[test]
fn writing_under_a_scan_makes_it_neither_skip_nor_repeat() {
    let db = TestDb::new();
    for backward in [false, true] {
        db.delete_range(..).unwrap();
        (0..4000).for_each(|n| db.put(key(2 * n), noise(n, 500)).unwrap());
        let mut scan = db.scan(..);
        for n in (0..4000).map(|i| if backward { 3999 - i } else { i }) {
            let row = if backward { scan.next_back() } else { scan.next() };
            assert_eq!(row.unwrap().unwrap(), (key(2 * n).into(), noise(n, 500).into()));
            db.delete(key(2 * (n * 7 % 4000))).unwrap();
            db.put(key(2 * (n * 13 % 4000) + 1), [0; 500]).unwrap();
        }
        assert!(scan.next().is_none());
    }
}

/// What one transaction of the stress test saw and did.
struct Record {
    /// Ticks of a shared clock, before it began and after it ended.
    began: u64,
    ended: u64,
    /// The version of every register.
    saw: Vec<u64>,
    /// The registers that it raised by one.
    wrote: Vec<usize>,
}

const REGISTERS: usize = 24;

fn read_registers(txn: &Transaction, db: &TestDb, rng: &mut Rng) -> Vec<u64> {
    match rng.u32(..3) {
        0 => (0..REGISTERS).map(|r| number(txn.get(db, [r as u8]).unwrap())).collect(),
        1 => txn.scan(db, ..).map(|row| number(Some(row.unwrap().1))).collect(),
        _ => Vec::from_iter(txn.scan(db, ..).rev().map(|row| number(Some(row.unwrap().1))))
            .into_iter()
            .rev()
            .collect(),
    }
}

fn check_snapshot_isolation(history: &mut [Record], last: &[u64]) {
    // No lost update: each version of each register has exactly one writer.
    let mut writers = BTreeMap::new();
    for (id, record) in history.iter().enumerate() {
        for &r in &record.wrote {
            assert!(writers.insert((r, record.saw[r] + 1), id).is_none(), "two wrote one version");
        }
    }
    assert_eq!(writers.len() as u64, last.iter().sum::<u64>());
    for record in history.iter() {
        for (r, &version) in record.saw.iter().enumerate() {
            // No dirty read, and what it saw of a transaction is all of it.
            if let Some(writer) = (version > 0).then(|| &history[writers[&(r, version)]]) {
                assert!(writer.began < record.ended);
                assert!(
                    writer.wrote.iter().all(|&other| record.saw[other] > writer.saw[other]),
                    "a torn read"
                );
            }
            let missed = writers.get(&(r, version + 1)).map(|&id| &history[id]);
            assert!(missed.is_none_or(|writer| writer.ended > record.began), "a stale snapshot");
        }
    }
    // All snapshots are prefixes of one order.
    history.sort_by_key(|record| record.saw.iter().sum::<u64>());
    assert!(history.is_sorted_by(|a, b| a.saw.iter().zip(&b.saw).all(|(a, b)| a <= b)), "a fork");
}

#[test]
fn recorded_histories_under_eviction_and_upkeep_are_snapshot_isolated() {
    let db = TestDb::with(small().page_size(1 << 10).checkpoint_log_size(MIB));
    let (ballast, clock) = (db.table("ballast").unwrap(), AtomicU64::new(0));
    // The length varies, so that the registers' leaves keep splitting and merging.
    let value = |version: u64| {
        [version.to_be_bytes().to_vec(), vec![0; version as usize * 97 % 900]].concat()
    };
    (0..REGISTERS).for_each(|r| db.put([r as u8], value(0)).unwrap());
    let client = |seed| {
        let mut rng = Rng::with_seed(seed);
        let attempt = |_| {
            let began = clock.fetch_add(1, SeqCst);
            let mut txn = db.begin();
            if rng.u32(..400) == 0 {
                db.checkpoint().unwrap();
            }
            let saw = read_registers(&txn, &db, &mut rng);
            let count = rng.usize(..4);
            let wrote = rng.choose_multiple(0..REGISTERS, count);
            wrote.iter().for_each(|&r| txn.put(&db, [r as u8], value(saw[r] + 1)).unwrap());
            match txn.commit() {
                Err(Error::Conflict { .. }) => None,
                other => other
                    .map(|()| Some(Record { began, ended: clock.fetch_add(1, SeqCst), saw, wrote }))
                    .unwrap(),
            }
        };
        (0..2500).filter_map(attempt).collect::<Vec<_>>()
    };
    let churn = |n: u64| match n % 3000 {
        1000 => ballast.delete_range(key(500)..key(2000)).unwrap(),
        2999 => db.compact().unwrap(),
        _ => ballast.put(key(n * 7 % 3000), noise(n, 700)).unwrap(),
    };
    let mut history: Vec<Record> = while_running(churn, || {
        std::thread::scope(|scope| {
            let clients: Vec<_> = (0..8).map(|seed| scope.spawn(move || client(seed))).collect();
            clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
        })
    });
    let stats = db.stats().transactions;
    assert!(stats.conflicts > 0 && stats.snapshots_frozen > 0, "{stats:?}");
    check_snapshot_isolation(
        &mut history,
        &read_registers(&db.begin(), &db, &mut Rng::with_seed(0)),
    );
}
