//! Commits whose records are written in pieces, and records that cannot be written.

use tierstone::{Db, Durability, EncryptionKey, Error, Options};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::{Call, Fault, Sim};

use crate::fixture::{DIR, MIB, assert_fails, fill, holds, open, small};

const ROWS: u64 = 3000;

fn replace_all(db: &Db) -> tierstone::Result<()> {
    let mut batch = db.batch();
    batch.delete_range(db, ..)?;
    (0..ROWS).try_for_each(|n| batch.put(db, key(n), noise(n, 1000)))?;
    batch.commit()
}

#[test]
fn a_large_commit_is_whole_or_absent_wherever_it_is_killed() {
    for options in [small(), small().encryption_key(EncryptionKey::from([7; 32]))] {
        let mut outcomes = [0, 0];
        for skip in (0..20).chain((20..).step_by(25)) {
            let sim = Sim::new(skip);
            let db = sim.options(options.clone()).open(DIR).unwrap();
            fill(&db, ROWS..ROWS + 10, 10);
            sim.inject(Fault::Kill, None, skip);
            let is_acknowledged = replace_all(&db).is_ok();
            let was_killed = sim.faults() > 0;
            sim.disarm();
            sim.kill();
            for read_only in [true, false] {
                let db = sim.options(options.clone().read_only(read_only)).open(DIR).unwrap();
                let is_whole = holds(db.scan(..), 0..ROWS, 1000);
                assert!(is_whole || !is_acknowledged && holds(db.scan(..), ROWS..ROWS + 10, 10));
                assert!(read_only || db.stats().cache.used_bytes < 2 * MIB);
                outcomes[usize::from(is_whole)] += 1;
            }
            if !was_killed {
                break;
            }
        }
        assert!(outcomes[0] > 20 && outcomes[1] > 2, "{outcomes:?}");
    }
}

#[test]
fn other_commits_get_their_place_in_the_log_while_a_record_is_being_written() {
    let sim = Sim::new(0).with_mapping(true);
    let db = sim.options(Options::new()).open(DIR).unwrap();
    std::thread::scope(|scope| {
        let meanwhile = || {
            let later = scope.spawn(|| db.put("later", ""));
            while db.stats().log.commits < 2 {
                std::thread::yield_now();
            }
            assert_eq!(db.get("later").unwrap(), None);
            later
        };
        let later = sim.pause((Call::Store, 0), || db.put("first", "").unwrap(), meanwhile);
        later.join().unwrap().unwrap();
    });
    assert_eq!(db.len().unwrap(), 2);
}

#[test]
fn a_commit_that_follows_one_whose_record_failed_is_kept_by_a_checkpoint() {
    for durability in [Durability::Buffered, Durability::Sync] {
        let sim = Sim::new(0).with_mapping(false);
        let db = open(&sim, durability);
        // This makes room in the log, so that the next write is the record's own.
        db.put("before", noise(0, 70_000)).unwrap();
        std::thread::scope(|scope| {
            let meanwhile = || {
                let later = scope.spawn(|| db.put("later", ""));
                // The fault is for the first record, so the later one must have been written.
                while !sim
                    .files(DIR)
                    .values()
                    .any(|file| file.windows(5).any(|bytes| bytes == b"later"))
                {
                    std::thread::yield_now();
                }
                sim.inject(Fault::Error, Some(Call::Write), 0);
                later
            };
            let failing =
                || drop(assert_fails!(db.put("failed", noise(1, 20_000)), Error::Io { .. }));
            sim.pause((Call::Write, 0), failing, meanwhile).join().unwrap().unwrap();
        });
        assert_eq!(db.get("failed").unwrap(), None);
        sim.kill();
        let keys: Vec<_> = open(&sim, durability).scan(..).keys().map(Result::unwrap).collect();
        assert_eq!(keys, ["before", "later"]);
    }
}

#[test]
fn only_a_segment_that_may_hold_pieces_is_marked_as_format_2() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    let versions = || {
        let logs = sim.files(DIR).into_iter().filter(|(name, _)| name.ends_with(".log"));
        Vec::from_iter(logs.map(|(_, bytes)| bytes[8]))
    };
    db.put("one value", noise(0, 3_000_000)).unwrap();
    assert_eq!(versions(), [1, 1]);
    replace_all(&db).unwrap();
    assert_eq!(versions(), [1, 1, 2]);
    db.checkpoint().unwrap();
    assert_eq!(versions(), [1]);
}
