//! Reading a database beside its writer.

#![cfg(target_os = "linux")]

use std::fs;
use std::ops::Range;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::time::Duration;

use tierstone::{Db, Durability, EncryptionKey, Error, Tier};
use tierstone_blockmgr::fs::Access;
use tierstone_tests::attached::kill_test;
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::{Call, Sim};

use crate::fixture::{
    DATA_FILE, DIR, MIB, TORTURE, TestDb, assert_fails, files, fill, find, holds, open, small,
};

fn attach(sim: &Sim) -> Db {
    sim.options(small()).attach(DIR).unwrap()
}

/// Replaces every block, and then fills or zeroes all the space that is free.
fn churn(db: &Db, rows: Range<u64>, len: usize) {
    for _ in 0..2 {
        fill(db, rows.clone(), len);
        db.compact().unwrap();
    }
}

fn log_of(sim: &Sim) -> (String, Vec<u8>) {
    sim.files(DIR).into_iter().rfind(|(name, _)| name.ends_with(".log")).unwrap()
}

#[test]
fn under_kills_of_either_side_a_reader_sees_no_wrong_value_and_no_false_damage() {
    let tally = kill_test(TORTURE.as_ref(), 1, 24);
    assert!(
        tally.writers_killed >= 12 && tally.readers_killed >= 12 && tally.views > 0,
        "{tally:?}"
    );
}

#[test]
fn a_view_has_every_acknowledged_commit_and_stays_as_it_is_when_it_is_refreshed() {
    let db = TestDb::with(small().encryption_key(EncryptionKey::new([7; 32])));
    fill(&db, 0..500, 300);
    db.checkpoint().unwrap();
    fill(&db, 500..1000, 300);
    assert_fails!(small().attach(db.path()), Error::KeyRequired { .. });
    let view = db.options.attach(db.path()).unwrap();
    fill(&db.table("later").unwrap(), 0..10, 300);
    churn(&db, 0..1200, 200);

    let newer = view.refresh().unwrap();
    assert!(holds(view.scan(..), 0..1000, 300) && view.tables().unwrap() == ["default"]);
    assert_eq!(view.verify().unwrap().rows, 500);
    view.backup(db.sibling("copy")).unwrap();
    assert!(holds(db.options.open(db.sibling("copy")).unwrap().scan(..), 0..1000, 300));
    assert_fails!(view.put("k", "v"), Error::ReadOnly);
    view.close().unwrap();
    assert_fails!(view.refresh(), Error::Closed);
    assert_fails!(db.refresh(), Error::InvalidInput { .. });

    churn(&db, 0..1200, 100);
    assert!(holds(newer.scan(..), 0..1200, 200));
    assert!(holds(newer.open_table("later").unwrap().scan(..), 0..10, 300));
    assert!(holds(newer.refresh().unwrap().scan(..), 0..1200, 100));
}

#[test]
fn without_a_log_a_view_has_the_last_checkpoint() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Checkpoint);
    fill(&db, 0..100, 100);
    db.checkpoint().unwrap();
    fill(&db, 100..200, 100);
    assert!(holds(attach(&sim).scan(..), 0..100, 100));
}

#[test]
fn the_writer_keeps_and_reports_a_readers_blocks_only_while_it_lives() {
    let db = TestDb::new();
    fill(&db, 0..2000, 1000);
    db.checkpoint().unwrap();
    let view = small().attach(db.path()).unwrap();
    assert_eq!(db.stats().space.attached_bytes, 0);
    let mut held = Vec::new();
    for len in [900, 800, 700] {
        churn(&db, 0..2000, len);
        held.push(db.stats().space.attached_bytes);
    }
    let space = db.stats().space;
    assert!(held.iter().all(|held| (2_000_000..2_400_000).contains(held)), "{held:?}");
    assert!(space.attached_bytes <= space.held_bytes);
    assert_eq!(space.used_bytes + space.held_bytes + space.free_bytes, space.file_bytes);
    assert!(holds(view.scan(..), 0..2000, 1000));

    // With no commit and no checkpoint to prompt it.
    drop(view);
    let is_released = |_| {
        std::thread::sleep(Duration::from_millis(10));
        db.stats().space.attached_bytes == 0
    };
    assert!((0..6000).any(is_released));
    db.compact().unwrap();
    assert!(db.stats().space.file_bytes < space.file_bytes - MIB);
}

#[test]
fn an_idle_database_moves_nothing_that_a_view_of_its_last_checkpoint_holds() {
    let db = TestDb::with(small());
    fill(&db, 0..20_000, 1000);
    db.checkpoint().unwrap();
    db.delete_range(..key(15_000)).and_then(|()| db.checkpoint()).unwrap();
    let (view, before) = (db.options.attach(db.path()).unwrap(), db.stats());
    tierstone::testing::shrink_as_if_idle(&db).unwrap();
    assert!(db.stats().io.bytes_written < before.io.bytes_written + MIB / 8);
    drop(view);
    tierstone::testing::shrink_as_if_idle(&db).unwrap();
    assert!(db.stats().space.file_bytes < before.space.file_bytes / 2);
}

#[test]
fn a_view_does_not_open_a_segment_that_its_writer_has_only_just_created() {
    let db = TestDb::with(small());
    fill(&db, 0..10, 10);
    let name = files(&db.path()).into_keys().find(|name| name.ends_with(".log")).unwrap();
    // No user can open a socket as a file.
    let elsewhere = tempfile::tempdir().unwrap();
    let socket = elsewhere.path().join("socket");
    UnixListener::bind(&socket).unwrap();
    symlink(socket, db.path().join(name.replace("1.log", "2.log"))).unwrap();
    assert!(holds(db.options.attach(db.path()).unwrap().scan(..), 0..10, 10));
}

#[test]
fn a_view_outlasts_the_writers_closing_and_reopening_and_costs_no_more_each_time() {
    for direct in [false, true] {
        let sim = Sim::new(0);
        let reopen = || sim.options(small().direct_io(direct)).open(DIR).unwrap();
        let db = reopen();
        fill(&db, 0..300, 1000);
        db.checkpoint().unwrap();
        let (view, mut sizes) = (attach(&sim), Vec::new());
        db.close().unwrap();
        for round in 0..8 {
            let db = reopen();
            churn(&db, 0..300, 500 + round);
            assert!(db.stats().space.attached_bytes >= 300_000);
            sizes.push(db.stats().space.file_bytes);
            db.verify().and_then(|_| db.close()).unwrap();
        }
        assert!(sizes[7] < sizes[1] + sizes[1] / 4, "{sizes:?}");
        assert!(holds(view.scan(..), 0..300, 1000));
        view.verify().unwrap();

        let db = reopen();
        drop(view);
        db.verify().unwrap();
        assert_eq!(db.stats().space.attached_bytes, 0);
    }
}

#[test]
fn a_writer_that_always_reopens_beside_old_views_reuses_the_space_that_they_do_not_need() {
    let (sim, mut views) = (Sim::new(0), Vec::new());
    for len in 1000..1020 {
        let db = open(&sim, Durability::Buffered);
        fill(&db, 0..300, len);
        db.checkpoint().unwrap();
        views.push((attach(&sim), len));
        if views.len() > 3 {
            let (view, len) = views.remove(0);
            assert!(holds(view.scan(..), 0..300, len));
            view.verify().unwrap();
        }
        // One copy for each view, one for the checkpoint that it opened, and the reserve.
        assert!(db.stats().space.file_bytes < 4 * MIB, "{:?}", db.stats().space);
    }
}

#[test]
fn a_reader_whose_needs_cannot_be_told_has_all_the_free_space_kept_for_it() {
    let sim = Sim::new(0);
    fill(&open(&sim, Durability::Buffered), 0..300, 1000);
    let free = sim.options(small().read_only(true)).open(DIR).unwrap().stats().space.free_bytes;
    let dir = sim.process().open_dir(DIR.as_ref()).unwrap();
    let reader = dir.open(DATA_FILE, Access::Read, false).unwrap();
    reader.mark(0).unwrap();
    let db = open(&sim, Durability::Buffered);
    assert!(free > 0 && db.stats().space.attached_bytes >= free);
    drop(reader);
    db.verify().unwrap();
    assert_eq!(db.stats().space.attached_bytes, 0);
}

#[test]
fn a_view_keeps_its_free_list_when_a_reopened_writer_finds_its_checkpoint_under_a_later_header() {
    let sim = Sim::new(0);
    let reopen = || open(&sim, Durability::Checkpoint);
    for len in [1000, 900] {
        fill(&reopen(), 0..300, len);
    }
    let view = attach(&sim);
    // Without a log or a commit, this only writes the header again.
    reopen().close().unwrap();
    churn(&reopen(), 0..300, 500);
    assert_eq!(view.verify().unwrap().rows, 300);
}

/// Holds up each of an attach's calls in turn, while the writer does `meanwhile`.
fn at_each_call(meanwhile: impl Fn(Db, &Sim) -> Db, check: impl Fn(&Db)) {
    let prepare = || {
        let sim = Sim::new(0);
        let db = open(&sim, Durability::Sync);
        fill(&db, 0..40, 1000);
        db.checkpoint().unwrap();
        fill(&db, 40..120, 1000);
        (sim, db)
    };
    for call in [Call::Read, Call::Other] {
        let (sim, _db) = prepare();
        let before = sim.calls(call);
        let _view = attach(&sim);
        for skip in 0..sim.calls(call) - before {
            let ((sim, db), mut view) = (prepare(), None);
            let db = sim.pause((call, skip), || view = Some(attach(&sim)), || meanwhile(db, &sim));
            db.compact().unwrap();
            check(&view.unwrap());
        }
    }
}

fn holds_a_prefix(view: &Db) {
    let rows = view.len().unwrap();
    assert!(rows >= 120 && holds(view.scan(..), 0..rows, 1000));
    view.verify().unwrap();
}

#[test]
fn commits_that_are_synced_during_an_attach_are_not_taken_for_damage() {
    let commit = |db: Db, _: &Sim| {
        fill(&db, 120..300, 1000);
        db
    };
    at_each_call(commit, holds_a_prefix);
}

#[test]
fn a_writer_may_delete_its_log_compact_and_reopen_at_any_moment_of_an_attach() {
    let move_on = |db: Db, sim: &Sim| {
        churn(&db, 0..130, 1000);
        db.close().unwrap();
        open(sim, Durability::Sync)
    };
    at_each_call(move_on, holds_a_prefix);
}

/// The end of a load is in the log, and its rows only in a checkpoint that the reader has missed.
#[test]
fn a_bulk_load_that_ends_during_an_attach_is_whole_or_absent() {
    let load = |db: &Db| {
        db.table("loaded").unwrap().bulk_load((0..50).map(|n| (key(n), noise(n, 100)))).unwrap();
        db.put("done", "").unwrap();
    };
    for syncs in 0..6 {
        for reads in 0.. {
            let sim = Sim::new(0);
            let db = open(&sim, Durability::Sync);
            db.table("loaded").unwrap();
            let (mut view, meeting) = (None, std::sync::Barrier::new(2));
            // The load is held up at a sync, and ends while the reader is held up at a read.
            std::thread::scope(|scope| {
                let (sim, db, meeting) = (&sim, &db, &meeting);
                let wait = move || (meeting.wait(), meeting.wait());
                let loading =
                    scope.spawn(move || sim.pause((Call::Sync, syncs), || load(db), wait));
                meeting.wait();
                let before = sim.calls(Call::Read);
                drop(attach(sim));
                let finish = || (meeting.wait(), loading.join().unwrap());
                match reads < sim.calls(Call::Read) - before {
                    true => sim.pause((Call::Read, reads), || view = Some(attach(sim)), finish),
                    false => finish(),
                }
            });
            let Some(view) = view else { break };
            let loaded = view.open_table("loaded").unwrap();
            let is_absent = !view.contains_key("done").unwrap() && loaded.is_empty().unwrap();
            assert!(is_absent || holds(loaded.scan(..), 0..50, 100), "{syncs}, {reads}");
        }
    }
}

#[test]
fn a_record_that_is_still_being_written_ends_the_log_though_later_ones_are_whole() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    fill(&db, 0..10, 100);
    db.sync().unwrap();
    fill(&db, 10..20, 100);
    let (name, mut log) = log_of(&sim);
    let at = find(&log, &noise(15, 100)).unwrap();
    log[at - 60..at + 100].fill(0);
    sim.tamper(DIR, &name, Some(log));
    let view = attach(&sim);
    assert!((14..=15).any(|rows| holds(view.scan(..), 0..rows, 100)));
}

#[test]
fn real_damage_to_the_log_or_the_header_is_still_reported() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Sync);
    fill(&db, 0..100, 1000);
    let (name, log) = log_of(&sim);
    let mut damaged = log.clone();
    damaged[find(&log, &noise(99, 1000)).unwrap()] ^= 1;
    let mut data = sim.files(DIR)[DATA_FILE].clone();
    (data[20], data[4096 + 20]) = (!data[20], !data[4096 + 20]);
    for (name, content) in [(&name[..], Some(damaged)), (&name, None), (DATA_FILE, Some(data))] {
        let sim = sim.fork(0);
        sim.tamper(DIR, name, content);
        assert_fails!(sim.options(small()).attach(DIR), Error::Corrupt { .. });
    }
}

/// Release 1 locks the directory exclusively, and takes no other lock.
#[test]
fn a_reader_and_release_1_refuse_each_other() {
    let mut db = TestDb::new();
    db.reopen_after(|path| {
        let (view, release_1) = (small().attach(path).unwrap(), fs::File::open(path).unwrap());
        let newer = view.refresh().unwrap();
        for reader in [view, newer] {
            assert!(matches!(release_1.try_lock(), Err(fs::TryLockError::WouldBlock)));
            reader.close().unwrap();
        }
        release_1.try_lock().unwrap();
        assert_fails!(small().attach(path), Error::Locked { .. });
        release_1.unlock().unwrap();
    });
}

#[test]
fn where_a_writer_could_not_see_a_reader_they_refuse_each_other() {
    let sim = Sim::new(0);
    sim.refuse_marks();
    let db = open(&sim, Durability::Buffered);
    fill(&db, 0..10, 100);
    assert_fails!(sim.options(small()).attach(DIR), Error::Locked { .. });
    db.close().unwrap();
    let view = attach(&sim);
    assert_fails!(sim.options(small()).open(DIR), Error::Locked { .. });
    assert!(holds(view.scan(..), 0..10, 100));
}

#[test]
fn read_only_opens_share_though_they_name_the_same_tier() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    small().open(&path).and_then(|db| db.put("k", "v")).unwrap();
    let options = || small().read_only(true).tier(Tier::new(dir.path().join("tier"), 16 * MIB));
    let both = [(); 2].map(|()| options().open(&path).unwrap());
    assert_eq!(both.each_ref().map(|db| db.stats().tier.size_bytes > 0), [true, false]);
    assert!(both.iter().all(|db| db.get("k").unwrap().unwrap() == "v"));
}

#[test]
fn read_only_opens_share_with_each_other_and_with_readers_but_not_with_a_writer() {
    let mut db = TestDb::new();
    fill(&db, 0..10, 100);
    db.reopen_after(|path| {
        let read_only = || small().read_only(true).open(path).unwrap();
        let all = [read_only(), small().attach(path).unwrap(), read_only()];
        assert!(all.iter().all(|db| holds(db.scan(..), 0..10, 100)));
        assert_fails!(small().open(path), Error::Locked { .. });
    });
}

#[test]
fn a_writer_keeps_others_out_even_if_its_data_file_is_replaced_and_is_named() {
    let scratch = tempfile::tempdir().unwrap();
    let (path, other) = (scratch.path().join("db"), scratch.path().join("other"));
    let db = small().open(&path).unwrap();
    let view = small().attach(&path).unwrap();
    db.backup(&other).unwrap();
    fs::rename(other.join(DATA_FILE), path.join(DATA_FILE)).unwrap();
    let Err(Error::Locked { holder, .. }) = small().open(&path) else { panic!("it is locked") };
    assert_eq!(holder, Some(std::process::id()));
    assert_fails!(view.refresh(), Error::FileLost { .. });
}

#[test]
fn of_two_writers_that_open_at_once_exactly_one_gets_in() {
    let scratch = tempfile::tempdir().unwrap();
    for round in 0..100 {
        // The first round creates the database.
        let start = std::sync::Barrier::new(2);
        let open = || {
            start.wait();
            small().durability(Durability::Checkpoint).open(scratch.path())
        };
        let opened = std::thread::scope(|scope| {
            [scope.spawn(open), scope.spawn(open)].map(|thread| thread.join().unwrap())
        });
        let is_fair = matches!(
            opened,
            [Ok(_), Err(Error::Locked { .. })] | [Err(Error::Locked { .. }), Ok(_)]
        );
        assert!(is_fair, "round {round}: {opened:?}");
    }
}

#[test]
fn a_refresh_follows_its_directory_and_not_its_path() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("db");
    let db = small().open(&path).unwrap();
    let view = small().attach(&path).unwrap();
    fs::rename(&path, scratch.path().join("moved")).unwrap();
    small().open(&path).unwrap().put("another", "database").unwrap();
    fill(&db, 0..10, 100);
    assert!(holds(view.refresh().unwrap().scan(..), 0..10, 100));
}

#[test]
fn attaching_creates_nothing_changes_no_byte_and_leaves_the_tier_to_the_writer() {
    let scratch = tempfile::tempdir().unwrap();
    let (path, tier) = (scratch.path().join("db"), scratch.path().join("tier"));
    let options = || small().tier(Tier::new(&tier, MIB));
    assert_fails!(options().attach(&path), Error::NotFound { .. });
    assert_fails!(options().attach(scratch.path()), Error::NotFound { .. });
    assert!(files(scratch.path()).is_empty());

    fill(&small().open(&path).unwrap(), 0..100, 100);
    let before = files(&path);
    let view = options().attach(&path).unwrap();
    assert!(holds(view.scan(..), 0..100, 100) && files(&path) == before && !tier.exists());
    let _writer = options().open(&path).unwrap();
    assert!(holds(options().attach(&path).unwrap().scan(..), 0..100, 100));
}

#[test]
fn a_reader_opens_nothing_for_writing() {
    let db = TestDb::new();
    fill(&db, 0..100, 100);
    let copy = db.sibling("copy");
    crate::fixture::copy_files(&db.path(), &copy);
    let view = small().attach(&copy).unwrap();
    assert!(holds(view.scan(..), 0..100, 100));
    let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten().map(|entry| entry.path());
    let ours = descriptors.filter(|link| fs::read_link(link).is_ok_and(|to| to.starts_with(&copy)));
    // A link there has the access of its descriptor.
    let modes = Vec::from_iter(ours.map(|link| link.symlink_metadata().unwrap().permissions()));
    assert!(modes.len() == 2 && modes.iter().all(fs::Permissions::readonly), "{modes:?}");
}
