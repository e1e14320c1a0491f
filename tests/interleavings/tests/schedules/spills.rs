//! Spills being written, combined and merged, against readers, writers and each other.

use tierstone::Db;
use tierstone::testing::run_background;

use crate::stage::{explore, together, value, version, version_of, versions, with_rows, write};

const ROWS: u8 = 200;
/// Too small for the rows, and for a checkpoint of more than four leaves to count as light.
const TIGHT: u64 = 16 << 10;

/// One row each of every other one of the first leaves: the even ones in round 0, and then the odd.
fn scattered(round: u8) -> impl Iterator<Item = u8> + Clone {
    (0..5).map(move |leaf| leaf * 10 + 5 * round)
}

/// The rows of so many rounds are at version 1, in spills.
fn with_spills(rounds: u8) -> Db {
    let db = with_rows(TIGHT, 0..ROWS);
    // A first merge tells how many rows a leaf has.
    write(&db, (0..ROWS).step_by(40), 0);
    db.checkpoint().unwrap();
    for round in 0..rounds {
        write(&db, scattered(round), 1);
        db.checkpoint().unwrap();
    }
    assert!(db.stats().space.spilled_bytes > 0);
    db
}

/// The rows below 60 after so many rounds.
fn after(rounds: u8) -> Vec<(u8, u8)> {
    (0..60).map(|key| (key, u8::from(key < 50 && key % 5 == 0 && key % 10 < 5 * rounds))).collect()
}

#[test]
fn readers_see_every_row_while_it_moves_from_memory_to_a_spill() {
    explore(60, || {
        let db = with_spills(1);
        write(&db, scattered(1), 1);
        let spills = db.stats().reconcile.spills;
        together([
            &|| db.checkpoint().unwrap(),
            &|| scattered(1).for_each(|key| assert_eq!(version(&db, key), Some(1))),
            &|| assert_eq!(versions(db.scan(..[60])), after(2)),
        ]);
        assert!(db.stats().reconcile.spills > spills && db.stats().reconcile.spills_combined > 0);
        db.verify().unwrap();
    });
}

#[test]
fn readers_see_every_row_while_spills_are_merged_and_their_blocks_reused() {
    explore(40, || {
        let db = with_spills(2);
        together([
            &|| db.compact().unwrap(),
            &|| scattered(0).for_each(|key| assert_eq!(version(&db, key), Some(1))),
            &|| assert_eq!(versions(db.scan(..[60])), after(2)),
        ]);
        assert!(db.stats().reconcile.spills_merged > 0 && db.stats().cache.spill_reads > 0);
        db.verify().unwrap();
    });
}

#[test]
fn a_put_that_comes_while_its_leaf_is_spilled_is_kept() {
    explore(60, || {
        let db = with_spills(1);
        write(&db, scattered(1), 1);
        let snapshot = db.snapshot();
        together([
            &|| db.checkpoint().unwrap(),
            &|| scattered(1).for_each(|key| db.put([key], value(key, 2)).unwrap()),
            &|| run_background(&db).unwrap(),
            &|| {
                for key in scattered(1) {
                    assert_eq!(version_of(key, &snapshot.get(&db, [key]).unwrap().unwrap()), 1);
                }
            },
        ]);
        scattered(1).for_each(|key| assert_eq!(version(&db, key), Some(2)));
        assert_eq!(db.verify().unwrap().rows, u64::from(ROWS));
    });
}

#[test]
fn a_deleted_range_does_not_come_back_out_of_a_spill() {
    explore(60, || {
        let db = with_spills(1);
        write(&db, scattered(1), 1);
        let left = || after(2).into_iter().filter(|(key, _)| !(8..23).contains(key));
        together([&|| db.checkpoint().unwrap(), &|| {
            db.delete_range([8]..[23]).unwrap();
            run_background(&db).unwrap();
            assert!(versions(db.scan(..[60])).into_iter().eq(left()));
        }]);
        db.verify().unwrap();
        assert!(versions(db.scan(..[60])).into_iter().eq(left()));
    });
}
