//! Directories that are renamed, and files that are removed or replaced, under an open database.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tierstone::{Db, Durability, Error};
use tierstone_blockmgr::fs::{Access, Dir, OsFileSystem};
use tierstone_tests::sim::{Call, Sim};

use crate::fixture::{DATA_FILE, DIR, assert_fails, copy_files, files, fill, holds, small};

/// A `Sync` database of 100 rows, and its path.
fn open_in(scratch: &TempDir) -> (Db, PathBuf) {
    let path = scratch.path().join("db");
    let db = small().durability(Durability::Sync).open(&path).unwrap();
    fill(&db, 0..100, 1000);
    (db, path)
}

fn assert_holds(path: &Path, rows: u64) {
    let db = small().create(false).open(path).unwrap();
    assert!(holds(db.scan(..), 0..rows, 1000));
    db.verify().unwrap();
}

/// Checks what a kill would leave.
fn assert_recovers(path: &Path, rows: u64) {
    let copy = tempfile::tempdir().unwrap();
    copy_files(path, copy.path());
    assert_holds(copy.path(), rows);
}

/// With `replace` it leaves empty files, as a program that rotates logs would.
fn remove_log(path: &Path, replace: bool) {
    for name in files(path).into_keys().filter(|name| name.ends_with(".log")) {
        fs::remove_file(path.join(&name)).unwrap();
        if replace {
            fs::write(path.join(name), "").unwrap();
        }
    }
}

#[test]
fn a_database_follows_its_directory_when_that_is_renamed() {
    let scratch = tempfile::tempdir().unwrap();
    let ((db, path), moved) = (open_in(&scratch), scratch.path().join("moved"));
    fs::rename(&path, &moved).and_then(|()| fs::create_dir(&path)).unwrap();
    fill(&db, 100..300, 1000);
    assert_recovers(&moved, 300);
    assert_fails!(Db::open(&moved), Error::Locked { .. });

    db.compact().and_then(|()| db.verify()).and_then(|_| db.close()).unwrap();
    assert!(files(&path).is_empty());
    assert_holds(&moved, 300);
}

#[test]
fn closing_a_database_spares_the_one_that_has_taken_its_path() {
    let scratch = tempfile::tempdir().unwrap();
    let (old, path) = open_in(&scratch);
    let [backup, moved] = ["backup", "moved"].map(|name| scratch.path().join(name));
    old.backup(&backup).unwrap();
    fs::rename(&path, &moved).and_then(|()| fs::rename(&backup, &path)).unwrap();
    let new = small().durability(Durability::Sync).open(&path).unwrap();
    fill(&new, 100..150, 1000);

    let before = files(&path);
    old.close().unwrap();
    assert!(files(&path) == before);
    assert_recovers(&path, 150);
    assert_holds(&moved, 100);
}

#[test]
fn a_link_that_is_pointed_elsewhere_does_not_take_the_database_along() {
    let scratch = tempfile::tempdir().unwrap();
    let [first, second, link] = ["first", "second", "link"].map(|name| scratch.path().join(name));
    fs::create_dir(&first).and_then(|()| fs::create_dir(&second)).unwrap();
    std::os::unix::fs::symlink(&first, &link).unwrap();
    let db = small().open(&link).unwrap();
    fs::remove_file(&link).and_then(|()| std::os::unix::fs::symlink(&second, &link)).unwrap();
    fill(&db, 0..300, 1000);
    db.close().unwrap();
    assert!(files(&second).is_empty());
    assert_holds(&first, 300);
}

#[test]
fn a_lost_data_file_is_reported_and_a_backup_still_saves_every_row() {
    let losses: [fn(&Path); 4] = [
        |dir| fs::remove_file(dir.join(DATA_FILE)).unwrap(),
        |dir| fs::rename(dir.join(DATA_FILE), dir.with_file_name("aside")).unwrap(),
        |dir| {
            fs::copy(dir.join(DATA_FILE), dir.join("copy")).unwrap();
            fs::rename(dir.join("copy"), dir.join(DATA_FILE)).unwrap();
        },
        |dir| fs::remove_dir_all(dir).unwrap(),
    ];
    let calls: [fn(&Db) -> tierstone::Result<()>; 4] =
        [Db::checkpoint, |db| db.verify().map(drop), Db::compact, Db::close];
    for (lose, (i, call)) in losses.into_iter().flat_map(|l| [l; 4]).zip((0..4).zip(calls).cycle())
    {
        let scratch = tempfile::tempdir().unwrap();
        let (db, path) = open_in(&scratch);
        db.checkpoint().unwrap();
        fill(&db, 100..110, 1000);
        lose(&path);
        let message = assert_fails!(call(&db), Error::FileLost { .. } | Error::Halted { .. });
        assert!(message.contains("data.tierstone was removed or replaced"), "{message}");
        if i < 3 {
            assert_fails!(db.put("k", "v"), Error::Halted { .. });
            assert_fails!(db.verify(), Error::FileLost { .. });
            assert!(holds(db.scan(..), 0..110, 1000));
            db.backup(scratch.path().join("saved")).unwrap();
            assert_fails!(db.close(), Error::Halted { .. });
            assert_holds(&scratch.path().join("saved"), 110);
        }
    }
}

#[test]
fn a_data_file_that_is_moved_back_has_lost_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let ((db, path), aside) = (open_in(&scratch), scratch.path().join("aside"));
    fs::rename(path.join(DATA_FILE), &aside).unwrap();
    fill(&db, 100..300, 1000);
    assert_fails!(db.close(), Error::FileLost { .. });
    fs::rename(&aside, path.join(DATA_FILE)).unwrap();
    assert_holds(&path, 300);
}

#[test]
fn a_read_only_database_reports_its_lost_file_too() {
    let scratch = tempfile::tempdir().unwrap();
    let (_, path) = open_in(&scratch);
    let db = small().read_only(true).open(&path).unwrap();
    fs::remove_file(path.join(DATA_FILE)).unwrap();
    assert_fails!(db.verify(), Error::FileLost { .. });
    assert_fails!(db.close(), Error::FileLost { .. });
}

#[test]
fn a_data_file_that_is_emptied_or_copied_over_fails_the_next_checkpoint() {
    for empty in [true, false] {
        let scratch = tempfile::tempdir().unwrap();
        let (db, path) = open_in(&scratch);
        let older = fs::read(path.join(DATA_FILE)).unwrap();
        db.checkpoint().unwrap();
        fs::write(path.join(DATA_FILE), if empty { &[] } else { &older[..] }).unwrap();
        assert_fails!(db.checkpoint(), Error::Corrupt { .. });
        assert_fails!(db.put("k", "v"), Error::Halted { .. });
    }
}

#[test]
fn a_lost_log_is_reported_once_by_the_checkpoint_that_makes_up_for_it() {
    for (rows, replace) in [(100, false), (200, false), (100, true)] {
        let scratch = tempfile::tempdir().unwrap();
        let (db, path) = open_in(&scratch);
        db.checkpoint().unwrap();
        remove_log(&path, replace);
        fill(&db, 100..rows, 1000);
        assert!(assert_fails!(db.checkpoint(), Error::FileLost { .. }).contains(".log"));
        fill(&db, rows..rows + 10, 1000);
        assert_recovers(&path, rows + 10);
        db.close().unwrap();
    }
}

#[test]
fn a_log_that_is_emptied_in_place_is_lost_too_and_raises_no_signal() {
    for (rows, close) in [(100, false), (110, false), (110, true)] {
        let scratch = tempfile::tempdir().unwrap();
        let (db, path) = open_in(&scratch);
        db.checkpoint().unwrap();
        fill(&db, 100..rows, 1000);
        for name in files(&path).into_keys().filter(|name| name.ends_with(".log")) {
            fs::write(path.join(name), "").unwrap();
        }
        let result = if close { db.close() } else { db.checkpoint() };
        assert!(assert_fails!(result, Error::FileLost { .. }).contains(".log"));
        assert_recovers(&path, rows);
        if !close {
            fill(&db, rows..rows + 10, 1000);
            assert_recovers(&path, rows + 10);
        }
    }
}

/// Two directories with links to one file are like one directory seen from two hosts.
#[test]
fn the_data_files_lock_keeps_out_whoever_cannot_see_the_directorys() {
    let scratch = tempfile::tempdir().unwrap();
    let ((db, path), other) = (open_in(&scratch), scratch.path().join("other"));
    fs::create_dir(&other).unwrap();
    fs::hard_link(path.join(DATA_FILE), other.join(DATA_FILE)).unwrap();
    // Closing another descriptor of the file must not release the lock.
    drop(fs::File::open(path.join(DATA_FILE)));
    assert_fails!(small().open(&other), Error::Locked { .. });
    assert_fails!(small().read_only(true).open(&other), Error::Locked { .. });
    db.close().unwrap();

    let reader = small().read_only(true).open(&other).unwrap();
    assert_fails!(small().open(&path), Error::Locked { .. });
    drop(reader);
    assert_holds(&path, 100);
}

#[cfg(target_os = "linux")]
#[test]
fn the_data_files_lock_covers_one_byte() {
    use std::os::unix::fs::MetadataExt;
    let scratch = tempfile::tempdir().unwrap();
    let (_db, path) = open_in(&scratch);
    let inode = format!(":{} ", fs::metadata(path.join(DATA_FILE)).unwrap().ino());
    let entries = fs::read_dir("/proc/self/fdinfo").unwrap().flatten();
    let infos: String = entries.flat_map(|entry| fs::read_to_string(entry.path())).collect();
    let lock = infos.lines().find(|line| line.contains("OFDLCK") && line.contains(&inode)).unwrap();
    assert!(lock.ends_with(&format!(" {0} {0}", 1u64 << 62)), "{lock}");
}

#[test]
fn a_database_that_another_host_is_creating_is_left_to_it() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = Dir::new(std::sync::Arc::new(OsFileSystem), scratch.path()).unwrap();
    let theirs = dir.open_locked("new.tierstone", Access::Create(None), false).unwrap();
    assert_fails!(small().open(scratch.path()), Error::Locked { .. });
    assert!(dir.holds("new.tierstone", &theirs).unwrap());
    drop(theirs);
    small().open(scratch.path()).unwrap().verify().unwrap();
}

#[test]
fn a_new_file_that_another_host_renames_after_the_listing_gives_locked() {
    let sim = Sim::new(0);
    sim.process().create_dir(DIR.as_ref()).unwrap();
    sim.tamper(DIR, "new.tierstone", Some(Vec::new()));
    let open = || drop(assert_fails!(sim.options(small()).open(DIR), Error::Locked { .. }));
    // By then the directory has been created, opened, searched, locked and listed.
    sim.pause((Call::Other, 5), open, || sim.tamper(DIR, "new.tierstone", None));
}

/// Release 1 takes that lock and no other.
#[test]
fn the_lock_on_the_directory_is_still_taken_and_respected() {
    let scratch = tempfile::tempdir().unwrap();
    let (db, path) = open_in(&scratch);
    let dir = fs::File::open(&path).unwrap();
    assert!(matches!(dir.try_lock(), Err(fs::TryLockError::WouldBlock)));
    db.close().unwrap();
    dir.try_lock().unwrap();
    assert_fails!(Db::open(&path), Error::Locked { .. });
}

#[test]
fn a_fresh_volume_is_empty_enough_for_a_backup_or_a_salvage() {
    let scratch = tempfile::tempdir().unwrap();
    let (db, path) = open_in(&scratch);
    let [backup, salvage] = ["backup", "salvage"].map(|name| scratch.path().join(name));
    [&backup, &salvage].iter().for_each(|to| fs::create_dir_all(to.join("lost+found")).unwrap());
    db.backup(&backup).unwrap();
    assert_fails!(db.backup(&backup), Error::NotEmpty { .. });
    db.close().unwrap();
    small().salvage(&path, &salvage).unwrap();
    [&backup, &salvage].iter().for_each(|copy| assert_holds(copy, 100));
}
