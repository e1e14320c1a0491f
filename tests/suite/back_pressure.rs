//! Writers that are held back: for how much, and what they are told.

use std::time::Duration;

use tierstone::{Durability, Options};
use tierstone_tests::data::{key, noise, scattered_key};
use tierstone_tests::sim::{Call, Fault, Sim};

use crate::fixture::{DIR, MIB, delete_one_in_ten, fill, holds, open};

#[test]
fn writers_wait_for_a_slow_checkpoint_once_the_log_is_far_past_its_limit() {
    let sim = Sim::new(0);
    let db = sim.options(Options::new().checkpoint_log_size(MIB)).open(DIR).unwrap();
    fill(&db, 0..1, 10_000);
    std::thread::scope(|scope| {
        let outrun = || {
            let writer = scope.spawn(|| fill(&db, 1..4000, 10_000));
            while db.stats().stalls.count == 0 && !writer.is_finished() {
                std::thread::sleep(Duration::from_millis(1));
            }
            db.stats().log.pending_bytes
        };
        let logged = sim.pause((Call::Sync, 0), || db.checkpoint().unwrap(), outrun);
        assert_eq!(logged / MIB, 33);
    });
    assert!(holds(db.scan(..), 0..4000, 10_000));
}

#[test]
fn a_full_disk_met_while_helping_is_answered_by_a_checkpoint_and_not_an_error() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Checkpoint);
    // Without a log or a thread, only a writer that helps writes anything.
    let failing_once = |write: &dyn Fn() -> tierstone::Result<()>| {
        sim.inject(Fault::NoSpace, Some(Call::Write), 0);
        write().unwrap();
        sim.disarm();
    };
    (0..10_000).for_each(|n| failing_once(&|| db.put(scattered_key(n), noise(n, 300))));
    let after_puts = db.stats().stalls.count;
    (0..10_000).for_each(|n| failing_once(&|| db.delete(scattered_key(n))));
    assert!(after_puts > 0 && db.stats().stalls.count > after_puts && sim.faults() > 0);
    assert_eq!(db.verify().unwrap().rows, 0);
}

#[test]
fn no_write_waits_for_a_checkpoint_however_many_ranges_are_deleted() {
    let sim = Sim::new(0);
    let db = sim.options(Options::new()).open(DIR).unwrap();
    fill(&db, 0..4000, 10);
    let write = || {
        (0..2000).for_each(|n| db.delete_range(key(2 * n)..key(2 * n + 1)).unwrap());
        fill(&db.table("new").unwrap(), 0..10, 10);
    };
    // The first write is the header of the log's next segment, and the second is a page.
    sim.pause((Call::Write, 1), || db.checkpoint().unwrap(), write);
    assert_eq!(db.stats().stalls.count, 0);
    assert!(holds(db.scan(..), (1..4000).step_by(2), 10));
}

#[test]
fn deleted_ranges_count_against_the_cache_until_they_are_swept() {
    let roomy = Sim::new(0).options(Options::new()).open(DIR).unwrap();
    delete_one_in_ten(&roomy, 0..100_000).unwrap();
    assert!(roomy.stats().cache.dirty_bytes > MIB);
    roomy.checkpoint().unwrap();
    assert_eq!(roomy.stats().cache.dirty_bytes, 0);

    let tight = open(&Sim::new(0), Durability::Buffered);
    fill(&tight, 0..10, 10);
    let snapshot = tight.snapshot();
    delete_one_in_ten(&tight, 0..100_000).unwrap();
    let stats = tight.stats();
    assert!(stats.stalls.count > 0 && stats.cache.dirty_bytes < MIB / 2, "{stats:?}");
    assert!(holds(snapshot.scan(&tight, ..), 0..10, 10) && holds(tight.scan(..), 1..10, 10));
}
