//! Running out of descriptors, and into the file-size limit. `SIGXFSZ` is left at its default, which
//! ends the process, so these tests also show that it is never raised.

use std::fs::File;

use nvcache::{Backing, Key};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tierstone::{Admission, Durability, Error, Tier};
use tierstone_tests::data::{key, noise};
use tierstone_tests::process::alone;

use crate::fixture::{MIB, TestDb, assert_fails, copy_files, files, fill, holds, small};

const DURABILITIES: [Durability; 3] =
    [Durability::Sync, Durability::Buffered, Durability::Checkpoint];

fn with_limit<R>(resource: Resource, limit: u64, work: impl FnOnce() -> R) -> R {
    let before = getrlimit(resource);
    setrlimit(resource, Rlimit { current: Some(limit), ..before }).unwrap();
    let result = work();
    setrlimit(resource, before).unwrap();
    result
}

/// No file can be opened meanwhile, even after another has been closed.
fn without_descriptors<R>(work: impl FnOnce() -> R) -> R {
    with_limit(Resource::Nofile, 0, work)
}

fn assert_lacks_descriptor<T>(result: tierstone::Result<T>) {
    let message = assert_fails!(result, Error::Io { .. });
    assert!(message.contains("Too many open files"), "{message}");
}

#[test]
fn writes_resume_after_a_time_without_descriptors() {
    alone(|| {
        for durability in DURABILITIES {
            let db = TestDb::with(small().durability(durability));
            fill(&db, 0..20, 1000);
            let rows = without_descriptors(|| {
                let put = |n| db.put(key(n), noise(n, 1000));
                let rows = (20..300).find(|&n| put(n).is_err()).unwrap_or(300);
                db.checkpoint().and_then(|()| db.sync()).and_then(|()| db.compact()).unwrap();
                if durability != Durability::Checkpoint {
                    assert_lacks_descriptor(put(rows));
                }
                assert_lacks_descriptor(db.backup(db.sibling("backup")));
                rows
            });
            fill(&db, rows..400, 1000);
            db.sync().unwrap();
            copy_files(&db.path(), &db.sibling("killed"));
            assert!(holds(small().open(db.sibling("killed")).unwrap().scan(..), 0..400, 1000));
        }
    });
}

#[test]
fn a_bulk_load_that_runs_out_of_descriptors_halts_nothing() {
    alone(|| {
        let mut db = TestDb::new();
        let before = getrlimit(Resource::Nofile);
        let rows = (0..500).map(|n| {
            setrlimit(Resource::Nofile, Rlimit { current: Some(0), ..before }).unwrap();
            (key(n), noise(n, 1000))
        });
        let loaded = db.bulk_load(rows);
        setrlimit(Resource::Nofile, before).unwrap();
        assert_eq!(loaded.unwrap(), 500);
        fill(&db, 500..510, 1000);
        db.reopen();
        assert!(holds(db.scan(..), 0..510, 1000));
    });
}

#[test]
fn opening_and_closing_with_few_descriptors_is_at_worst_an_io_error() {
    alone(|| {
        let scratch = tempfile::tempdir().unwrap();
        let lowest_free = std::os::fd::AsRawFd::as_raw_fd(&File::open("/dev/null").unwrap()) as u64;
        for spare in 0..8 {
            let path = scratch.path().join(spare.to_string());
            let write = || small().open(&path).and_then(|db| db.put("k", "v").and(db.close()));
            match with_limit(Resource::Nofile, lowest_free + spare, write) {
                Ok(()) => assert!(spare > 0),
                failed => assert_lacks_descriptor(failed),
            }
            write().unwrap();
        }
        let db = small().open(scratch.path().join("0")).unwrap();
        fill(&db, 0..100, 1000);
        without_descriptors(|| db.close()).unwrap();
    });
}

#[test]
fn the_file_size_limit_is_a_full_disk_on_which_deletes_and_compaction_go_on() {
    alone(|| {
        for (durability, limit) in DURABILITIES.into_iter().zip([MIB + 123, 2 * MIB, 3 * MIB - 1]) {
            let mut db = TestDb::with(small().durability(durability));
            with_limit(Resource::Fsize, limit, || {
                let put = |n| db.put(key(n), noise(n, 1000));
                let rows = (0..).find(|&n| put(n).is_err()).unwrap();
                let message = assert_fails!(put(rows), Error::DiskFull { .. });
                assert!(message.contains("file-size limit") && rows > limit / 4000, "{rows}");
                assert_fails!(db.put("large", noise(0, 4 << 20)), Error::DiskFull { .. });
                db.reopen();

                (0..20).for_each(|n| db.delete(key(n)).unwrap());
                db.delete_range(..key(rows - 20)).unwrap();
                db.compact().unwrap();
                fill(&db, rows..rows + 100, 1000);
                assert!(holds(db.scan(..), rows - 20..rows + 100, 1000));
            });
        }
    });
}

#[test]
fn a_limit_below_the_files_size_loses_nothing_and_leaves_no_backup() {
    alone(|| {
        let mut db = TestDb::new();
        fill(&db, 0..2000, 1000);
        db.checkpoint().unwrap();
        let rows = with_limit(Resource::Fsize, MIB / 2, || {
            assert_fails!(db.backup(db.sibling("backup")), Error::DiskFull { .. });
            let put = |n| db.put(key(n), noise(n, 1000));
            let rows = (2000..).find(|&n| put(n).is_err()).unwrap();
            assert_fails!(put(rows), Error::DiskFull { .. });
            rows
        });
        assert!(files(&db.sibling("backup")).is_empty());
        db.reopen();
        assert!(holds(db.scan(..), 0..rows, 1000));
    });
}

#[test]
fn a_tier_that_cannot_be_opened_keeps_its_blocks() {
    alone(|| {
        let scratch = tempfile::tempdir().unwrap();
        let open = |size| {
            let tier = Tier::new(scratch.path().join("tier"), size).admission(Admission::Always);
            tier.open(Backing::Direct).inspect(|cache| cache.settle())
        };
        let cache = open(MIB).unwrap();
        cache.admit(Key(1), &[1; 500]);
        cache.settle();
        drop(cache);

        for size in [MIB / 2, MIB, 2 * MIB] {
            let opened = with_limit(Resource::Fsize, MIB / 4, || open(size));
            assert_fails!(opened, nvcache::Error::NoSpace { .. });
        }
        assert_fails!(open(16 << 40), nvcache::Error::NoSpace { .. });
        assert_fails!(without_descriptors(|| open(MIB)), nvcache::Error::Io { .. });
        assert!(open(MIB).unwrap().lookup(Key(1), &mut [0; 500]));
    });
}
