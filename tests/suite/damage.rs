//! Files that were changed behind the engine's back.

use std::collections::BTreeMap;

use tierstone::{Bytes, Compression, Db, Durability, Error, Options, Result};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::{Call, Fault, Sim};

use crate::fixture::{DATA_FILE, DIR, assert_fails, fill, find, holds, small};

type Harm<'a> = &'a dyn Fn(&mut Vec<u8>);

fn options(sim: &Sim) -> Options {
    sim.options(
        small().page_size(1 << 10).compression(Compression::None).durability(Durability::Sync),
    )
}

/// A machine whose process was killed after `rows` synced commits of `len` bytes.
fn crashed(rows: u64, len: usize) -> Sim {
    let sim = Sim::new(1);
    let db = options(&sim).open(DIR).unwrap();
    fill(&db, 0..rows, len);
    sim.kill();
    sim
}

fn segments(sim: &Sim) -> Vec<(String, Vec<u8>)> {
    sim.files(DIR).into_iter().filter(|(name, _)| name.ends_with(".log")).collect()
}

fn changed(sim: &Sim, name: &str, change: impl FnOnce(&mut Vec<u8>)) -> Sim {
    let (sim, mut bytes) = (sim.fork(0), sim.files(DIR)[name].clone());
    change(&mut bytes);
    sim.tamper(DIR, name, Some(bytes));
    sim
}

/// Opens, expecting a refusal that names the file and changes nothing.
fn refusal(sim: &Sim, name: &str) -> Error {
    let before = sim.files(DIR);
    let error = options(sim).open(DIR).expect_err("it is refused");
    assert!(error.to_string().contains(name), "{error}");
    assert!(sim.files(DIR) == before, "a refused database was changed");
    error
}

fn contents(db: &Db) -> Result<BTreeMap<Bytes, Bytes>> {
    db.scan(..).collect()
}

#[test]
fn one_flipped_bit_is_an_error_or_has_no_effect() {
    for (clean, encrypted) in [(true, false), (false, false), (false, true)] {
        let sim = Sim::new(2);
        let open = |sim: &Sim| match encrypted {
            true => options(sim).encryption_key([1; 32].into()).open(DIR),
            false => options(sim).open(DIR),
        };
        let db = open(&sim).unwrap();
        // Older checkpoints and values are in the file too, for a careless recovery to find.
        for len in [50, 51, 52] {
            db.checkpoint().unwrap();
            fill(&db, 0..[40, 30, 12][len - 50], len);
        }
        db.put("large", [1; 17_000]).and_then(|()| db.modify(key(0), 3, "patch")).unwrap();
        let expected = contents(&db).unwrap();
        if clean {
            db.close().unwrap();
        }
        sim.kill();

        let mut errors = 0;
        for (name, bytes) in sim.files(DIR) {
            let matters = |&at: &usize| {
                at < 160
                    || bytes[at] > 1 && at % if encrypted { 29 } else { 5 } == 0
                    || at % 4999 == 0
            };
            for at in (0..bytes.len()).filter(matters) {
                let sim = changed(&sim, &name, |bytes| bytes[at] ^= 1 << (at % 8));
                match open(&sim).and_then(|db| contents(&db)) {
                    Ok(found) => {
                        assert!(found == expected, "wrong rows after a flip at {at} of {name}")
                    }
                    Err(
                        Error::Corrupt { .. } | Error::Foreign { .. } | Error::NewerFormat { .. },
                    ) => errors += 1,
                    Err(other) => panic!("{other} after a flip at {at} of {name}"),
                }
            }
        }
        assert!(errors > 500, "only {errors} flips were noticed");
    }
}

#[test]
fn verify_finds_damage_that_the_cache_hides() {
    let dir = tempfile::tempdir().unwrap();
    let db = small().compression(Compression::None).open(dir.path()).unwrap();
    fill(&db, 0..100, 100);
    db.checkpoint().unwrap();
    let sound = std::fs::read(dir.path().join(DATA_FILE)).unwrap();
    for at in [20, 4096 + 20, find(&sound, &noise(99, 100)).unwrap()] {
        let mut bytes = sound.clone();
        bytes[at] ^= 4;
        std::fs::write(dir.path().join(DATA_FILE), bytes).unwrap();
        assert_fails!(db.verify(), Error::Corrupt { .. });
    }
    assert!(holds(db.scan(..), 0..100, 100));
}

#[test]
fn recovery_ends_at_a_torn_tail_and_later_writes_survive_the_next_crash() {
    let sim = Sim::new(3);
    let buffered = |sim: &Sim| options(sim).durability(Durability::Buffered).open(DIR).unwrap();
    let db = buffered(&sim);
    fill(&db, 0..5, 100);
    db.sync().unwrap();
    fill(&db, 5..10, 100);
    sim.kill();
    let (name, bytes) = segments(&sim).remove(0);
    let torn = find(&bytes, &noise(7, 100)).unwrap();
    let sim = changed(&sim, &name, |bytes| bytes[torn..torn + 50].fill(0));

    let db = buffered(&sim);
    assert!(holds(db.scan(..), 0..7, 100));
    // A record just like the torn one, which would lead on to those beyond the tear.
    fill(&db, 100..101, 100);
    db.sync().unwrap();
    sim.lose_power();
    assert!(holds(buffered(&sim).scan(..), (0..7).chain([100]), 100));
}

#[test]
fn damage_to_synced_log_is_never_taken_for_its_end() {
    let sim = crashed(400, 1000);
    let all = segments(&sim);
    assert!(all.len() >= 3);
    for (name, bytes) in &all {
        let last_row = (0..400).rev().find_map(|n| find(bytes, &noise(n, 20))).unwrap();
        let harms: [Harm; 4] = [
            &|bytes| bytes[last_row] ^= 1,
            &|bytes| bytes[2048..8192].fill(0),
            &|bytes| bytes.truncate(last_row),
            &|bytes| bytes.clear(),
        ];
        for harm in harms {
            assert!(matches!(refusal(&changed(&sim, name, harm), ".log"), Error::Corrupt { .. }));
        }
        let without = sim.fork(0);
        without.tamper(DIR, name, None);
        assert!(matches!(refusal(&without, ".log"), Error::Corrupt { .. }));
    }
}

#[test]
fn salvage_keeps_the_commits_before_damage_to_the_log() {
    let sim = crashed(10, 100);
    let (name, bytes) = segments(&sim).remove(0);
    let sim = changed(&sim, &name, |changed| changed[find(&bytes, &noise(6, 100)).unwrap()] ^= 1);
    let salvaged = options(&sim).salvage(DIR, "/saved").unwrap();
    assert!(matches!(salvaged.log_damage, Some(Error::Corrupt { .. })));
    assert!(holds(options(&sim).open("/saved").unwrap().scan(..), 0..6, 100));
}

#[test]
fn a_read_error_during_recovery_is_never_taken_for_the_end_of_the_log() {
    let crashed = crashed(300, 1000);
    for skip in 0.. {
        let sim = crashed.fork(skip);
        sim.inject(Fault::Error, Some(Call::Read), skip);
        let first = options(&sim).open(DIR);
        sim.disarm();
        let db = first.or_else(|_| options(&sim).open(DIR)).unwrap();
        assert!(holds(db.scan(..), 0..300, 1000));
        if sim.faults() == 0 {
            assert!(skip > 10);
            break;
        }
    }
}

#[test]
fn a_truncated_foreign_newer_or_missing_data_file_is_refused_untouched() {
    let sim = crashed(100, 100);
    let db = options(&sim).open(DIR).unwrap();
    fill(&db, 0..3, 100);
    sim.kill();
    let harmed = |change: Harm| refusal(&changed(&sim, DATA_FILE, change), DATA_FILE);
    for len in [0, 100, 600, 8192, 12_000] {
        assert!(matches!(harmed(&|bytes| bytes.truncate(len)), Error::Corrupt { .. }));
    }
    assert!(matches!(harmed(&|bytes| *bytes = noise(0, 50_000)), Error::Foreign { .. }));
    let newer = |bytes: &mut Vec<u8>| {
        bytes[8] = 3;
        let crc = crc32fast::hash(&bytes[..508]);
        bytes[508..512].copy_from_slice(&crc.to_le_bytes());
    };
    assert!(matches!(harmed(&newer), Error::NewerFormat { found: 3, supported: 2, .. }));

    let (log, _) = segments(&sim).remove(0);
    assert!(matches!(
        refusal(&changed(&sim, &log, |bytes| bytes[8] = 3), &log),
        Error::NewerFormat { .. }
    ));
    assert!(matches!(
        refusal(&changed(&sim, &log, |bytes| *bytes = noise(0, 999)), &log),
        Error::Foreign { .. }
    ));
    sim.tamper(DIR, DATA_FILE, None);
    assert!(matches!(refusal(&sim, DATA_FILE), Error::Corrupt { .. }));
}

#[test]
fn one_unreadable_copy_of_the_header_is_no_loss() {
    for skip in 0..2 {
        let sim = crashed(10, 100);
        sim.inject(Fault::Error, Some(Call::Read), skip);
        assert!(holds(options(&sim).open(DIR).unwrap().scan(..), 0..10, 100));
        assert_eq!(sim.faults(), 1);
    }
}
