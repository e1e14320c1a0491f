//! Random writes beyond the cache: what they cost, and that every reader sees through spills.

use tierstone::testing::run_background;
use tierstone::{Compression, Db, Durability, Options};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::Sim;

use crate::fixture::{DATA_FILE, DIR, MIB, TestDb, fill, find, open, small};
use crate::ledger::{LEN, Ledger};

/// Six times the cache.
const ROWS: u64 = 50_000;

/// A database of which many rows are in spills, with nothing in its cache.
fn spilled(sim: &Sim, options: Options) -> (Db, Ledger) {
    let db = sim.options(options.clone()).open(DIR).unwrap();
    let mut ledger = Ledger::load(&db, ROWS);
    ledger.update(&db, ROWS / 6);
    db.close().unwrap();
    let db = sim.options(options).open(DIR).unwrap();
    assert!(db.stats().space.spilled_bytes > ROWS * LEN as u64 / 20);
    (db, ledger)
}

fn format_version(sim: &Sim) -> u8 {
    sim.files(DIR)[DATA_FILE][8]
}

#[test]
fn a_random_update_costs_a_few_rows_of_io_and_not_a_page() {
    let db = open(&Sim::new(0), Durability::Checkpoint);
    let mut ledger = Ledger::load(&db, ROWS);
    let before = db.stats().io;
    ledger.update(&db, ROWS);
    db.checkpoint().unwrap();
    let stats = db.stats();
    let written = (stats.io.bytes_written - before.bytes_written) / ROWS;
    let read = (stats.io.bytes_read - before.bytes_read) / ROWS;
    assert!(written < 10 * LEN as u64 && read < 8 * LEN as u64, "{written} and {read} bytes each");
    assert!(stats.reconcile.spills_merged > 0, "{stats:?}");
    ledger.verify(&db);
}

#[test]
fn a_get_reads_about_one_block() {
    let (db, ledger) = spilled(&Sim::new(0), small());
    let get =
        |n: u64| assert!(db.get(key(n * 7919 % ROWS)).unwrap() == ledger.value(n * 7919 % ROWS));
    (0..1000).for_each(get);
    let before = db.stats().io.blocks_read;
    (1000..3000).for_each(get);
    let blocks = db.stats().io.blocks_read - before;
    assert!(blocks < 2300 && db.stats().cache.spill_reads > 0, "{blocks} blocks for 2,000 gets");
}

#[test]
fn scans_that_keep_paying_for_spills_get_them_merged() {
    let (db, ledger) = spilled(&Sim::new(0), small());
    for n in (0..6000).map(|n| n * 7919 % (ROWS - 20)) {
        assert!(db.scan(key(n)..key(n + 20)).map(Result::unwrap).eq(ledger.rows(n..n + 20)));
        run_background(&db).unwrap();
    }
    assert_eq!(db.stats().space.spilled_bytes, 0);
    ledger.verify(&db);
}

#[test]
fn cached_data_appends_and_light_writes_are_not_spilled() {
    let roomy = TestDb::with(Options::new().cache_size(64 * MIB));
    Ledger::load(&roomy, ROWS).update(&roomy, 2000);
    let appended = TestDb::new();
    fill(&appended, 0..ROWS, LEN);
    let light = TestDb::new();
    Ledger::load(&light, ROWS).update(&light, 100);
    for db in [roomy, appended, light] {
        db.checkpoint().unwrap();
        assert_eq!(db.stats().reconcile.spills, 0);
    }
}

#[test]
fn a_steady_trickle_of_updates_comes_to_cost_less_than_a_page_each() {
    let db = open(&Sim::new(0), Durability::Checkpoint);
    let mut ledger = Ledger::load(&db, ROWS);
    let mut cost_of = |checkpoints| {
        let before = db.stats().io.bytes_written;
        for _ in 0..checkpoints {
            ledger.update(&db, 150);
            db.checkpoint().unwrap();
        }
        (db.stats().io.bytes_written - before) / checkpoints
    };
    let [early, _, late] = [10, 30, 100].map(&mut cost_of);
    assert!(3 * late < early, "{early} and {late} bytes a checkpoint");
    ledger.verify(&db);
}

#[test]
fn the_file_has_format_2_only_while_it_has_spills() {
    let sim = Sim::new(0);
    let (db, ledger) = spilled(&sim, small());
    assert_eq!(format_version(&sim), 2);
    db.backup("/backup").unwrap();
    assert_eq!(sim.files("/backup")[DATA_FILE][8], 1);
    ledger.verify(&sim.options(small()).open("/backup").unwrap());

    db.compact().unwrap();
    assert_eq!((format_version(&sim), db.stats().space.spilled_bytes), (1, 0));
    ledger.verify(&db);
}

#[test]
fn a_snapshot_keeps_its_rows_while_they_are_spilled_over_and_merged() {
    let (db, mut ledger) = spilled(&Sim::new(0), small());
    let (snapshot, then) = (db.snapshot(), ledger.clone());
    ledger.update(&db, ROWS / 2);
    db.compact().unwrap();
    assert!(snapshot.scan(&db, ..).map(Result::unwrap).eq(then.rows(then.all())));
    for n in then.all().step_by(7) {
        assert!(snapshot.get(&db, key(n)).unwrap() == then.value(n));
    }
    ledger.verify(&db);
}

#[test]
fn ranges_that_cover_spills_in_part_stay_deleted() {
    let (db, mut ledger) = spilled(&Sim::new(0), small());
    for (start, len) in (0..20).map(|n| (n * 2400 + 13, [1, 30, 200, 1500][n as usize % 4])) {
        db.delete_range(key(start)..key(start + len)).unwrap();
        ledger.forget(start..start + len);
        ledger.update(&db, 500);
    }
    ledger.verify(&db);
}

#[test]
fn moving_some_leaves_of_a_parent_leaves_the_others_their_spills() {
    let db = TestDb::with(small().page_size(1 << 10));
    let mut ledger = Ledger::load(&db, ROWS / 2);
    crate::fixture::while_running(|_| db.compact().unwrap(), || ledger.update(&db, 2 * ROWS));
    assert!(db.stats().reconcile.spills > 0);
    ledger.verify(&db);
}

#[test]
fn large_values_that_are_overwritten_blindly_give_their_space_back() {
    let (db, mut ledger) = spilled(&Sim::new(0), small());
    db.compact().unwrap();
    let used = db.stats().space.used_bytes;
    let chosen = || (0..ROWS).step_by(250);
    chosen().for_each(|n| db.put(key(n), noise(n, 40_000)).unwrap());
    db.checkpoint().unwrap();
    chosen().for_each(|n| ledger.put(&db, n).unwrap());
    ledger.update(&db, 2000);
    db.checkpoint().unwrap();
    assert!(db.stats().space.used_bytes < used + used / 4);
    ledger.verify(&db);
}

#[test]
fn spills_are_encrypted() {
    for encrypted in [false, true] {
        let (sim, options) = (Sim::new(0), small().compression(Compression::None));
        let options = if encrypted { options.encryption_key([3; 32].into()) } else { options };
        let (db, ledger) = spilled(&sim, options);
        let file = &sim.files(DIR)[DATA_FILE];
        let mut sample = ledger.rows(1000..1040);
        assert!(sample.all(|(_, value)| find(file, &value).is_some() != encrypted));
        ledger.verify(&db);
    }
}
