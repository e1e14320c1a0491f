//! The tier changes speed, and never an answer.

use std::fs;
use std::path::Path;

use tierstone::{Admission, Db, Error, Options, Tier};
use tierstone_tests::data::{key, noise};

use crate::fixture::{MIB, TestDb, assert_fails, copy_files, fill, holds, small};

const ROWS: u64 = 4000;

fn with_tier(path: &Path) -> Options {
    small().tier(Tier::new(path, 32 * MIB).admission(Admission::Always))
}

/// Reads every row, by key and by scan. Returns the tier's hit ratio meanwhile.
fn check_rows(db: &Db, len: usize) -> f64 {
    let before = db.stats().tier;
    (0..ROWS)
        .map(|n| n * 1237 % ROWS)
        .for_each(|n| assert!(db.get(key(n)).unwrap().unwrap() == noise(n, len)));
    assert!(holds(db.scan(..), 0..ROWS, len));
    let after = db.stats().tier;
    (after.hits - before.hits) as f64 / (after.lookups - before.lookups) as f64
}

#[test]
fn a_tier_that_holds_the_data_saves_the_reads_even_after_a_reopening() {
    let scratch = tempfile::tempdir().unwrap();
    let mut db = TestDb::with(with_tier(&scratch.path().join("tier")));
    fill(&db, 0..ROWS, 1000);
    db.checkpoint().unwrap();
    check_rows(&db, 1000);
    assert!(check_rows(&db, 1000) > 0.99);
    db.reopen();
    assert!(check_rows(&db, 1000) > 0.95);
}

#[test]
fn a_tier_that_is_scribbled_on_truncated_or_deleted_gives_the_same_answers() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("tier");
    let mut db = TestDb::with(with_tier(&path));
    fill(&db, 0..ROWS, 1000);
    let scribble = || {
        use std::os::unix::fs::FileExt;
        let file = fs::File::options().write(true).open(&path).unwrap();
        (512..32 * MIB - 64)
            .step_by(20_011)
            .for_each(|at| file.write_all_at(&noise(at, 64), at).unwrap());
    };
    let truncate =
        || fs::File::options().write(true).open(&path).unwrap().set_len(3 * MIB + 17).unwrap();
    let harms: [&dyn Fn(); 3] = [&scribble, &truncate, &|| fs::remove_file(&path).unwrap()];
    for harm in harms {
        check_rows(&db, 1000);
        db.reopen_after(|_| harm());
        assert!(check_rows(&db, 1000) < 0.99);
    }
    scribble();
    check_rows(&db, 1000);
}

#[test]
fn copies_that_have_diverged_and_a_restored_backup_can_share_one_tier_file() {
    let scratch = tempfile::tempdir().unwrap();
    let [tier, first, second, backup] =
        ["tier", "first", "second", "backup"].map(|name| scratch.path().join(name));
    let db = with_tier(&tier).open(&first).unwrap();
    fill(&db, 0..ROWS, 1000);
    db.backup(&backup).and_then(|()| db.close()).unwrap();
    copy_files(&first, &second);
    // The same history but for the values, so that offsets and serials repeat.
    for (dir, len) in [(&first, 999), (&second, 998)] {
        fill(&with_tier(&tier).open(dir).unwrap(), 0..ROWS, len);
    }
    for (dir, len) in [(&first, 999), (&second, 998), (&backup, 1000), (&first, 999)] {
        let db = with_tier(&tier).open(dir).unwrap();
        // Until then it admits nothing, which on a busy machine may be for most of the reads.
        while db.stats().tier.zones_to_restore > 0 {
            std::thread::yield_now();
        }
        assert!(check_rows(&db, len) > 0.5);
        db.verify().unwrap();
    }
}

#[test]
fn databases_that_share_a_tier_keep_their_own_rows() {
    let scratch = tempfile::tempdir().unwrap();
    let options = with_tier(&scratch.path().join("tier"));
    let shards = [500, 501].map(|len| (TestDb::with(options.clone()), len));
    shards.iter().for_each(|(db, len)| fill(db, 0..ROWS, *len));
    shards.iter().for_each(|(db, len)| assert!(check_rows(db, *len) > 0.5));
}

#[test]
fn a_file_that_is_not_a_tier_is_refused_untouched() {
    let scratch = tempfile::tempdir().unwrap();
    let notes = scratch.path().join("notes");
    fs::write(&notes, "my only copy").unwrap();
    assert!(
        assert_fails!(with_tier(&notes).open(scratch.path().join("db")), Error::Tier(_))
            .contains("notes")
    );
    assert_eq!(fs::read(&notes).unwrap(), b"my only copy");
}
