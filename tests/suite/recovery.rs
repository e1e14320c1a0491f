//! Opening after a crash: what it costs, and what a read-only open sees.

use tierstone::Durability;
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::Sim;

use crate::fixture::{DIR, fill, holds, open, small};

#[test]
fn opening_after_a_crash_takes_the_same_io_at_ten_times_the_data() {
    let io_to_recover = |rows: u64| {
        let sim = Sim::new(0);
        let db = open(&sim, Durability::Buffered);
        db.bulk_load((0..rows).map(|n| (key(n), noise(n, 200))))
            .and_then(|_| db.checkpoint())
            .unwrap();
        (0..200).for_each(|n| db.put(key(n * rows / 200), "new").unwrap());
        sim.kill();
        let before = sim.bytes_moved();
        let db = open(&sim, Durability::Buffered);
        let moved = sim.bytes_moved() - before;
        assert_eq!(db.verify().unwrap().rows, rows);
        moved
    };
    let (small, large) = (io_to_recover(20_000), io_to_recover(200_000));
    assert!(large < small + small / 4, "{large} bytes against {small}");
}

#[test]
fn a_read_only_check_after_a_crash_counts_the_tables_and_rows_of_one_moment() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    fill(&db.table("checkpointed").unwrap(), 0..5, 10);
    db.checkpoint().unwrap();
    fill(&db.table("logged").unwrap(), 0..7, 10);
    sim.kill();
    let found = sim.options(small().read_only(true)).open(DIR).unwrap().verify().unwrap();
    assert_eq!((found.tables, found.rows), (2, 5));
}

#[test]
fn a_read_only_open_replays_thousands_of_deleted_ranges() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    fill(&db, 0..6000, 10);
    (0..3000).for_each(|n| db.delete_range(key(2 * n)..key(2 * n + 1)).unwrap());
    sim.kill();
    let db = sim.options(small().read_only(true)).open(DIR).unwrap();
    assert!(holds(db.scan(..), (1..6000).step_by(2), 10));
}
