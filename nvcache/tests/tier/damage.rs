//! Whatever happens to a tier, a lookup gives the right bytes or a miss. `has` checks every hit.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nvcache::{Cache, Medium, lab};
use rand::RngExt;

use crate::fixture::*;

fn writable(scratch: &Scratch) -> File {
    File::options().write(true).open(&scratch.path).unwrap()
}

fn scribble(scratch: &Scratch, seed: u64) {
    let (file, mut rng) = (writable(scratch), rng(seed));
    for _ in 0..100 {
        let junk = block(rng.random_range(0..1000), 1 << rng.random_range(0..13));
        file.write_all_at(&junk, rng.random_range(4096..MIB - 8192)).unwrap();
    }
}

/// The cache takes new blocks, and forgets every one that it cannot read.
fn assert_heals(cache: &Cache) {
    replay_sized(cache, 10_000..11_000, varied);
    assert_eq!(replay_sized(cache, (20_000..20_040).flat_map(|id| [id, id]), varied), 0.5);
    let readable = (0..20_040).filter(|&id| has(cache, id, varied(id))).count();
    assert_eq!(cache.stats().blocks, readable as u64);
    assert!(readable > 150, "{readable}");
}

#[test]
fn scribbles_on_an_open_or_closed_tier_are_misses() {
    for medium in MEDIA {
        let scratch = Scratch::new();
        for seed in 0..4 {
            let cache = open(&scratch.tier(medium, MIB));
            replay_sized(&cache, uniform(seed, 0..300).take(1000), varied);
            scribble(&scratch, seed);
            replay_sized(&cache, uniform(seed, 0..300).take(100), varied);
            assert_heals(&cache);
            assert!(cache.stats().damaged > 0, "{medium}, seed {seed}");
            drop(cache);
            scribble(&scratch, !seed);
        }
    }
}

#[test]
fn a_tier_that_was_truncated_deleted_or_overwritten_from_the_start_is_rebuilt() {
    for medium in MEDIA {
        let scratch = Scratch::new();
        let reopen = || assert_heals(&open(&scratch.tier(medium, MIB)));
        reopen();
        for len in [MIB - 1, MIB / 2 + 100, 4096, 20, 3, 0] {
            writable(&scratch).set_len(len).unwrap();
            reopen();
        }
        writable(&scratch).write_all_at(&block(1, 500_000), 0).unwrap();
        reopen();
        fs::remove_file(&scratch.path).unwrap();
        reopen();
    }
}

#[test]
fn pages_of_an_older_copy_of_the_tier_give_no_wrong_answer() {
    for medium in MEDIA {
        let scratch = Scratch::new();
        let tier = scratch.tier(medium, MIB);
        replay_sized(&open(&tier), 0..300, varied);
        let older = fs::read(&scratch.path).unwrap();
        replay_sized(&open(&tier), uniform(1, 0..600).take(2000), varied);
        let (file, mut rng) = (writable(&scratch), rng(2));
        for (page, offset) in older.chunks(4096).zip((0..).step_by(4096)) {
            if rng.random_ratio(1, 4) {
                file.write_all_at(page, offset).unwrap();
            }
        }
        let cache = open(&tier);
        assert!((0..600).any(|id| has(&cache, id, varied(id))));
        assert_heals(&cache);
    }
}

#[test]
fn a_failing_medium_drops_admissions_and_the_tier_recovers_with_it() {
    for medium in MEDIA {
        let scratch = Scratch::new();
        let (period, accesses) = (Arc::new(AtomicU64::new(u64::MAX)), AtomicU64::new(1));
        let failing = Arc::clone(&period);
        let cache = open(&lab::hooked(scratch.tier(medium, MIB), move |_, perform| {
            if accesses.fetch_add(1, Relaxed).is_multiple_of(failing.load(Relaxed)) {
                return Err(std::io::Error::other("worn out"));
            }
            perform()
        }));
        for every in [1, 7, 101, 1] {
            period.store(every, Relaxed);
            replay_sized(&cache, zipf(every, 2000).take(3000), varied);
        }
        assert!(cache.stats().dropped_error > 0 && cache.stats().io_errors > 0);
        period.store(u64::MAX, Relaxed);
        assert_heals(&cache);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn zones_that_would_raise_sigbus_are_left_alone() {
    let scratch = Scratch::new();
    let tier = scratch.tier(Medium::Memory, 4 * MIB);
    replay(&open(&tier), 0..7000);
    // Past the end of its file a mapping fails just as it does on a poisoned line.
    let cache = lab::threadless(tier).open(nvcache::Backing::Direct).unwrap();
    writable(&scratch).set_len(4 * MIB - 5 * (64 << 10) / 2).unwrap();
    cache.settle();
    replay(&cache, 0..20_000);
    assert_eq!(cache.stats().zones_retired, 3);
    assert_eq!(replay(&cache, (30_000..30_040).flat_map(|id| [id, id])), 0.5);
}
