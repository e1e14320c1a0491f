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
        // Until then it misses, which on a busy machine may be for most of the reads.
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

#[test]
fn an_optional_tier_that_is_gone_is_only_reported() {
    let scratch = tempfile::tempdir().unwrap();
    let gone = Tier::new(scratch.path().join("unmounted/tier"), 32 * MIB);
    assert_fails!(small().tier(gone.clone()).open(scratch.path().join("db")), Error::Tier(_));
    let db = TestDb::with(small().tier(gone.optional(true)));
    fill(&db, 0..ROWS, 1000);
    assert!(holds(db.scan(..), 0..ROWS, 1000));
    assert_eq!(db.stats().tier.condition, nvcache::Condition::Unavailable);
}

/// An SSD tier on its defaults. These need a real disk under the build directory.
#[cfg(target_os = "linux")]
mod on_an_ssd {
    use nvcache::Backing;
    use tierstone::Medium;

    use super::*;

    /// A closed database, a tier for it, and a handle that keeps the tier open.
    fn loaded(rows: u64) -> (tempfile::TempDir, Options, nvcache::Cache) {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let db = small().open(dir.path().join("db")).unwrap();
        db.bulk_load((0..rows).map(|n| (key(n), noise(n, 1000)))).and_then(|_| db.close()).unwrap();
        let tier = Tier::new(dir.path().join("tier"), 64 * MIB).medium(Medium::Ssd);
        let cache = tier.open(Backing::Direct).unwrap();
        (dir, small().tier(tier), cache)
    }

    fn get_all(db: &Db, rows: u64, mut after_each: impl FnMut()) {
        for n in (0..rows).map(|n| n * 1237 % rows) {
            assert!(db.get(key(n)).unwrap().unwrap() == noise(n, 1000));
            after_each();
        }
    }

    #[test]
    fn under_buffered_io_the_os_cache_comes_first_and_the_tier_is_warm_once_that_is_emptied() {
        let (dir, options, tier) = loaded(ROWS);
        let (path, data) = (dir.path().join("db"), dir.path().join("db/data.tierstone"));
        fs::read(&data).unwrap();
        let db = options.clone().open(&path).unwrap();
        (0..2).for_each(|_| get_all(&db, ROWS, || tier.settle()));
        let filled = tier.stats();
        assert!(filled.hits == 0 && filled.used_bytes > ROWS * 1000, "{filled:?}");
        db.close().unwrap();

        let file = fs::File::open(&data).unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let db = options.open(&path).unwrap();
        get_all(&db, ROWS, || ());
        let (hits, lookups) = (tier.stats().hits, tier.stats().lookups - filled.lookups);
        assert!(hits > 100 && hits * 100 > lookups * 95, "{hits} of {lookups}");
        // Blocks that keep being read go back to the OS cache.
        let asks_the_tier = |_: &u32| {
            let before = tier.stats().lookups;
            get_all(&db, ROWS, || ());
            tier.stats().lookups > before
        };
        assert!((0..200).take_while(asks_the_tier).count() < 200);
    }

    #[test]
    fn under_direct_io_few_misses_warm_it_and_scans_then_need_no_disk() {
        const ROWS: u64 = 30_000;
        let (dir, options, tier) = loaded(ROWS);
        let db = options.direct_io(true).open(dir.path().join("db")).unwrap();
        let (mut misses, mut read) = (0, 0);
        get_all(&db, ROWS, || {
            let now = db.stats().io.blocks_read;
            misses += u64::from(std::mem::replace(&mut read, now) < now);
            tier.settle();
        });
        assert!(misses * 10 < tier.stats().blocks, "{misses} misses: {:?}", tier.stats());
        assert!(holds(db.scan(..), 0..ROWS, 1000));
        assert_eq!((db.stats().io.blocks_read, tier.stats().damaged), (read, 0));
    }
}
