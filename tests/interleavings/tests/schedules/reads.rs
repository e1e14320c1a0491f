//! Reads against the work that reshapes the tree under them.

use tierstone::testing::run_background;

use crate::stage::{
    ROOMY, all_at, explore, together, value, version, version_of, versions, with_rows, write,
};

#[test]
fn a_scan_neither_skips_nor_repeats_a_row_while_leaves_split() {
    explore(400, || {
        let db = with_rows(ROOMY, (0..24).step_by(2));
        write(&db, (1..24).step_by(2), 0);
        let splits = db.stats().reconcile.splits;
        together([
            &|| db.checkpoint().unwrap(),
            &|| assert_eq!(versions(db.scan(..)), all_at(0..24, 0)),
            &|| assert_eq!(versions(db.scan(..).rev()), all_at((0..24).rev(), 0)),
        ]);
        assert!(db.stats().reconcile.splits > splits);
        assert_eq!(db.verify().unwrap().rows, 24);
    });
}

#[test]
fn a_read_finds_the_latest_value_while_its_leaf_is_evicted() {
    explore(100, || {
        let db = with_rows(12 << 10, 0..120);
        let evictions = db.stats().cache.evictions;
        let hot = [3, 17, 31];
        together([
            &|| {
                for key in hot {
                    db.put([key], value(key, 1)).unwrap();
                    assert_eq!(version(&db, key), Some(1));
                }
            },
            &|| {
                for key in hot.into_iter().chain(hot) {
                    let (first, second) = (version(&db, key).unwrap(), version(&db, key).unwrap());
                    assert!(first <= second, "row {key} went back in time");
                }
            },
            &|| (0..120).step_by(4).for_each(|key| assert_eq!(version(&db, key), Some(0))),
            &|| (0..2).for_each(|_| run_background(&db).unwrap()),
        ]);
        assert!(db.stats().cache.evictions > evictions);
        let expected = (0..120).map(|key| (key, hot.contains(&key).into()));
        assert_eq!(versions(db.scan(..)), expected.collect::<Vec<_>>());
        db.verify().unwrap();
    });
}

#[test]
fn a_snapshot_reads_the_same_while_it_is_frozen() {
    explore(100, || {
        let db = with_rows(ROOMY, 0..12);
        write(&db, 0..12, 1);
        let snapshot = db.snapshot();
        write(&db, 0..12, 2);
        together([
            &|| db.checkpoint().unwrap(),
            &|| (0..3).for_each(|_| assert_eq!(versions(snapshot.scan(&db, ..)), all_at(0..12, 1))),
            &|| {
                for key in 0..12 {
                    assert_eq!(version_of(key, &snapshot.get(&db, [key]).unwrap().unwrap()), 1);
                }
            },
        ]);
        assert_eq!(db.stats().transactions.snapshots_frozen, 1);
        db.verify().unwrap();
    });
}

#[test]
fn sweeping_a_deleted_range_revives_no_row_and_takes_no_later_put() {
    explore(100, || {
        let db = with_rows(ROOMY, 0..20);
        db.delete_range([2]..[18]).unwrap();
        together([
            &|| run_background(&db).unwrap(),
            &|| {
                for key in [4, 10] {
                    db.put([key], value(key, 1)).unwrap();
                    assert_eq!(version(&db, key), Some(1));
                }
            },
            &|| {
                for key in [2, 9, 17] {
                    assert_eq!(version(&db, key), None);
                }
                let mut seen = versions(db.scan(..));
                seen.retain(|&(_, version)| version == 0);
                assert_eq!(seen, all_at([0, 1, 18, 19], 0));
            },
        ]);
        assert_eq!(versions(db.scan(..)), [(0, 0), (1, 0), (4, 1), (10, 1), (18, 0), (19, 0)]);
        db.verify().unwrap();
    });
}

#[test]
fn snapshots_read_the_same_while_they_are_frozen_together_and_overlays_are_split() {
    explore(60, || {
        let db = with_rows(ROOMY, 0..12);
        let snapshots = [1, 2, 3].map(|version| {
            write(&db, 0..12, version);
            (db.snapshot(), version)
        });
        db.delete_range([4]..[8]).unwrap();
        let read = |backward: bool| {
            for (snapshot, version) in &snapshots {
                let scan = snapshot.scan(&db, ..);
                let mut rows = if backward { versions(scan.rev()) } else { versions(scan) };
                rows.sort_unstable();
                assert_eq!(rows, all_at(0..12, *version));
                assert_eq!(version_of(5, &snapshot.get(&db, [5]).unwrap().unwrap()), *version);
            }
        };
        let writer = || (4..10).for_each(|version| write(&db, 0..4, version));
        together([&|| db.checkpoint().unwrap(), &|| read(false), &|| read(true), &writer]);
        assert_eq!(db.stats().transactions.snapshots_frozen, 3);
        assert_eq!(versions(db.scan(..)), [all_at(0..4, 9), all_at(8..12, 3)].concat());
        db.verify().unwrap();
    });
}

#[test]
fn a_row_that_is_put_among_deletions_is_found_though_scans_are_noting_them_as_a_gap() {
    explore(400, || {
        let db = with_rows(ROOMY, 0..14);
        let _keeping_the_deletions = db.snapshot();
        (0..12).for_each(|key| db.delete([key]).unwrap());
        let writer = || {
            for key in [9, 2] {
                db.put([key], value(key, 1)).unwrap();
                assert_eq!(versions(db.scan(..).take(1)), [(key, 1)]);
            }
        };
        together([&writer, &|| drop(db.first().unwrap()), &|| drop(db.scan(..[12]).next_back())]);
        assert_eq!(versions(db.scan(..)), [(2, 1), (9, 1), (12, 0), (13, 0)]);
    });
}

#[test]
fn a_get_never_misses_a_row_that_one_commit_puts_over_its_own_deleted_range() {
    explore(200, || {
        let db = with_rows(ROOMY, 0..6);
        let replace = |version| {
            let mut batch = db.batch();
            batch
                .delete_range(&db, ..)
                .and_then(|()| batch.put(&db, [3], value(3, version)))
                .unwrap();
            batch.commit().unwrap();
        };
        let reader = || assert!([(); 6].map(|()| version(&db, 3).unwrap()).is_sorted());
        together([&|| (1..4).for_each(replace), &reader, &|| run_background(&db).unwrap()]);
    });
}
