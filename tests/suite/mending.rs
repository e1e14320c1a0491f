//! Damage stays where it is: other rows can be written, and deleting the lost ones mends the file.

use std::ops::Range;

use tierstone::{Compression, Db, Durability, Error, Options, Table};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::Sim;

use crate::fixture::{DATA_FILE, DIR, assert_fails, fill, find, holds, small};
use crate::ledger::Ledger;

fn options(sim: &Sim) -> Options {
    sim.options(small().page_size(1 << 10).compression(Compression::None))
}

fn open(sim: &Sim) -> Db {
    options(sim).open(DIR).unwrap()
}

/// Flips a bit in every copy of `bytes` in the data file.
fn damage(sim: &Sim, bytes: &[u8]) {
    let mut file = sim.files(DIR).remove(DATA_FILE).unwrap();
    assert!(find(&file, bytes).is_some());
    while let Some(at) = find(&file, bytes) {
        file[at] ^= 1;
    }
    sim.tamper(DIR, DATA_FILE, Some(file));
}

/// Rows 0 to 300 in the default table, and in table `t`. The leaf of `t`'s row 150 is damaged, and
/// points to a large value.
fn with_damaged_leaf(seed: u64) -> Sim {
    let sim = Sim::new(seed);
    let db = open(&sim);
    fill(&db, 0..300, 100);
    let table = db.table("t").unwrap();
    fill(&table, 0..300, 100);
    table.put(key(150), "to be damaged").unwrap();
    table.put(key(150) + " large", noise(0, 100_000)).unwrap();
    db.close().unwrap();
    damage(&sim, b"to be damaged");
    sim
}

/// Those of `numbers` that read as errors. The others have the value that `expected` gives.
fn lost_rows(
    table: &Table,
    numbers: Range<u64>,
    expected: impl Fn(u64) -> Option<Vec<u8>>,
) -> Vec<u64> {
    let is_lost = |&n: &u64| match table.get(key(n)) {
        Err(Error::Corrupt { .. }) => true,
        found => {
            assert!(found.unwrap().map(Vec::from) == expected(n), "row {n} is wrong");
            false
        }
    };
    numbers.filter(is_lost).collect()
}

#[test]
fn dropping_a_damaged_table_mends_the_database_and_frees_its_large_values() {
    for write_first in [false, true] {
        let sim = with_damaged_leaf(0);
        let db = open(&sim);
        if write_first {
            db.table("t").unwrap().put(key(150), "new").and_then(|()| db.checkpoint()).unwrap();
        }
        assert_fails!(db.verify(), Error::Corrupt { .. });
        db.drop_table("t").unwrap();
        let verified = db.verify().unwrap();
        assert!(verified.rows == 300 && verified.used_bytes < 100_000, "{verified:?}");
        db.close().unwrap();
        assert_eq!(open(&sim).verify().unwrap().rows, 300);
    }
}

#[test]
fn a_put_onto_a_damaged_leaf_is_kept_and_its_neighbours_read_as_errors() {
    for seed in 0..6 {
        let sim = with_damaged_leaf(seed);
        let db = options(&sim).durability(Durability::Sync).open(DIR).unwrap();
        db.table("t").unwrap().put(key(150), "new").unwrap();
        if seed % 2 == 0 {
            db.checkpoint().unwrap();
        }
        fill(&db, 300..400, 100);
        sim.lose_power();

        let db = open(&sim);
        let table = db.table("t").unwrap();
        let expected = |n| Some(if n == 150 { b"new".into() } else { noise(n, 100) });
        let lost = lost_rows(&table, 0..300, expected);
        assert!((1..20).contains(&lost.len()) && !lost.contains(&150), "{lost:?}");
        assert_fails!(table.scan(..).collect::<Result<Vec<_>, _>>(), Error::Corrupt { .. });
        assert_fails!(db.backup("/backup"), Error::Corrupt { .. });
        assert_eq!(db.stats().space.lost_ranges, 1);
        fill(&db, 400..500, 100);
        assert!(holds(db.scan(..), 0..500, 100));

        // A deleted row is known to be absent, though its neighbours are not.
        table.delete(key(lost[0])).and_then(|()| db.checkpoint()).unwrap();
        assert_eq!(table.get(key(lost[0])).unwrap(), None);
        db.close().unwrap();
        assert_eq!(options(&sim).salvage(DIR, "/saved").unwrap().lost.len(), 1);
        let saved = options(&sim).open("/saved").unwrap();
        assert_eq!(saved.table("t").unwrap().get(key(150)).unwrap().unwrap(), "new");

        let db = open(&sim);
        db.table("t").unwrap().delete_range(key(120)..key(180)).unwrap();
        assert_eq!(db.verify().unwrap().rows, 500 + 240);
        assert_eq!(db.stats().space.lost_ranges, 0);
    }
}

#[test]
fn a_loss_at_the_end_of_a_table_harms_no_new_table_and_goes_with_the_old() {
    let sim = Sim::new(0);
    let db = open(&sim);
    fill(&db, 0..300, 100);
    fill(&db.table("t").unwrap(), 0..300, 100);
    db.table("t").unwrap().put("last", "to be damaged").and_then(|()| db.close()).unwrap();
    damage(&sim, b"to be damaged");

    let db = open(&sim);
    db.table("t").unwrap().put("later", "v").and_then(|()| db.checkpoint()).unwrap();
    let new = db.table("new").unwrap();
    fill(&new, 0..10, 100);
    assert!(holds(new.scan(..), 0..10, 100));
    db.drop_table("t").unwrap();
    assert_eq!(db.verify().unwrap().rows, 310);
}

#[test]
fn a_damaged_spill_gives_errors_and_never_the_older_rows() {
    let sim = Sim::new(0);
    let db = open(&sim);
    let mut ledger = Ledger::load(&db, 30_000);
    let loaded = ledger.clone();
    ledger.update(&db, 3000);
    db.close().unwrap();
    let expected = |ledger: &Ledger, n| ledger.value(n).map(Vec::from);
    // A row is in a spill if its old value is still in a leaf that is in use.
    let is_spilled = |&n: &u64| {
        let db = options(&sim).read_only(true).open(DIR).unwrap();
        db.get(key(n)).unwrap();
        ledger.value(n).is_some_and(|value| Some(value) != loaded.value(n))
            && db.stats().cache.spill_reads > 0
    };
    let victim =
        (10_000..20_000).filter(|&n| ledger.value(n) != loaded.value(n)).find(is_spilled).unwrap();
    damage(&sim, &ledger.value(victim).unwrap());

    let salvaged = options(&sim).salvage(DIR, "/saved").unwrap();
    assert!(!salvaged.lost.is_empty());
    for (key, value) in options(&sim).open("/saved").unwrap().scan(..).map(Result::unwrap) {
        let n = std::str::from_utf8(&key[3..]).unwrap().parse().unwrap();
        assert!(ledger.value(n) == Some(value), "the salvage has an old row {n}");
    }

    let db = open(&sim);
    let near = victim - 1000..victim + 1000;
    assert!(lost_rows(&db, near.clone(), |n| expected(&ledger, n)).contains(&victim));
    assert_fails!(db.scan(..).collect::<Result<Vec<_>, _>>(), Error::Corrupt { .. });
    // These are enough to have the spill merged.
    for n in near.clone().filter(|&n| n != victim) {
        ledger.put(&db, n).unwrap();
    }
    db.close().unwrap();

    let db = open(&sim);
    assert_eq!(lost_rows(&db, ledger.all(), |n| expected(&ledger, n)), [victim]);
    db.delete_range(key(near.start)..key(near.end)).unwrap();
    ledger.forget(near);
    ledger.verify(&db);
}

#[test]
fn a_damaged_inner_page_costs_only_the_rows_under_it() {
    let sim = Sim::new(0);
    let db = open(&sim);
    fill(&db, 0..3000, 100);
    db.checkpoint().unwrap();
    db.put(key(1500), "logged").unwrap();
    sim.kill();
    // Flip each sector in turn, until that takes many leaves with it.
    let file = sim.files(DIR).remove(DATA_FILE).unwrap();
    let hit = |at: usize| {
        let (sim, mut file) = (sim.fork(0), file.clone());
        file[at] ^= 1;
        sim.tamper(DIR, DATA_FILE, Some(file));
        let db = options(&sim).open(DIR).ok()?;
        (1470..1530).filter(|&n| db.get(key(n)).is_err()).nth(25).map(|_| db)
    };
    let db = (8192 + 20..file.len()).step_by(512).find_map(hit).expect("an inner page");

    let expected = |n| Some(if n == 1500 { b"logged".into() } else { noise(n, 100) });
    let lost = lost_rows(&db, 0..3000, expected);
    assert!(lost.len() < 2000 && !lost.contains(&1500));
    fill(&db, 3000..3100, 100);
    let (start, end) = (lost[0].min(1500) - 1, lost[lost.len() - 1].max(1500) + 2);
    db.delete_range(key(start)..key(end)).unwrap();
    assert_eq!(db.verify().unwrap().rows, 3100 - (end - start));
}

#[test]
fn a_logged_patch_to_a_damaged_row_leaves_it_an_error() {
    let sim = Sim::new(0);
    let db = open(&sim);
    fill(&db, 0..300, 100);
    db.checkpoint().and_then(|()| db.modify(key(150), 3, "patch")).unwrap();
    fill(&db, 300..310, 100);
    sim.kill();
    damage(&sim, &noise(150, 100));
    for read_only in [false, true] {
        let db = options(&sim).read_only(read_only).open(DIR).unwrap();
        let lost = lost_rows(&db, 0..310, |n| Some(noise(n, 100)));
        assert!(lost.contains(&150) && lost.len() < 20, "{lost:?}");
    }
}

#[test]
fn damage_to_the_first_rows_does_not_reach_the_names_of_the_tables() {
    for named in [false, true] {
        let sim = Sim::new(0);
        let db = open(&sim);
        if named {
            fill(&db.table("t").unwrap(), 0..10, 10);
        }
        fill(&db, 0..300, 100);
        db.checkpoint().and_then(|()| db.delete_range(..key(50))).unwrap();
        db.close().unwrap();
        damage(&sim, &noise(50, 100));

        open(&sim).put(key(50), "new").unwrap();
        let db = open(&sim);
        assert_fails!(db.get(key(51)), Error::Corrupt { .. });
        fill(&db.table("new").unwrap(), 0..5, 10);
        db.delete_range(..key(100)).unwrap();
        assert_eq!(db.verify().unwrap().rows, 205 + if named { 10 } else { 0 });
    }
}

#[test]
fn a_damaged_value_whose_patch_is_lost_leaves_the_tree_so_that_it_cannot_come_back() {
    let sim = Sim::new(0);
    let db = open(&sim);
    db.put("beside", "it").unwrap();
    db.put("large", noise(0, 50_000)).and_then(|()| db.checkpoint()).unwrap();
    db.modify("large", 3, "patch").unwrap();
    sim.kill();
    damage(&sim, &noise(0, 50_000)[..100]);
    let read_only = options(&sim).read_only(true).open(DIR).unwrap();
    assert_fails!(read_only.get("large"), Error::Corrupt { .. });
    assert_eq!(read_only.get("beside").unwrap().unwrap(), "it");
    drop(read_only);
    open(&sim).close().unwrap();
    let db = open(&sim);
    assert_fails!(db.get("large"), Error::Corrupt { .. });
    let space = db.stats().space;
    assert!(space.lost_ranges == 1 && space.used_bytes < 50_000, "{space:?}");
}
