//! Compaction, steady size, backup and salvage.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tierstone::{Db, Durability, Error};
use tierstone_tests::data::{key, noise};

use crate::fixture::{
    DATA_FILE, MIB, TestDb, assert_fails, copy_files, files, fill, find, holds, number,
    size_of_files, small, while_running,
};

#[test]
fn compaction_shrinks_a_mostly_deleted_database_to_about_a_fresh_load() {
    for (rows, len) in [(200_000, 100), (20_000, 1000), (1000, 30_000)] {
        let options = small().cache_size(8 * MIB);
        let (db, mut fresh) = (TestDb::with(options.clone()), TestDb::with(options));
        fill(&db, 0..rows, len);
        db.checkpoint().unwrap();
        (0..rows).filter(|n| n % 10 != 0).for_each(|n| db.delete(key(n)).unwrap());
        db.compact().unwrap();

        (0..rows).step_by(10).for_each(|n| fill(&fresh, n..n + 1, len));
        fresh.reopen();
        let sizes = [&db, &fresh].map(|db| size_of_files(&db.path()));
        assert!(sizes[0] * 2 <= sizes[1] * 3, "{sizes:?} for values of {len}");
        assert!(holds(db.scan(..), (0..rows).step_by(10), len));
    }
}

#[test]
fn steady_overwriting_reaches_a_steady_size_under_every_durability() {
    for durability in [Durability::Sync, Durability::Buffered, Durability::Checkpoint] {
        let options = small().durability(durability).checkpoint_log_size(MIB);
        let db = TestDb::with(options.checkpoint_interval(Duration::from_millis(100)));
        let round = |round: u64| {
            for batch in 0..40 {
                let keys = (0..100).map(|i| (batch * 100 + i) * 1237 % 4000);
                db.transact(|txn| {
                    keys.clone().try_for_each(|n| {
                        txn.put(&db, key(n), noise(round, 900 + n as usize % 200))
                    })
                })
                .unwrap();
            }
            db.checkpoint().unwrap();
            size_of_files(&db.path())
        };
        let sizes: Vec<u64> = (0..24).map(round).collect();
        let [early, late] = [&sizes[..12], &sizes[12..]].map(|sizes| *sizes.iter().max().unwrap());
        assert!(late <= early + early / 4 && late < 4 * 4 * MIB, "{durability:?}: {sizes:?}");
    }
}

#[test]
fn writers_and_readers_keep_going_during_a_compaction() {
    let db = TestDb::with(small().cache_size(4 * MIB));
    let (live, written) = (db.table("live").unwrap(), AtomicU64::new(0));
    fill(&db, 0..40_000, 1000);
    (0..40_000).filter(|n| n % 4 != 0).for_each(|n| db.delete(key(n)).unwrap());
    db.checkpoint().unwrap();
    let size = db.stats().space.file_bytes;
    let use_it = |n: u64| {
        fill(&live, n % 100..n % 100 + 1, 10);
        let old = n * 4 * 97 % 40_000;
        assert_eq!(db.get(key(old)).unwrap().unwrap(), noise(old, 1000));
        written.fetch_add(1, SeqCst);
    };
    let during = while_running(use_it, || {
        let before = written.load(SeqCst);
        db.compact().unwrap();
        written.load(SeqCst) - before
    });
    assert!(
        during >= 100 && db.stats().space.file_bytes < size / 2,
        "{during} writes, {:?}",
        db.stats().space
    );
}

#[test]
fn a_scan_finds_large_values_that_compaction_has_moved() {
    let db = TestDb::new();
    let ballast = db.table("ballast").unwrap();
    fill(&ballast, 0..100, 50_000);
    fill(&db, 0..20, 50_000);
    db.drop_table("ballast").and_then(|()| db.checkpoint()).unwrap();
    let mut scan = db.scan(..);
    scan.next().unwrap().unwrap();
    db.compact().unwrap();
    assert!(db.stats().space.file_bytes < 2 * MIB);
    assert!(holds(scan, 1..20, 50_000));
}

#[test]
fn a_backup_under_load_verifies_and_holds_a_prefix_of_the_commits() {
    let db = TestDb::new();
    let (count, acknowledged) = (db.table("count").unwrap(), AtomicU64::new(0));
    fill(&db.table("ballast").unwrap(), 0..10_000, 1000);
    let commit = |n: u64| {
        db.transact(|txn| {
            txn.put(&db, key(n), noise(n, 100)).and(txn.put(&count, "n", (n + 1).to_be_bytes()))
        })
        .unwrap();
        acknowledged.store(n + 1, SeqCst);
    };
    while_running(commit, || {
        for name in ["first", "second", "third"] {
            let least = acknowledged.load(SeqCst);
            db.backup(db.sibling(name)).unwrap();
            let copy = Db::open(db.sibling(name)).unwrap();
            let commits = number(copy.table("count").unwrap().get("n").unwrap());
            assert!(commits >= least && holds(copy.scan(..), 0..commits, 100));
            assert_eq!(copy.verify().unwrap().rows, 10_000 + commits + commits.min(1));
        }
    });
}

#[test]
fn a_backup_never_writes_into_a_directory_with_files() {
    let db = TestDb::new();
    std::fs::create_dir(db.sibling("mine")).unwrap();
    std::fs::write(db.sibling("mine/notes"), "keep").unwrap();
    assert_fails!(db.backup(db.sibling("mine")), Error::NotEmpty { .. });
    assert_fails!(db.backup(db.path()), Error::NotEmpty { .. });
    assert_eq!(files(&db.sibling("mine")), [("notes".into(), b"keep".into())].into());
}

/// A copy of the database as a crash would leave it, with one byte of `victim` changed.
fn damaged_copy(db: &TestDb, victim: &[u8]) -> std::path::PathBuf {
    let dir = db.sibling("damaged");
    copy_files(&db.path(), &dir);
    let mut data = std::fs::read(dir.join(DATA_FILE)).unwrap();
    while let Some(at) = find(&data, victim) {
        data[at] ^= 1;
    }
    std::fs::write(dir.join(DATA_FILE), data).unwrap();
    dir
}

#[test]
fn salvage_saves_all_but_the_range_that_it_names_and_leaves_the_original_alone() {
    let db = TestDb::with(
        small().durability(Durability::Sync).compression(tierstone::Compression::None),
    );
    let table = db.table("t").unwrap();
    table.bulk_load((0..2000).map(|n| (key(n), noise(n, 100)))).unwrap();
    table.put(key(1001), noise(1001, 100)).unwrap();
    let dir = damaged_copy(&db, &noise(1000, 100));
    let before = files(&dir);
    assert_fails!(small().read_only(true).open(&dir).unwrap().verify(), Error::Corrupt { .. });

    let salvaged = small().salvage(&dir, db.sibling("saved")).unwrap();
    assert!(files(&dir) == before && salvaged.log_damage.is_none());
    let [lost] = &salvaged.lost[..] else { panic!("{salvaged:?}") };
    let range = lost.start.clone().unwrap()..lost.end.clone().unwrap();
    let kept = (0..2000).filter(|&n| n == 1001 || !range.contains(key(n).as_bytes()));
    let saved = Db::open(db.sibling("saved")).unwrap();
    assert!(matches!(lost.cause, Error::Corrupt { .. }) && lost.table.as_deref() == Some("t"));
    assert!(holds(saved.table("t").unwrap().scan(..), kept, 100));
    assert!((1900..2000).contains(&salvaged.rows) && saved.verify().unwrap().rows == salvaged.rows);
}

#[test]
fn salvage_names_a_table_whose_name_is_lost() {
    let db = TestDb::with(small().compression(tierstone::Compression::None));
    db.bulk_load((0..500).map(|n| (key(n), noise(n, 100)))).unwrap();
    db.table("precious").unwrap().bulk_load((0..500).map(|n| (key(n), noise(n, 50)))).unwrap();
    db.checkpoint().unwrap();
    let salvaged = small().salvage(damaged_copy(&db, b"precious"), db.sibling("saved")).unwrap();
    assert_eq!(salvaged.lost[0].table, None);

    let saved = Db::open(db.sibling("saved")).unwrap();
    assert!(holds(saved.open_table("salvaged-2").unwrap().scan(..), 0..500, 50));
    assert_eq!(saved.table("new").unwrap().first().unwrap(), None);
    saved.verify().unwrap();
}
