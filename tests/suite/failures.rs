//! Failed calls and panics.

use std::time::Duration;

use tierstone::{Db, Durability, Error, Options, testing};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::{Call, Fault, Sim};

use crate::fixture::{DATA_FILE, DIR, assert_fails, fill, holds, open, small};

#[test]
fn after_any_failed_sync_writes_stop_reads_go_on_and_no_acknowledged_commit_is_lost() {
    for (seed, call) in
        (0..120).zip([Call::Sync, Call::Sync, Call::Sync, Call::SyncDir].into_iter().cycle())
    {
        let sim = Sim::new(seed);
        let db = open(&sim, Durability::Sync);
        sim.inject(Fault::Error, Some(call), seed % if call == Call::Sync { 29 } else { 3 });
        let mut acknowledged = 0;
        let error = loop {
            let put =
                db.put(key(acknowledged), noise(acknowledged, 500)).inspect(|()| acknowledged += 1);
            if let Err(error) =
                put.and_then(|()| if acknowledged % 5 == 0 { db.checkpoint() } else { Ok(()) })
            {
                break error;
            }
        };
        assert!(
            matches!(error, Error::Halted { .. }) && error.to_string().contains("cannot sync"),
            "{error}"
        );
        assert_fails!(db.put("k", "v"), Error::Halted { .. });
        assert_fails!(db.sync(), Error::Halted { .. });
        assert!(holds(db.scan(..), 0..acknowledged, 500));
        assert_fails!(db.close(), Error::Halted { .. });

        let db = open(&sim, Durability::Sync);
        let rows = db.scan(..).count() as u64;
        fill(&db, rows..rows + 3, 500);
        sim.lose_power();
        let db = open(&sim, Durability::Sync);
        assert!(rows >= acknowledged && holds(db.scan(..), 0..rows + 3, 500), "seed {seed}");
        db.verify().unwrap();
    }
}

#[test]
fn the_logs_later_segments_are_synced_even_if_the_first_fails() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    fill(&db, 0..200, 500);
    sim.inject(Fault::Error, Some(Call::Sync), 0);
    assert_fails!(db.sync(), Error::Halted { .. });
    let (second, bytes) =
        sim.files(DIR).into_iter().find(|(name, _)| name.ends_with("2.log")).unwrap();
    // Its name may be lost, but nothing less than that.
    let survivor = |seed| {
        let sim = sim.fork(seed);
        sim.lose_power();
        sim.files(DIR).remove(&second)
    };
    let survivors: Vec<_> = (0..20).filter_map(survivor).collect();
    assert!(!survivors.is_empty() && survivors.iter().all(|survivor| *survivor == bytes));
}

fn with_threads(sim: &Sim, options: Options) -> Db {
    testing::with_file_system(options, sim.process()).open(DIR).unwrap()
}

/// The first error of a call that writes nothing itself.
fn await_failure(db: &Db) -> Error {
    let wait = |_| {
        db.delete_range("b".."a")
            .and_then(|()| db.sync())
            .map(|()| std::thread::sleep(Duration::from_millis(5)))
            .err()
    };
    (0..10_000).find_map(wait).expect("the failure reaches the caller")
}

#[test]
fn a_background_failure_reaches_the_caller_once() {
    let sim = Sim::new(0);
    fill(&open(&sim, Durability::Buffered), 0..100, 500);
    let db = with_threads(&sim, small().checkpoint_interval(Duration::from_millis(5)));
    db.get(key(0)).unwrap();
    // Only the checkpoint that merges this put has to read the leaf.
    sim.inject(Fault::Error, Some(Call::Read), 0);
    fill(&db, 99..100, 500);
    assert!(matches!(await_failure(&db), Error::Io { action: "read", .. }));
    fill(&db, 100..101, 500);
    assert_eq!(db.verify().unwrap().rows, 101);
}

#[test]
fn a_panic_in_a_background_thread_halts_writes_and_damages_nothing() {
    for (call, skip) in
        [(Call::Sync, 0), (Call::Sync, 2), (Call::Sync, 3), (Call::Write, 1), (Call::Write, 2)]
    {
        let sim = Sim::new(0);
        let db = with_threads(
            &sim,
            small().checkpoint_log_size(4000).sync_interval(Duration::from_secs(3600)),
        );
        fill(&db, 0..7, 500);
        // This takes the log past its limit, and is the last I/O of this thread.
        sim.inject(Fault::Panic, Some(call), skip);
        fill(&db, 7..8, 500);
        while sim.faults() == 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        assert!(matches!(await_failure(&db), Error::Halted { .. }));
        assert!(holds(db.scan(..), 0..8, 500));
        assert_fails!(db.close(), Error::Halted { .. });

        let db = open(&sim, Durability::Buffered);
        assert!(holds(db.scan(..), 0..8, 500));
        db.verify().unwrap();
    }
}

#[test]
fn the_two_headers_are_switched_one_at_a_time_and_both_before_a_checkpoint_returns() {
    let headers = |sim: &Sim| [0, 4096].map(|at| sim.files(DIR)[DATA_FILE][at..at + 512].to_vec());
    for skip in 0.. {
        let sim = Sim::new(skip);
        let db = open(&sim, Durability::Checkpoint);
        fill(&db, 0..10, 100);
        let [old, _] = headers(&sim);
        sim.inject(Fault::Kill, None, skip);
        let finished = db.checkpoint().is_ok();
        for seed in 0..30 {
            let sim = sim.fork(seed);
            sim.lose_power();
            let [first, second] = headers(&sim).map(|header| header != old);
            assert!(first >= second && second >= finished, "killed at call {skip}");
        }
        if finished {
            break;
        }
    }
}

#[test]
fn a_header_that_was_only_in_the_page_cache_is_written_again_before_it_is_built_on() {
    for seed in 0..40 {
        let sim = Sim::new(seed);
        let db = open(&sim, Durability::Checkpoint);
        fill(&db, 0..100, 500);
        // The blocks are synced, and the first header's sync fails.
        sim.inject(Fault::Error, Some(Call::Sync), 1);
        assert_fails!(db.checkpoint(), Error::Halted { .. });
        drop(db);

        open(&sim, Durability::Checkpoint).checkpoint().unwrap();
        sim.lose_power();
        assert!(holds(open(&sim, Durability::Checkpoint).scan(..), 0..100, 500));
    }
}

#[test]
fn a_close_whose_checkpoint_fails_still_syncs_the_log() {
    for seed in 0..20 {
        let sim = Sim::new(seed);
        let db = open(&sim, Durability::Buffered);
        fill(&db, 0..10, 500);
        sim.inject(Fault::Error, Some(Call::Write), 0);
        assert_fails!(db.close(), Error::Io { .. });
        sim.lose_power();
        assert!(holds(open(&sim, Durability::Buffered).scan(..), 0..10, 500));
    }
}

#[test]
fn a_bulk_load_that_fails_at_any_call_does_not_turn_up_after_a_crash() {
    for skip in 0.. {
        let sim = Sim::new(skip);
        let db = open(&sim, Durability::Checkpoint);
        sim.inject(Fault::Error, None, skip);
        let loaded = db.bulk_load((0..100).map(|n| (key(n), noise(n, 500))));
        sim.disarm();
        sim.lose_power();
        let rows = open(&sim, Durability::Checkpoint).verify().unwrap().rows;
        match loaded {
            Ok(_) => assert_eq!(rows, 100),
            Err(Error::Halted { .. }) => assert!(rows == 0 || rows == 100),
            Err(error) => assert_eq!(rows, 0, "{error}"),
        }
        if sim.faults() == 0 {
            break;
        }
    }
}

#[test]
fn a_backup_that_fails_at_any_sync_leaves_no_database_and_the_original_goes_on() {
    for call in [Call::Sync, Call::SyncDir] {
        let fails_after = |&skip: &u64| {
            let sim = Sim::new(skip);
            let db = open(&sim, Durability::Buffered);
            fill(&db, 0..100, 100);
            sim.inject(Fault::Error, Some(call), skip);
            let failed = db.backup("/copy").is_err();
            sim.disarm();
            assert_eq!(sim.files("/copy").is_empty(), failed, "{call:?} {skip}");
            db.put("k", "v").and_then(|()| db.sync()).unwrap();
            failed
        };
        assert!((0..).take_while(fails_after).count() >= 2);
    }
}

#[test]
fn a_backup_never_replaces_a_database_that_appears_while_it_starts() {
    let backs_up = |skip: u64| {
        let sim = Sim::new(skip);
        let (db, mut backup) = (open(&sim, Durability::Buffered), Ok(()));
        let rival = || sim.options(small()).open("/copy");
        let write = || rival().and_then(|rival| rival.put("k", "v")).is_ok();
        let written = sim.pause((Call::Other, skip), || backup = db.backup("/copy"), write);
        assert_eq!(rival().unwrap().get("k").unwrap().is_some(), written, "at call {skip}");
        assert_ne!(backup.is_ok(), written);
        !written
    };
    assert!((0..10).any(backs_up));
}
