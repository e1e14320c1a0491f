//! What the operations beyond `get` and `put` cost.

use tierstone::{Compression, Error};
use tierstone_tests::data::{key, noise};

use crate::fixture::{MIB, TestDb, assert_fails, fill, holds, number, small};

#[test]
fn modify_logs_only_the_change() {
    let db = TestDb::new();
    db.put("k", noise(1, 10_000)).unwrap();
    let before = db.stats().log.bytes_written;
    db.modify("k", 5000, "change").unwrap();
    assert!(db.stats().log.bytes_written - before < 60);
    let mut expected = noise(1, 10_000);
    expected[5000..5006].copy_from_slice(b"change");
    assert_eq!(db.get("k").unwrap().unwrap(), expected);
}

#[test]
fn concurrent_modifies_and_swaps_lose_nothing() {
    let db = TestDb::new();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let db = &db;
            scope.spawn(move || {
                for i in 0..500 {
                    db.modify("bytes", i * 4 + thread, [1]).unwrap();
                    let swap = |old: Option<_>| {
                        db.compare_and_swap(
                            "n",
                            Option::as_deref(&old),
                            Some(&(number(old.clone()) + 1).to_be_bytes()),
                        )
                    };
                    while !swap(db.get("n").unwrap()).unwrap() {}
                }
            });
        }
    });
    assert_eq!(db.get("bytes").unwrap().unwrap(), vec![1; 2000]);
    assert_eq!(number(db.get("n").unwrap()), 2000);
}

#[test]
fn a_blind_write_does_not_read_its_leaf() {
    let mut db = TestDb::new();
    fill(&db, 0..3000, 1000);
    db.reopen();
    (0..3000).step_by(30).for_each(|n| db.put(key(n), "new").unwrap());
    assert!(db.stats().io.blocks_read < 15);
}

#[test]
fn deleting_a_range_reads_and_writes_only_its_edges() {
    let mut db = TestDb::new();
    db.bulk_load((0..200_000).map(|n| (key(n), noise(n, 100)))).unwrap();
    db.reopen();
    db.delete_range(key(10)..key(199_990)).unwrap();
    db.checkpoint().unwrap();
    let stats = db.stats();
    assert!(
        stats.reconcile.merges > 2500 && stats.io.blocks_read < 100 && stats.io.blocks_written < 20,
        "{stats:?}"
    );
    assert!(stats.log.bytes_written < 100 && stats.space.used_bytes < 50_000, "{stats:?}");
    assert!(holds(db.scan(..), (0..10).chain(199_990..200_000), 100));
}

#[test]
fn many_small_range_deletes_under_open_snapshots_all_take_effect() {
    let db = TestDb::new();
    fill(&db, 0..3000, 100);
    let mut snapshots = Vec::new();
    for n in 0..300 {
        snapshots.extend((n % 100 == 0).then(|| (n, db.snapshot())));
        db.delete_range(key(n * 10)..key(n * 10 + 9)).unwrap();
    }
    for (done, snapshot) in snapshots.into_iter().chain([(300, db.snapshot())]) {
        assert!(holds(
            snapshot.scan(&db, ..),
            (0..3000).filter(|n| n % 10 == 9 || n / 10 >= done),
            100
        ));
    }
}

#[test]
fn a_bulk_load_writes_full_pages_once_and_shows_them_only_at_its_end() {
    let db = TestDb::with(small().compression(Compression::None));
    let (table, after) = (db.table("loaded").unwrap(), db.table("after").unwrap());
    let rows = (0..50_000).map(|n| {
        if n % 10_000 == 9999 {
            assert_eq!((table.get(key(0)).unwrap(), table.last().unwrap()), (None, None));
            assert_fails!(table.put("k", "v"), Error::TableBusy { .. });
            assert_fails!(db.drop_table("loaded"), Error::TableBusy { .. });
            after.put(key(n), "v").unwrap();
        }
        (key(n), noise(n, 100))
    });
    assert_eq!(table.bulk_load(rows).unwrap(), 50_000);
    let (stats, full_pages) = (db.stats(), 50_000 * (16 + 100 + 8) / 8192);
    assert!(
        stats.log.bytes_written < 1000 && stats.reconcile.pages < full_pages * 6 / 5,
        "{stats:?}"
    );
    assert!(db.verify().unwrap().blocks < full_pages * 21 / 20);
    assert!(holds(table.scan(..), 0..50_000, 100) && after.scan(..).count() == 5);
}

#[test]
fn a_bulk_load_of_bad_input_says_why_and_leaves_the_table_as_it_was() {
    let db = TestDb::new();
    let message = assert_fails!(
        db.bulk_load((0..20_000).chain([5]).map(|n| (key(n), [0; 100]))),
        Error::InvalidInput { .. }
    );
    assert!(message.contains("key 20001"), "{message}");
    assert_eq!(db.verify().unwrap().rows, 0);
    fill(&db, 0..1, 10);
    let mut bystander = db.begin();
    bystander.delete(&db, "z").unwrap();
    assert!(
        assert_fails!(db.bulk_load([("z", "v")]), Error::InvalidInput { .. }).contains("empty")
    );
    bystander.commit().unwrap();
    assert!(holds(db.scan(..), 0..1, 10));
}

#[test]
fn values_of_any_size_round_trip_and_their_neighbours_do_not_rewrite_them() {
    let mut db = TestDb::with(small().cache_size(16 * MIB));
    let sizes = [0, 1, 8191, 8192, 16_384, 16_385, 1 << 20, 64 << 20];
    for (n, len) in (0..).zip(sizes) {
        db.put(key(2 * n), noise(n, len)).unwrap();
        assert!(db.get(key(2 * n)).unwrap().unwrap() == noise(n, len));
    }
    db.reopen();
    for n in 0..8 {
        db.put(key(2 * n + 1), "neighbour").and_then(|()| db.checkpoint()).unwrap();
    }
    assert!(db.stats().io.bytes_written < 200_000);
    assert!(
        db.scan(..)
            .step_by(2)
            .map(|row| row.unwrap().1)
            .eq((0..).zip(sizes).map(|(n, len)| noise(n, len)))
    );

    db.delete(key(14)).unwrap();
    assert!(db.verify().unwrap().used_bytes < 2 * MIB);
}

#[test]
fn a_queue_does_no_more_work_after_half_a_million_rounds_even_under_an_old_scan() {
    const BACKLOG: u64 = 2000;
    let db = TestDb::with(small().cache_size(16 * MIB));
    fill(&db, 0..BACKLOG, 100);
    let old_scan = db.scan(..);
    let work_of = |rounds: std::ops::Range<u64>| {
        let work = |s: tierstone::Stats| {
            [s.cache.hits + s.cache.misses, s.cache.rows_skipped, s.io.blocks_written]
        };
        let (before, count) = (work(db.stats()), rounds.end - rounds.start);
        for n in rounds {
            db.put(key(n + BACKLOG), [0; 100]).unwrap();
            let (first, _) = db.first().unwrap().unwrap();
            assert_eq!(first, key(n));
            db.delete(first).unwrap();
        }
        let after = work(db.stats());
        [0, 1, 2].map(|i| (after[i] - before[i]) as f64 / count as f64)
    };
    let (early, _, late) =
        (work_of(0..20_000), work_of(20_000..480_000), work_of(480_000..500_000));
    let [leaves, skipped, written] = late;
    assert!(leaves <= early[0] * 1.1 && skipped <= early[1] * 1.1, "{early:?} {late:?}");
    assert!(leaves < 1.2 && skipped < 64.0 && written < 0.1, "{late:?}");
    assert!(holds(old_scan, 0..BACKLOG, 100));
}

#[test]
fn a_transaction_of_many_ranges_costs_a_write_for_each_page_not_for_each_range() {
    let db = TestDb::with(small().cache_size(16 * MIB));
    let replace = |txn: &mut tierstone::Transaction, n| {
        txn.delete_range(&db, key(n)..=key(n))?;
        txn.put(&db, key(n), noise(n, 10))
    };
    fill(&db, 0..5000, 20);
    db.checkpoint().unwrap();
    db.transact(|txn| (0..5000).try_for_each(|n| replace(txn, n))).unwrap();
    db.checkpoint().unwrap();
    assert!(db.stats().reconcile.pages < 500 && holds(db.scan(..), 0..5000, 10));
}

#[test]
fn batches_of_small_scattered_rows_stay_within_the_cache_without_background_help() {
    let db = TestDb::with(tierstone::testing::without_background(small().page_size(1 << 10)));
    db.bulk_load((0..200_000).map(|n| (key(n), noise(n, 100)))).unwrap();
    for batch in 0..20 {
        let keys = (0..1000).map(|i| key((batch * 1000 + i) * 7919 % 200_000));
        db.transact(|txn| keys.clone().try_for_each(|key| txn.put(&db, key, "v"))).unwrap();
        assert!(db.stats().cache.used_bytes < MIB * 5 / 2, "{:?}", db.stats().cache);
    }
}

#[test]
fn bounds_longer_than_any_key_choose_the_same_rows_and_are_not_logged_whole() {
    let db = TestDb::new();
    let long = |byte: u8, len: usize| vec![byte; len];
    (1..=3).for_each(|byte| db.put(long(byte, tierstone::MAX_KEY_LEN), "").unwrap());
    let before = db.stats().log.bytes_written;
    db.delete_range(long(1, 1 << 20)..long(2, 1 << 20)).unwrap();
    assert!(db.stats().log.bytes_written - before < 40_000);
    assert!(db.scan(..).map(|row| row.unwrap().0[0]).eq([1, 3]));
}
