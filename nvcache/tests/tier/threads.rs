//! Many threads, and a medium that cannot keep up.

use std::sync::Arc;
use std::thread;

use nvcache::{Admission, Backing, Medium, Placement, lab};
use parking_lot::Mutex;

use crate::fixture::*;

#[test]
fn hundreds_of_threads_read_right_bytes_while_zones_are_cleaned_under_them() {
    for (medium, dram) in MEDIA.into_iter().zip([0, 100_000, 0]) {
        let scratch = Scratch::new();
        let cache = open(&scratch.tier(medium, MIB).dram(dram, Placement::Bidirectional));
        thread::scope(|scope| {
            for seed in 0..430 {
                let cache = &cache;
                scope.spawn(move || {
                    for (turn, id) in zipf(seed, 3000).take(200).enumerate() {
                        read(cache, id, varied(id));
                        match turn % 50 {
                            0 => cache.invalidate(key(id)),
                            1 => cache.settle(),
                            _ => {}
                        }
                    }
                });
            }
        });
        cache.settle();
        let stats = cache.stats();
        assert_eq!((stats.lookups, stats.damaged), (430 * 200, 0), "{stats:?}");
        assert_eq!(stats.blocks, stats.inserts - stats.removals, "{stats:?}");
        assert!(stats.hits > 0 && stats.evictions > 1000, "{stats:?}");
    }
}

#[test]
fn a_stuck_medium_stalls_no_read_and_grows_no_queue() {
    for medium in [Medium::Optane, Medium::Ssd] {
        let scratch = Scratch::new();
        let barrier = Arc::new(Mutex::new(()));
        let passage = Arc::clone(&barrier);
        let cache = open(&lab::hooked(scratch.tier(medium, 16 * MIB), move |access, perform| {
            if matches!(access, lab::Access::Write { .. }) {
                drop(passage.lock());
            }
            perform()
        }));
        replay(&cache, [0]);

        let stuck = barrier.lock();
        for id in 1..=10_000 {
            assert!(!read(&cache, id, 4096) && has(&cache, 0, LEN));
        }
        cache.invalidate(key(5));
        let stats = cache.stats();
        assert!(stats.backlog_bytes <= 4 * MIB && stats.dropped_busy > 8900, "{stats:?}");
        drop(stuck);

        cache.settle();
        assert_eq!(cache.stats().inserts + cache.stats().dropped_busy, 10_000);
        assert!(has(&cache, 4, 4096) && !has(&cache, 5, 4096));
    }
}

#[test]
fn clones_that_open_and_close_at_once_never_find_their_tier_locked() {
    let scratch = Scratch::new();
    let tier = scratch.tier(Medium::Memory, MIB).admission(Admission::Adaptive);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for id in 0..100 {
                    read(&tier.open(Backing::Direct).unwrap(), id, LEN);
                }
            });
        }
    });
}

#[test]
fn dropping_the_last_cache_ends_its_thread() {
    let scratch = Scratch::new();
    let witness = Arc::new(());
    let held = Arc::clone(&witness);
    let tier = lab::hooked(scratch.tier(Medium::Optane, MIB), move |_, perform| {
        let _ = &held;
        perform()
    });
    let cache = open(&tier);
    drop(tier);
    assert_eq!(Arc::strong_count(&witness), 2);
    // The thread keeps the open tier, and with it the hook, for as long as it runs.
    drop(cache);
    assert_eq!(Arc::strong_count(&witness), 1);
}
