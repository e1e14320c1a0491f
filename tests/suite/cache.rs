//! What a full cache keeps, and what is read ahead. Work is counted in misses and blocks.

use tierstone::{Db, Medium, Options, Tier};
use tierstone_tests::data::{key, noise};

use crate::fixture::{MIB, TestDb, holds, small};

const ROWS: u64 = 20_000;
const LEN: usize = 1000;

/// Ten times the cache, and read from a cold start.
fn loaded(options: Options) -> TestDb {
    let mut db = TestDb::with(options.cache_size(2 * MIB));
    db.bulk_load((0..ROWS).map(|n| (key(n), noise(n, LEN)))).unwrap();
    db.reopen();
    db
}

fn direct() -> Options {
    small().direct_io(cfg!(target_os = "linux"))
}

/// Gets the rows, and returns the misses that it took.
fn misses(db: &Db, numbers: impl IntoIterator<Item = u64>) -> u64 {
    let before = db.stats().cache.misses;
    numbers.into_iter().for_each(|n| assert!(db.get(key(n)).unwrap().unwrap() == noise(n, LEN)));
    db.stats().cache.misses - before
}

/// Each is on a page of its own. The pages are three times the cache, and the rows half of it.
fn scattered() -> impl Iterator<Item = u64> {
    (0..750).map(|n| n * 389 % 750 * 26)
}

#[test]
fn hot_rows_stay_when_their_pages_do_not_fit() {
    let db = loaded(small());
    let rounds: Vec<u64> = (0..8).map(|_| misses(&db, scattered())).collect();
    assert!(rounds[7] < 30, "{rounds:?}");

    // Neither do they hide their neighbours, nor stand for a key that is missing.
    misses(&db, scattered().take(50).map(|n| n + 1));
    assert!(scattered().take(50).all(|n| db.get(key(n) + "x").unwrap().is_none()));
    assert!(holds(db.scan(key(0)..key(300)), 0..300, LEN));
}

#[test]
fn hot_rows_stay_when_a_neighbour_is_rewritten() {
    let db = loaded(small());
    (0..8).for_each(|_| _ = misses(&db, scattered()));
    scattered().take(100).for_each(|n| db.put(key(n + 1), noise(n + 1, LEN)).unwrap());
    db.checkpoint().unwrap();
    let missed = misses(&db, scattered().take(100));
    assert!(missed < 20, "{missed}");
}

#[test]
fn gets_in_key_order_read_each_page_about_once() {
    let db = loaded(small());
    let pages = db.verify().unwrap().blocks;
    let missed = misses(&db, 0..ROWS);
    assert!(missed < pages * 11 / 10, "{missed} misses for {pages} pages");
}

#[test]
fn a_scan_reads_ahead_only_within_its_range_and_no_block_twice() {
    let db = loaded(direct());
    let before = db.stats();
    assert!(holds(db.scan(key(1000)..key(5000)), 1000..5000, LEN));
    let backward = db.scan(key(9000)..key(13_000)).rev().map(|row| row.unwrap().1);
    assert!(backward.eq((9000..13_000).rev().map(|n| noise(n, LEN))));
    let after = db.stats();
    let (leaves, blocks) =
        (after.cache.misses - before.cache.misses, after.io.blocks_read - before.io.blocks_read);
    assert!(
        (leaves..leaves + leaves / 20).contains(&blocks),
        "{blocks} blocks for {leaves} leaves"
    );
}

#[test]
fn idle_scans_together_hold_only_a_few_mebibytes_that_they_read_ahead() {
    let db = loaded(direct());
    (0..40).for_each(|n| assert_eq!(db.scan(key(n * 400)..).take(400).count(), 400));
    let before = db.stats().io.bytes_read;
    let mut scans: Vec<_> = (0..100).map(|n| db.scan(key(n * 200)..)).collect();
    assert!(scans.iter_mut().all(|scan| scan.next().unwrap().is_ok()));
    let read = db.stats().io.bytes_read - before;
    assert!(read < 6 * MIB, "{read}");
}

#[test]
fn blocks_that_were_read_ahead_and_then_rewritten_do_not_change_a_scan() {
    let db = loaded(direct());
    let mut scan = db.scan(..);
    assert_eq!(scan.by_ref().take(500).count(), 500);
    for round in 1..=2 {
        (400..900).for_each(|n| db.put(key(n), noise(n + round, LEN)).unwrap());
        db.checkpoint().unwrap();
    }
    assert!(holds(scan, 500..ROWS, LEN));
}

/// Filling a tier ahead of need, which takes direct I/O.
#[cfg(target_os = "linux")]
mod warming {
    use nvcache::{Backing, Eviction, Key, lab};

    use super::*;

    fn loaded_behind(tier: Tier) -> TestDb {
        let mut db = loaded(direct());
        db.options = db.options.clone().tier(tier);
        db.reopen();
        db
    }

    fn blocks_for_each_miss(db: &Db, numbers: impl Iterator<Item = u64>) -> f64 {
        let before = db.stats().io.blocks_read;
        let missed = misses(db, numbers);
        (db.stats().io.blocks_read - before) as f64 / missed as f64
    }

    #[test]
    fn a_tier_in_memory_with_room_for_everything_is_filled_ahead_of_need() {
        let [roomy, tight] = [64, 8].map(|size| loaded_behind(lab::private(size * MIB)));
        assert!(blocks_for_each_miss(&roomy, scattered()) > 2.0);
        assert!(blocks_for_each_miss(&tight, scattered()) < 1.1);
    }

    #[test]
    fn a_tier_that_others_have_filled_is_not() {
        let tier = lab::private(32 * MIB).eviction(Eviction::Never);
        let other = tier.open(Backing::Direct).unwrap();
        (0..8000).for_each(|n| other.admit(Key(n), &[0; 4000]));
        assert!(blocks_for_each_miss(&loaded_behind(tier), scattered()) < 1.1);
    }

    #[test]
    fn idle_scans_leave_others_room_to_read_ahead() {
        let db = loaded_behind(lab::private(64 * MIB));
        // These teach later scans to read far ahead.
        (0..20).for_each(|n| assert_eq!(db.scan(key(n * 300)..).take(300).count(), 300));
        let mut scans: Vec<_> = (32..72).map(|n| db.scan(key(n * 200)..)).collect();
        assert!(scans.iter_mut().all(|scan| scan.next().unwrap().is_ok()));
        assert!(blocks_for_each_miss(&db, scattered().filter(|&n| n > 15_000)) > 2.0);
    }
}

#[test]
fn a_bulk_load_does_not_flood_the_tier() {
    let scratch = tempfile::tempdir().unwrap();
    let tier = Tier::new(scratch.path().join("tier"), 64 * MIB).medium(Medium::Memory);
    let db = TestDb::with(small().cache_size(8 * MIB).tier(tier.os_cache_size(0)));
    db.bulk_load((0..ROWS).map(|n| (key(n), noise(n, LEN)))).unwrap();
    let stats = db.stats();
    assert!(stats.tier.inserts < stats.io.blocks_written / 10, "{stats:?}");
}

#[test]
fn data_that_fits_the_os_cache_bypasses_the_tier_however_large_its_file() {
    let scratch = tempfile::tempdir().unwrap();
    let tier = Tier::new(scratch.path().join("tier"), 16 * MIB).medium(Medium::Memory);
    let db = TestDb::with(small().tier(tier.os_cache_size(6 * MIB)));
    let write_and_read = |rows: u64| {
        (0..rows).for_each(|n| db.put(key(n), noise(n, LEN)).unwrap());
        db.checkpoint().unwrap();
        misses(&db, (0..rows).map(|n| n * 389 % rows));
        db.stats()
    };
    let stats = [4000; 3].map(write_and_read).into_iter().last().unwrap();
    assert!(stats.space.file_bytes > 8 * MIB && stats.tier.dropped_small > 0);
    assert_eq!(stats.tier.inserts, 0);
    assert!(write_and_read(8000).tier.inserts > 0);
}

#[test]
fn zeroing_fresh_space_for_direct_writes_never_touches_a_block() {
    let mut db = TestDb::with(direct());
    // Sizes that end blocks at the end of the file, before it, and far past what has been zeroed.
    let len = |n: u64| [100, 4091, 70_000, (1 << 20) - 5, 12_283, 600_000][n as usize % 6];
    for round in 0..6 {
        std::thread::scope(|scope| {
            for first in [0, 1].map(|thread| round * 16 + thread * 8) {
                let db = &db;
                scope.spawn(move || {
                    (first..first + 8).for_each(|n| db.put(key(n), noise(n, len(n))).unwrap())
                });
            }
        });
        if round % 2 == 0 { db.reopen() } else { db.compact().unwrap() }
    }
    assert!((0..96).all(|n| db.get(key(n)).unwrap().unwrap() == noise(n, len(n))));
}
