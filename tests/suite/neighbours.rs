//! What readers cost writers, and how work grows. It is counted here, and timed by the benchmark of
//! the same name.

use std::collections::VecDeque;

use fastrand::Rng;
use tierstone::{Bytes, Db, Options, Snapshot, testing};
use tierstone_tests::data::{key, noise, scattered_key};
use tierstone_tests::sim::Sim;

use crate::fixture::{DIR, MIB, fill, holds, number, work_of};

fn open(sim: &Sim, cache_size: u64) -> Db {
    sim.options(Options::new().cache_size(cache_size)).open(DIR).unwrap()
}

/// Asserts that four times the `work` costs under five times as much.
#[track_caller]
fn assert_linear(size: u64, work: impl Fn(&Db, u64) -> u64) {
    let [small, large] = [size, 4 * size].map(|size| {
        let db = open(&Sim::new(0), 64 * MIB);
        let work = work(&db, size);
        db.verify().unwrap();
        work
    });
    assert!(small > 0 && large < 5 * small, "{small} grew to {large}");
}

#[test]
fn a_checkpoint_writes_in_proportion_to_the_open_snapshots_and_each_reads_its_own_rows() {
    assert_linear(1500, |db, count| {
        let take = |n: u64| {
            (0..9).for_each(|i| db.put(scattered_key(9 * n + i), [0; 100]).unwrap());
            db.put("counter", n.to_be_bytes()).unwrap();
            db.snapshot()
        };
        let snapshots = Vec::from_iter((0..count).map(take));
        let before = db.stats().io.bytes_written;
        let work = work_of(db, || {
            db.checkpoint().unwrap();
            for (snapshot, n) in snapshots.iter().zip(0..) {
                assert_eq!(number(snapshot.get(db, "counter").unwrap()), n);
                let has = |n| snapshot.contains_key(db, scattered_key(n)).unwrap();
                assert!(has(9 * n + 8) && !has(9 * n + 9));
            }
        });
        assert!(db.stats().io.bytes_written - before < 3 * 1200 * count);
        assert_eq!(snapshots[700].len(db).unwrap(), 701 * 9 + 1);
        work
    });
}

#[test]
fn snapshots_that_are_frozen_together_each_see_their_own_values_deletions_and_ranges() {
    let (db, mut rng) = (open(&Sim::new(0), 8 * MIB), Rng::with_seed(1));
    let (mut rows, mut snapshots) = (std::collections::BTreeMap::new(), Vec::new());
    for round in 0..200 {
        for _ in 0..20 {
            let (n, len) =
                (rng.u64(..600), if rng.u32(..60) == 0 { 20_000 } else { rng.usize(..90) });
            match rng.u32(..100) {
                0 => {
                    db.delete_range(key(n)..key(n + 40)).unwrap();
                    rows.retain(|other, _| !(n..n + 40).contains(other));
                }
                1..20 => rows.remove(&n).into_iter().for_each(|_| db.delete(key(n)).unwrap()),
                _ => db
                    .put(key(n), rows.entry(n).insert_entry(Bytes::from(noise(round, len))).get())
                    .unwrap(),
            }
        }
        snapshots.push((db.snapshot(), rows.clone()));
        if round % 70 == 69 {
            db.checkpoint().unwrap();
        }
    }
    db.compact().unwrap();
    assert!(db.stats().transactions.snapshots_frozen >= 199);
    for (snapshot, rows) in &snapshots {
        let expected = || rows.iter().map(|(&n, value)| (Bytes::from(key(n)), value.clone()));
        assert!(snapshot.scan(&db, ..).map(Result::unwrap).eq(expected()));
        assert!(snapshot.scan(&db, ..).rev().map(Result::unwrap).eq(expected().rev()));
        assert!((0..600).all(|n| snapshot.get(&db, key(n)).unwrap().as_ref() == rows.get(&n)));
    }
    drop(snapshots);
    db.verify().unwrap();
    assert_eq!(db.stats().space.held_bytes >> 16, 0);
}

#[test]
fn taking_an_end_row_and_deleting_it_in_one_transaction_is_linear() {
    for (backward, by_range) in [(false, false), (true, false), (false, true)] {
        assert_linear(5000, |db, count| {
            fill(db, 0..count, 100);
            let mut txn = db.begin();
            let work = work_of(db, || {
                for n in (0..count).map(|i| if backward { count - 1 - i } else { i }) {
                    let (found, _) =
                        if backward { txn.last(db) } else { txn.first(db) }.unwrap().unwrap();
                    assert_eq!(found, key(n));
                    if by_range { txn.delete_range(db, ..=found) } else { txn.delete(db, found) }
                        .unwrap();
                }
            });
            txn.commit().unwrap();
            assert!(db.is_empty().unwrap());
            work
        });
    }
}

#[test]
fn a_scan_that_began_before_a_transaction_emptied_its_range_still_sees_the_rows() {
    let db = open(&Sim::new(0), 8 * MIB);
    fill(&db, 0..100, 10);
    let mut txn = db.begin();
    txn.delete(&db, key(99)).unwrap();
    let older = txn.scan(&db, ..);
    while let Some((first, _)) = txn.first(&db).unwrap() {
        txn.delete(&db, first).unwrap();
    }
    assert!(holds(older, 0..99, 10) && holds(db.scan(..), 0..100, 10));
}

#[test]
fn a_queue_does_a_few_steps_for_each_row_and_writes_little_more_beside_idle_snapshots() {
    for (backward, by_range) in [(false, false), (true, false), (false, true)] {
        let rounds = if by_range { 5000 } else { 40_000 };
        let run = |snapshot_every: u64| {
            let (db, mut snapshots) = (open(&Sim::new(0), 64 * MIB), VecDeque::new());
            let place = |n: u64| key(if backward { 2 * rounds - n } else { n });
            (0..1000).for_each(|n| db.put(place(n), [0; 100]).unwrap());
            let work = work_of(&db, || {
                for n in 0..rounds {
                    if n % snapshot_every == snapshot_every / 2 {
                        snapshots.push_front(db.snapshot());
                        snapshots.truncate(2);
                    }
                    db.put(place(n + 1000), [0; 100]).unwrap();
                    let (head, _) = if backward { db.last() } else { db.first() }.unwrap().unwrap();
                    assert_eq!(head, place(n));
                    if by_range {
                        db.delete_range(place(n)..place(n + 1))
                    } else {
                        db.delete(head)
                    }
                    .unwrap();
                }
                drop(snapshots);
                db.checkpoint().unwrap();
            });
            let stats = db.stats();
            assert_eq!(stats.transactions.snapshots_frozen, 0);
            (work, stats.io.bytes_written + stats.log.bytes_written)
        };
        let (alone, beside) = (run(u64::MAX), run(4000));
        assert!(alone.0.max(beside.0) < 12 * rounds, "{alone:?} {beside:?}");
        assert!(beside.1 * 2 < alone.1 * 3, "{alone:?} {beside:?}");
    }
}

#[test]
fn a_row_that_is_put_among_a_queues_deletions_is_found_by_those_who_should_see_it() {
    let db = open(&Sim::new(0), 64 * MIB);
    fill(&db, 0..3000, 10);
    let full = db.snapshot();
    let pop = || db.first().unwrap().map(|(head, _)| db.delete(&head).map(|()| head).unwrap());
    (0..2000).for_each(|n| assert_eq!(pop().unwrap(), key(n)));
    let emptied = db.snapshot();
    for n in [1500, 7, 1999, 0] {
        db.put(key(n), "back").unwrap();
        assert!(holds(emptied.scan(&db, ..), 2000..3000, 10));
        assert_eq!(pop().unwrap(), key(n));
    }
    db.delete_range(..).unwrap();
    assert_eq!(pop(), None);
    db.bulk_load([(key(5), "loaded")]).unwrap();
    assert_eq!(pop().unwrap(), key(5));
    assert!(holds(full.scan(&db, ..), 0..3000, 10));
}

#[test]
fn writers_beside_many_snapshots_write_little_more_than_alone() {
    for ascending in [true, false] {
        let written = |every: u64, kept: usize| {
            let (db, mut snapshots) = (open(&Sim::new(0), 8 * MIB), VecDeque::<Snapshot>::new());
            for n in 0..120_000u64 {
                let key = if ascending { n.to_be_bytes() } else { scattered_key(n) };
                db.put(key, noise(n, 200)).unwrap();
                if n % every == 0 {
                    snapshots.push_front(db.snapshot());
                    snapshots.truncate(kept);
                    assert!(db.stats().cache.used_bytes < 10 * MIB);
                }
            }
            drop(snapshots);
            db.checkpoint().unwrap();
            db.stats().io.bytes_written + db.stats().log.bytes_written
        };
        let alone = written(1000, 0);
        for (every, kept) in [(20_000, 1), (5000, 5), (3000, 8)] {
            let beside = written(every, kept);
            assert!(
                beside * 2 <= alone * 3,
                "{beside} against {alone}, with one for each {every} puts"
            );
        }
        // These outlast what the cache can hold, so every row goes into a history too.
        let (among_hundreds, rows) = (written(100, 300), 120_000 * 260);
        assert!(among_hundreds < alone * 5 / 4 + rows, "{among_hundreds} against {alone}");
    }
}

#[test]
fn a_get_takes_no_snapshot_of_its_own_after_a_load_or_under_a_tombstone() {
    let db = open(&Sim::new(0), 8 * MIB);
    let mut during = None;
    let rows = (0..1000).map(|n| (key(n), noise(n, 10)));
    db.bulk_load(rows.inspect(|_| _ = during.get_or_insert_with(|| db.snapshot()))).unwrap();
    db.delete_range(key(10)..key(20)).unwrap();
    // Only a get that is answered at its first look at the cache is ready at once.
    for n in [5, 15] {
        let found = crate::asynchronous::poll_once(db.get_async(key(n))).expect("it is ready");
        assert_eq!(found.unwrap().is_some(), n == 5);
    }
    assert!(during.unwrap().is_empty(&db).unwrap());
}

#[test]
fn a_read_only_open_of_many_deleted_ranges_is_read_in_linear_work() {
    assert_linear(5000, |_, count| {
        let sim = Sim::new(0);
        let db = open(&sim, 64 * MIB);
        fill(&db, 0..2 * count, 10);
        db.checkpoint().unwrap();
        (0..count).for_each(|n| db.delete_range(key(2 * n)..key(2 * n + 1)).unwrap());
        sim.kill();
        let db = sim.options(Options::new().read_only(true)).open(DIR).unwrap();
        assert!(db.stats().cache.dirty_bytes < 200 * count);
        work_of(&db, || {
            assert!(holds(db.scan(..), (1..2 * count).step_by(2), 10));
            assert!((0..2 * count).all(|n| db.contains_key(key(n)).unwrap() == (n % 2 == 1)));
        })
    });
}

#[test]
fn a_modified_value_is_written_about_once_for_each_checkpoint_and_once_by_recovery() {
    for (values, len) in [(1, 1_000_000), (20, 500_000), (50, 5000)] {
        let sim = Sim::new(0);
        let db = open(&sim, 256 * MIB);
        fill(&db, 0..values, len);
        db.checkpoint().unwrap();
        let (before, size) = (db.stats().io.bytes_written, values * len as u64);
        let mut expected = Vec::from_iter((0..values).map(|n| noise(n, len)));
        for n in 0..400u64 {
            let (which, offset) = (n * 7 % values, n as usize * 8);
            db.modify(key(which), offset, n.to_be_bytes()).unwrap();
            expected[which as usize][offset..offset + 8].copy_from_slice(&n.to_be_bytes());
            assert_eq!(db.scan(..).keys().count() as u64, values);
            testing::run_background(&db).unwrap();
        }
        let is_right = |db: &Db| db.scan(..).map(|row| row.unwrap().1).eq(expected.iter());
        let crashed = sim.fork(0);
        db.checkpoint().unwrap();
        assert!(is_right(&db) && db.stats().io.bytes_written - before < 2 * size + 100_000);

        crashed.kill();
        let read_only = crashed.options(Options::new().read_only(true)).open(DIR).unwrap();
        assert!(read_only.stats().cache.dirty_bytes < 200_000 && is_right(&read_only));
        drop(read_only);
        let recovered = open(&crashed, 256 * MIB);
        assert!(is_right(&recovered) && recovered.stats().io.bytes_written < 2 * size + 100_000);
    }
}

#[test]
fn a_read_only_open_applies_patches_over_puts_deletions_and_deleted_ranges() {
    let (sim, mut rng) = (Sim::new(0), Rng::with_seed(2));
    let db = open(&sim, 8 * MIB);
    fill(&db, 0..4, 30_000);
    db.checkpoint().unwrap();
    for n in 0..6000 {
        let which = key(rng.u64(..8));
        match rng.u32(..300) {
            0 => db.delete(which),
            1 => db.delete_range(&which..=&which),
            2 => db.put(which, noise(n, 20_000)),
            _ => db.modify(which, rng.usize(..500), noise(n, 5)),
        }
        .unwrap();
        if n % 500 == 0 {
            let crashed = sim.fork(0);
            crashed.kill();
            let read_only = crashed.options(Options::new().read_only(true)).open(DIR).unwrap();
            assert!(read_only.scan(..).map(Result::unwrap).eq(db.scan(..).map(Result::unwrap)));
        }
    }
}

#[test]
fn a_queue_keeps_its_pace_after_scans_have_found_many_other_runs_of_deletions() {
    let db = open(&Sim::new(0), 64 * MIB);
    let queue = db.table("queue").unwrap();
    fill(&db, 0..6000, 10);
    fill(&queue, 0..5000, 10);
    let _snapshot = db.snapshot();
    (0..6000).filter(|n| n % 20 != 0).for_each(|n| db.delete(key(n)).unwrap());
    assert_eq!(db.len().unwrap(), 300);
    let work = work_of(&db, || {
        (0..5000).for_each(|_| queue.delete(queue.first().unwrap().unwrap().0).unwrap())
    });
    assert!(work < 20 * 5000, "{work}");
}

#[test]
fn a_seek_to_a_key_of_any_length_hides_nothing_from_later_scans() {
    let db = open(&Sim::new(0), 8 * MIB);
    ["a", "b", "c"].iter().for_each(|key| db.put(key, "").unwrap());
    let mut txn = db.begin_serializable();
    txn.put(&db, "b", "own").unwrap();
    let mut scan = txn.scan(&db, ..);
    scan.seek([b'a'; 1 << 16]);
    assert_eq!((scan.count(), txn.len(&db).unwrap()), (2, 3));
}
