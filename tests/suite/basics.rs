//! Opening, closing, handles and limits.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use tierstone::{
    Compression, Db, Durability, Error, MAX_KEY_LEN, MAX_VALUE_LEN, Options, Scan, Snapshot, Table,
    Transaction,
};
use tierstone_tests::data::key;

use crate::fixture::{MIB, TORTURE, TestDb, assert_fails, copy_files, files, fill, holds, small};

/// What another process says of the database. Root may do anything, so it runs as nobody then.
fn count_as_another_user(scratch: &Path, db: &Path, flags: &[&str]) -> String {
    let program = scratch.join("torture");
    // By another process, since a file that any of our threads has open for writing cannot be run.
    assert!(Command::new("cp").arg(TORTURE).arg(&program).status().unwrap().success());
    fs::set_permissions(scratch, Permissions::from_mode(0o755)).unwrap();
    let mut command = Command::new(&program);
    if fs::metadata(&program).unwrap().uid() == 0 {
        command.uid(65534).gid(65534);
    }
    String::from_utf8(command.arg("count").arg(db).args(flags).output().unwrap().stdout).unwrap()
}

fn eventually(what: &str, holds: impl Fn() -> bool) {
    let waited =
        (0..6000).take_while(|_| !holds()).map(|_| std::thread::sleep(Duration::from_millis(10)));
    assert!(waited.count() < 6000, "{what} never happened");
}

#[test]
fn a_second_open_is_locked_out_from_this_process_and_from_another() {
    let db = TestDb::new();
    assert_fails!(Db::open(db.path()), Error::Locked { .. });
    assert_fails!(small().read_only(true).open(db.path()), Error::Locked { .. });
    let output = Command::new(TORTURE).arg("count").arg(db.path()).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("already open"));
}

#[test]
fn a_scan_outlives_its_function_and_its_thread() {
    fn shareable<T: Clone + Send + Sync + 'static>() {}
    fn sendable<T: Send + 'static>() {}
    let _ = (shareable::<Db>, shareable::<Table>, shareable::<Snapshot>, sendable::<Transaction>);

    fn all_rows(path: &Path) -> Scan {
        let db = Db::open(path).unwrap();
        fill(&db, 0..500, 100);
        db.scan(..)
    }
    let dir = tempfile::tempdir().unwrap();
    let scan = all_rows(dir.path());
    assert!(std::thread::spawn(|| holds(scan, 0..500, 100)).join().unwrap());
    assert_eq!(Db::open(dir.path()).unwrap().verify().unwrap().rows, 500);
}

#[test]
fn after_a_close_every_other_handle_says_so() {
    let mut db = TestDb::new();
    fill(&db, 0..10, 10);
    let (other, table, snapshot) = (db.clone(), db.table("t").unwrap(), db.snapshot());
    let (mut scan, mut txn) = (db.scan(..), db.begin());
    scan.next().unwrap().unwrap();
    txn.put(&table, "k", "v").unwrap();
    db.reopen();

    assert_fails!(other.get("k"), Error::Closed);
    assert_fails!(other.checkpoint(), Error::Closed);
    assert_fails!(other.close(), Error::Closed);
    assert_fails!(table.put("k", "v"), Error::Closed);
    assert_fails!(snapshot.get(&table, "k"), Error::Closed);
    assert_fails!(scan.next().unwrap(), Error::Closed);
    assert_fails!(txn.commit(), Error::Closed);
    assert!(holds(db.scan(..), 0..10, 10));
}

#[test]
fn a_close_amid_writers_keeps_every_acknowledged_write() {
    let mut db = TestDb::with(small().durability(Durability::Checkpoint));
    let writers: Vec<_> = (0..4)
        .map(|writer| {
            let db = db.clone();
            std::thread::spawn(move || {
                (0..).take_while(|n| db.put(key(n * 4 + writer), [0; 200]).is_ok()).count()
            })
        })
        .collect();
    eventually("eviction", || db.stats().reconcile.pages > 100);
    db.reopen();
    let acknowledged: usize = writers.into_iter().map(|writer| writer.join().unwrap()).sum();
    assert_eq!(db.scan(..).count(), acknowledged);
}

#[test]
fn a_path_that_is_a_file_is_named_and_left_alone() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "notes").unwrap();
    let message = assert_fails!(Db::open(&file), Error::Io { .. });
    assert!(
        message.contains("Not a directory") && message.contains(file.path().to_str().unwrap()),
        "{message}"
    );
    assert_eq!(fs::read(&file).unwrap(), b"notes");
}

#[test]
fn a_directory_without_permission_is_named() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = scratch.path().join("theirs");
    fs::create_dir(&dir).unwrap();
    fs::set_permissions(&dir, Permissions::from_mode(0o555)).unwrap();
    let message = count_as_another_user(scratch.path(), &dir, &[]);
    assert!(message.contains("Permission denied") && message.contains("theirs"), "{message}");
}

#[test]
fn a_read_only_open_needs_no_write_permission_and_changes_no_byte() {
    let db = TestDb::with(small().durability(Durability::Sync));
    fill(&db, 0..20, 100);
    let crashed = db.sibling("crashed");
    copy_files(&db.path(), &crashed);
    let before = files(&crashed);

    let reader = small().read_only(true).open(&crashed).unwrap();
    assert!(holds(reader.scan(..), 0..20, 100));
    assert_fails!(reader.put("k", "v"), Error::ReadOnly);
    assert_fails!(reader.table("new"), Error::ReadOnly);
    assert_fails!(reader.compact(), Error::ReadOnly);
    assert_fails!(reader.begin().put(&reader, "k", "v"), Error::ReadOnly);
    reader.backup(db.sibling("copy")).unwrap();
    reader.close().unwrap();
    assert!(files(&crashed) == before);
    assert!(holds(Db::open(db.sibling("copy")).unwrap().scan(..), 0..20, 100));

    before.keys().for_each(|name| {
        fs::set_permissions(crashed.join(name), Permissions::from_mode(0o444)).unwrap()
    });
    fs::set_permissions(&crashed, Permissions::from_mode(0o555)).unwrap();
    assert_eq!(count_as_another_user(&db.sibling(""), &crashed, &["--read-only"]), "20 rows\n");
    fs::set_permissions(&crashed, Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn a_mistyped_path_creates_nothing_unless_asked() {
    let scratch = tempfile::tempdir().unwrap();
    for options in [small().create(false), small().read_only(true)] {
        assert_fails!(options.open(scratch.path().join("typo")), Error::NotFound { .. });
        assert_fails!(options.open(scratch.path()), Error::NotFound { .. });
    }
    assert!(files(scratch.path()).is_empty());
}

#[test]
fn keys_and_values_past_the_limits_are_refused_by_size() {
    let db = TestDb::new();
    let longest = vec![7; MAX_KEY_LEN];
    db.put(&longest, "v").unwrap();
    let message = assert_fails!(db.put(vec![7; MAX_KEY_LEN + 1], "v"), Error::KeyTooLarge { .. });
    assert!(message.contains("16385") && message.contains("16384"), "{message}");
    assert_fails!(db.put("k", vec![0; MAX_VALUE_LEN + 1]), Error::ValueTooLarge { .. });
    assert_fails!(db.modify("k", usize::MAX, "v"), Error::ValueTooLarge { .. });
    assert_eq!(db.scan(..).map(|row| row.unwrap().0).collect::<Vec<_>>(), [longest]);
}

#[test]
fn a_tree_of_nothing_but_the_longest_keys_splits_and_shrinks() {
    let mut db = TestDb::new();
    let long = |n| [vec![b'x'; MAX_KEY_LEN - 15], key(n).into()].concat();
    (0..300).for_each(|n| db.put(long(n * 7 % 300), [1; 16 << 10]).unwrap());
    db.reopen();
    assert!(db.scan(..).rev().map(|row| row.unwrap().0).eq((0..300).rev().map(long)));
    (1..300).for_each(|n| db.delete(long(n)).unwrap());
    assert_eq!(db.verify().unwrap().rows, 1);
}

#[test]
fn a_setting_out_of_range_is_named() {
    let scratch = tempfile::tempdir().unwrap();
    for (options, name) in [
        (Options::new().cache_size(MIB - 1), "cache_size"),
        (Options::new().page_size(100), "page_size"),
        (Options::new().sync_interval(Duration::ZERO), "sync_interval"),
        (Options::new().max_transaction_size(u64::MAX), "max_transaction_size"),
        (Options::new().compression(Compression::Zstd(23)), "zstd level"),
    ] {
        assert!(
            assert_fails!(options.open(scratch.path()), Error::InvalidInput { .. }).contains(name)
        );
    }
    assert!(files(scratch.path()).is_empty());
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_system_that_refuses_direct_io_says_so() {
    use tierstone_blockmgr::Error;
    use tierstone_blockmgr::fs::{Access, Dir, OsFileSystem};
    let procfs = Dir::new(std::sync::Arc::new(OsFileSystem), Path::new("/proc/self")).unwrap();
    assert_fails!(procfs.open("status", Access::Read, true), Error::DirectIoUnsupported { .. });
}

#[test]
fn checkpoints_come_by_time_and_by_log_size_and_syncs_by_time() {
    let by_time = TestDb::with(small().checkpoint_interval(Duration::from_millis(20)));
    let by_size =
        TestDb::with(small().checkpoint_interval(Duration::ZERO).checkpoint_log_size(50_000));
    for db in [&by_time, &by_size] {
        fill(db, 0..100, 1000);
        eventually("a checkpoint", || db.stats().checkpoint.count > 0);
    }
    let db = TestDb::with(small().checkpoint_interval(Duration::ZERO));
    db.put("k", "v").unwrap();
    eventually("a sync", || db.stats().log.syncs > 0);
}

#[test]
fn concurrent_sync_commits_share_syncs() {
    let db = TestDb::with(small().durability(Durability::Sync));
    eventually("a shared sync", || {
        std::thread::scope(|scope| {
            for thread in 0..16 {
                let db = &db;
                scope.spawn(move || fill(db, thread * 50..(thread + 1) * 50, 10));
            }
        });
        (1..db.stats().log.commits).contains(&db.stats().log.syncs)
    });
    assert!(holds(db.scan(..), 0..800, 10));
}

#[test]
fn the_closure_of_get_with_may_use_the_database_and_may_panic() {
    let db = TestDb::new();
    db.put("k", "v").unwrap();
    db.get_with("k", |value| {
        fill(&db, 0..5000, 1000);
        db.put("k", "w").and_then(|()| db.checkpoint()).unwrap();
        assert_eq!(value, b"v");
    })
    .unwrap();

    let table = db.table("t").unwrap();
    let panics: [&dyn Fn(); 3] = [
        &|| drop(db.get_with("k", |_| panic!("in get_with"))),
        &|| drop(db.transact(|txn| txn.put(&db, "k", "x").map(|()| panic!("in transact")))),
        &|| {
            drop(table.bulk_load(
                (0..9000).map(|n| if n < 8000 { (key(n), [0; 100]) } else { panic!("in a load") }),
            ))
        },
    ];
    for call in panics {
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).is_err());
    }
    table.put("only", "row").unwrap();
    assert_eq!((db.get("k").unwrap().unwrap(), table.scan(..).count()), ("w".into(), 1));
}

#[test]
fn statistics_cover_each_part_of_the_engine() {
    let mut db = TestDb::new();
    fill(&db, 0..5000, 1000);
    db.checkpoint().unwrap();
    let written = db.stats();
    assert_eq!(written.log.commits, 5000);
    assert!(
        written.reconcile.splits > 500
            && written.io.bytes_written > 5_000_000
            && written.checkpoint.count > 0
    );
    let space = written.space;
    assert!((5_000_000..6_500_000).contains(&space.used_bytes));
    assert_eq!(space.used_bytes + space.held_bytes + space.free_bytes, space.file_bytes);

    db.reopen();
    let _snapshot = db.snapshot();
    (0..5000).for_each(|n| drop(db.get(key(n)).unwrap()));
    let read = db.stats();
    assert!(
        read.cache.hits > 4000 && read.cache.misses > 500 && read.cache.evictions > 0,
        "{read:?}"
    );
    assert!(read.cache.used_bytes <= read.cache.size_bytes * 2 + MIB && read.tier.lookups == 0);
    assert!(read.transactions.open_snapshots == 1 && read.transactions.oldest_snapshot_micros > 0);
}

#[test]
fn a_long_scan_leaves_the_hot_pages_in_the_cache() {
    let mut db = TestDb::with(small().cache_size(4 * MIB));
    fill(&db, 0..30_000, 1000);
    db.reopen();
    let read_hot_rows = || (0..1000).for_each(|n| drop(db.get(key(n)).unwrap()));
    read_hot_rows();
    assert_eq!(db.scan(..).count(), 30_000);
    let misses = db.stats().cache.misses;
    read_hot_rows();
    assert_eq!(db.stats().cache.misses, misses);
}

#[test]
fn settings_read_back_from_their_names() {
    use tierstone::{Compression, Durability};
    for (name, compression) in
        [("none", Compression::None), ("lz4", Compression::Lz4), ("zstd:-5", Compression::Zstd(-5))]
    {
        assert_eq!((name.parse().ok(), &compression.to_string()[..]), (Some(compression), name));
    }
    assert_eq!("zstd".parse().ok(), Some(Compression::Zstd(3)));
    assert_eq!("checkpoint".parse().ok(), Some(Durability::Checkpoint));
    assert!(
        assert_fails!("zstd:23".parse::<Compression>(), Error::InvalidInput { .. }).contains("22")
    );
    assert!(
        assert_fails!("Sync ".parse::<Durability>(), Error::InvalidInput { .. }).contains("sync")
    );
}

#[test]
fn the_default_tables_calls_are_paths_and_an_error_converts_to_an_io_error() {
    let db = TestDb::new();
    let run = || -> std::io::Result<()> {
        tierstone::Db::put(&db, "k", "v")?;
        assert_eq!(tierstone::Db::get(&db, "k")?.unwrap(), "v");
        assert_eq!(tierstone::Db::scan(&db, ..).count(), 1);
        db.open_table("absent")?;
        Ok(())
    };
    let error = run().unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::NotFound);
    assert!(matches!(error.downcast(), Ok(Error::NoSuchTable { .. })));
}

#[test]
fn a_batch_spans_tables_never_conflicts_and_is_counted() {
    let db = TestDb::new();
    let (other, mut batch) = (db.table("other").unwrap(), db.batch());
    batch.put(&db, "a", "early").and_then(|()| batch.delete_range(&db, ..)).unwrap();
    batch.put(&db, "b", "batch").and_then(|()| batch.put(&other, "k", "batch")).unwrap();
    db.put("b", "put").and_then(|()| db.put("c", "put")).unwrap();
    assert_eq!(other.get("k").unwrap(), None);
    batch.commit().unwrap();
    assert_eq!(db.scan(..).map(Result::unwrap).collect::<Vec<_>>(), [("b".into(), "batch".into())]);
    assert_eq!(other.get("k").unwrap().unwrap(), "batch");
    let calls = db.stats().operations;
    assert_eq!(
        [calls.gets, calls.scans, calls.puts, calls.deletes, calls.commits],
        [2, 1, 4, 1, 3]
    );
}

#[test]
fn the_metrics_have_every_figure_of_the_statistics() {
    let db = TestDb::new();
    db.put("k", "v").and_then(|()| db.checkpoint()).unwrap();
    let (metrics, stats) = (db.metrics(), serde_json::to_value(db.stats()).unwrap());
    for (group, figures) in stats.as_object().unwrap() {
        for (name, _) in figures.as_object().unwrap().iter().filter(|(_, value)| value.is_u64()) {
            let name = format!("tierstone_{group}_{name}")
                .replace("micros", "seconds")
                .replace("_count", "");
            assert!(
                [" ", "_total "].iter().any(|end| metrics.contains(&format!("\n{name}{end}"))),
                "{name}"
            );
        }
    }
    assert!(metrics.contains(
        "# TYPE tierstone_operations_puts_total counter\ntierstone_operations_puts_total 1\n"
    ));
    assert!(metrics.contains("# TYPE tierstone_checkpoint_last_seconds gauge\n"));
}
