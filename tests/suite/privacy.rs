//! Who may read a database's files, and what stays in them after a delete.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use tierstone::{Compression, Db, Durability, Error};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::{Call, Fault, Sim};

use crate::fixture::{
    DATA_FILE, TestDb, assert_fails, files, fill, find, open, small, while_running,
};

const SECRET: &[u8] = b"a secret!";

/// The mode, user and group of each file.
fn permissions(dir: &Path) -> Vec<(u32, u32, u32)> {
    let files = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap());
    files.map(|file| (file.mode() & 0o7777, file.uid(), file.gid())).collect()
}

#[test]
fn the_log_backups_and_salvages_take_the_data_files_mode_and_owner() {
    for mode in [0o600, 0o640, 0o666] {
        let mut db = TestDb::new();
        let file = db.path().join(DATA_FILE);
        fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
        // Only root can give a file away. For others the test is of the mode alone.
        let _ = chown(&file, Some(12_345), Some(23_456));
        let owner = fs::metadata(&file).unwrap();
        let expected = (mode, owner.uid(), owner.gid());

        db.checkpoint().unwrap();
        assert_eq!(permissions(&db.path()), [expected; 2]);
        fill(&db, 0..100, 1000);
        assert_eq!(permissions(&db.path()), [expected; 3]);
        db.backup(db.sibling("backup")).unwrap();
        assert_eq!(permissions(&db.sibling("backup")), [expected]);
        let salvaged = db.sibling("salvaged");
        db.reopen_after(|path| drop(small().salvage(path, &salvaged).unwrap()));
        assert_eq!(permissions(&salvaged), [expected]);
        assert_eq!(permissions(&db.path()), [expected; 2]);
    }
}

#[test]
fn a_data_file_that_nobody_may_write_has_a_backup_like_it() {
    let scratch = tempfile::tempdir().unwrap();
    let [path, backup] = ["db", "backup"].map(|name| scratch.path().join(name));
    Db::open(&path).unwrap().put("k", "v").unwrap();
    fs::set_permissions(path.join(DATA_FILE), fs::Permissions::from_mode(0o400)).unwrap();
    small().read_only(true).open(&path).unwrap().backup(&backup).unwrap();
    assert_eq!(permissions(&backup), permissions(&path));
    assert_eq!(small().read_only(true).open(&backup).unwrap().get("k").unwrap().unwrap(), "v");
}

fn secret(n: u64) -> Vec<u8> {
    SECRET.repeat(if n.is_multiple_of(500) { 3000 } else { 10 })
}

fn has_secret(db: &TestDb) -> bool {
    files(&db.path()).values().any(|bytes| find(bytes, SECRET).is_some())
}

/// One row in ten, among several times what the cache holds.
fn write_secrets(db: &Db) {
    for n in 0..20_000u64 {
        db.put(key(n), if n.is_multiple_of(10) { secret(n) } else { noise(n, 200) }).unwrap();
    }
    db.table("dropped").unwrap().put("k", secret(0)).unwrap();
    db.checkpoint().unwrap();
}

/// In every way that a value can go, and in no order.
fn remove_secrets(db: &Db) {
    db.drop_table("dropped").unwrap();
    for n in (0..2000).map(|i| i * 779 % 2000 * 10) {
        match n / 10 % 20 {
            0 => db.delete_range(key(n)..key(n + 1)).unwrap(),
            1..10 => db.delete(key(n)).unwrap(),
            _ => db.put(key(n), secret(1)).and_then(|()| db.put(key(n), "public")).unwrap(),
        }
    }
}

#[test]
fn no_deleted_or_overwritten_value_outlasts_a_compaction() {
    for durability in [Durability::Buffered, Durability::Checkpoint] {
        let db = TestDb::with(small().compression(Compression::None).durability(durability));
        write_secrets(&db);
        remove_secrets(&db);
        db.checkpoint().unwrap();
        assert!(has_secret(&db));
        db.compact().unwrap();
        assert!(!has_secret(&db));
        assert_eq!(db.verify().unwrap().rows, 19_000);
    }
}

#[test]
fn one_deleted_value_is_gone_after_a_compaction_that_has_nothing_to_move() {
    let db = TestDb::with(small().compression(Compression::None));
    fill(&db, 0..20_000, 200);
    for n in [3, 10_000, 19_999] {
        db.put(key(n), secret(1)).and_then(|()| db.compact()).unwrap();
        assert!(has_secret(&db));
        db.delete(key(n)).and_then(|()| db.compact()).unwrap();
        assert!(!has_secret(&db));
    }
}

#[test]
fn a_compaction_spares_what_a_snapshot_needs_and_what_others_write_meanwhile() {
    let db = TestDb::with(small().compression(Compression::None));
    write_secrets(&db);
    let snapshot = db.snapshot();
    remove_secrets(&db);
    let write = |n: u64| {
        db.put(key(n * 7919 % 2000 * 10 + 1), noise(n, 200)).unwrap();
        if n % 200 == 199 {
            db.verify().unwrap();
        }
    };
    while_running(write, || db.compact().unwrap());
    let sees_secret = |n| snapshot.get(&db, key(n)).unwrap().unwrap() == secret(n);
    assert!((0..20_000).step_by(10).all(sees_secret));

    drop(snapshot);
    while_running(write, || db.compact().unwrap());
    // The writer's `verify` is a reader too, but of a checkpoint that has no secret.
    assert!(!has_secret(&db));
}

/// A simulated database whose free space holds deleted rows.
fn with_deleted_rows() -> (Sim, Db) {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Sync);
    fill(&db, 0..200, 1000);
    db.checkpoint().and_then(|()| db.delete_range(key(20)..)).unwrap();
    (sim, db)
}

/// The database after a compaction in which one call was to fail, unless there were too few calls.
fn after_failing_compaction(call: Call, skip: u64) -> Option<Db> {
    let (sim, db) = with_deleted_rows();
    sim.inject(Fault::Error, Some(call), skip);
    let _ = db.compact();
    sim.disarm();
    (sim.faults() > 0).then_some(db)
}

#[test]
fn any_sync_that_fails_in_a_compaction_halts_writes() {
    let failed = (0..).map_while(|skip| after_failing_compaction(Call::Sync, skip));
    let check = |db: &Db| {
        // A put alone proves little: it also fails if it has to grow the data file.
        assert_fails!(db.sync(), Error::Halted { .. });
        assert_fails!(db.put("k", "v"), Error::Halted { .. });
    };
    assert!(failed.inspect(check).count() > 5);
}

#[test]
fn a_checkpoint_does_not_wait_for_free_space_to_be_zeroed() {
    let writes = (0..).map_while(|skip| after_failing_compaction(Call::Write, skip)).count();
    let (sim, db) = with_deleted_rows();
    let (other, (done, result)) = (db.clone(), mpsc::channel());
    let meanwhile = || {
        thread::spawn(move || done.send(other.put("k", "v").and_then(|()| other.verify())));
        result.recv_timeout(Duration::from_secs(20))
    };
    // A compaction's last write is one of zeros.
    let verified = sim.pause((Call::Write, writes as u64 - 1), || db.compact().unwrap(), meanwhile);
    assert_eq!(verified.expect("the checkpoint has waited").unwrap().rows, 21);

    sim.lose_power();
    assert_eq!(open(&sim, Durability::Sync).verify().unwrap().rows, 21);
}
