//! A seeded share of the model and crash tests. `torture all` is the long version.

use std::path::Path;

use tierstone::{Admission, Compression, Durability, Options, Tier};
use tierstone_tests::kill::kill_test;
use tierstone_tests::model::{Spilling, Tally, crash_test, model_test};

use crate::fixture::{MIB, TORTURE};

#[test]
fn every_compression_durability_and_tier_gives_the_models_answers() {
    for compression in [Compression::None, Compression::Lz4, Compression::Zstd(3)] {
        for durability in [Durability::Sync, Durability::Buffered, Durability::Checkpoint] {
            for admission in
                [None, Some(Admission::Always), Some(Admission::Paper), Some(Admission::Adaptive)]
            {
                let dir = tempfile::tempdir().unwrap();
                let mut options = Options::new().page_size(1 << 10).compression(compression);
                if let Some(admission) = admission {
                    options = options
                        .tier(Tier::new(dir.path().join("tier"), 16 * MIB).admission(admission));
                }
                let options = tierstone::testing::with_tiny_cache(options, 64 << 10);
                model_test(3, &options, durability, dir.path(), 400);
            }
        }
    }
}

#[test]
fn runs_that_spill_give_the_models_answers() {
    let mut spills = Spilling::default();
    for seed in 0..12 {
        let dir = tempfile::tempdir().unwrap();
        let options = Options::new().page_size(1 << 10);
        let options = tierstone::testing::with_usual_spills(options, 1 + seed as usize % 2);
        let options = tierstone::testing::with_tiny_cache(options, 32 << 10);
        spills += model_test(seed, &options, Durability::Buffered, dir.path(), 1000);
    }
    println!("{spills:?}");
    assert!(spills.least() > 100, "{spills:?}");
}

#[test]
fn long_runs_with_buffered_and_direct_io_give_the_models_answers() {
    for seed in 0..6 {
        // The system's temporary directory may be on a file system without direct I/O.
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let options =
            Options::new().cache_size(MIB).direct_io(cfg!(target_os = "linux") && seed % 2 == 0);
        model_test(seed, &options, Durability::Buffered, dir.path(), 2500);
    }
}

#[test]
fn simulated_crashes_leave_a_prefix_with_all_that_was_promised() {
    let mut tally = Tally::default();
    (0..200).for_each(|seed| tally += crash_test(seed));
    let Tally { crashes, during_recovery, lossy, failed_syncs, disk_full, tier_hits, .. } = tally;
    assert!(
        crashes > 2000
            && [during_recovery, lossy, failed_syncs, disk_full, tier_hits]
                .iter()
                .all(|&n| n > 100),
        "{tally:?}"
    );
    println!("{tally:?}");
    assert!(tally.spills.least() > 100 && tally.onto_spills > 100, "{tally:?}");
}

#[test]
fn a_seed_replays_exactly() {
    (1000..1005).for_each(|seed| assert_eq!(crash_test(seed), crash_test(seed)));
}

#[test]
fn killed_processes_lose_no_acknowledged_write_and_tear_no_transfer() {
    let tally = kill_test(Path::new(TORTURE), 0, 45);
    assert!(
        tally.during_recovery > 0 && tally.during_checkpoints > 0 && tally.steps > 0,
        "{tally:?}"
    );
}
