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
