//! What must stay small for a tier of a terabyte: the reads to fill it and to restart, the freed
//! blocks that come back, and the index.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nvcache::lab::{self, Access};
use nvcache::{Admission, Backing, Cache, Medium};

use crate::fixture::*;

/// Admits blocks no faster than they are written.
fn fill(cache: &Cache, ids: std::ops::Range<u64>, len: usize) {
    for id in ids {
        cache.admit(key(id), &block(id, len));
        if id % 64 == 0 {
            cache.settle();
        }
    }
    cache.settle();
}

#[test]
#[cfg(target_os = "linux")]
fn an_ssd_is_filled_and_written_over_without_being_read() {
    let scratch = Scratch::new();
    let cache = open(&lab::lossless(scratch.tier(Medium::Ssd, 32 * MIB)));
    let offer =
        |ids: std::ops::Range<u64>| ids.for_each(|id| cache.admit(key(id), &block(id, 4000)));
    assert_eq!(bytes_read_by(|| offer(0..8000)), 0);
    assert_eq!(cache.stats().blocks, 8000);
    let over = bytes_read_by(|| offer(8000..24_000));
    assert!(over < 16_000 * 4000 / 4, "{over}: {:?}", cache.stats());
}

#[test]
fn a_restart_reads_under_a_fiftieth_of_an_ssd_and_finds_every_block() {
    const SIZE: u64 = 64 * MIB;
    for len in [1000, 4000, 60_000] {
        let (scratch, read) = (Scratch::new(), Arc::new(AtomicU64::new(0)));
        let cache = open(&scratch.tier(Medium::Ssd, SIZE));
        fill(&cache, 0..SIZE / len as u64 * 5 / 4, len);
        let blocks = cache.stats().blocks;
        drop(cache);

        let counted = Arc::clone(&read);
        let cache = open(&lab::hooked(scratch.tier(Medium::Ssd, SIZE), move |access, perform| {
            if let Access::Read { len, .. } = access {
                counted.fetch_add(len as u64, Relaxed);
            }
            perform()
        }));
        assert!(read.load(Relaxed) < SIZE / 50, "{len}: {read:?}");
        assert_eq!(cache.stats().blocks_restored, blocks, "{len}");
    }
}

#[test]
fn freed_blocks_do_not_come_back_after_a_close() {
    for medium in MEDIA {
        let scratch = Scratch::new();
        let tier = scratch.tier(medium, 16 * MIB);
        let cache = open(&tier);
        fill(&cache, 0..13_000, 1000);
        (0..13_000).filter(|id| id % 10 != 0).for_each(|id| cache.invalidate(key(id)));
        drop(cache);
        let cache = open(&tier);
        assert_eq!(cache.stats().blocks_restored, 1300, "{medium}");
        assert!((0..13_000).step_by(10).all(|id| has(&cache, id, 1000)), "{medium}");
    }
}

#[test]
fn few_freed_blocks_come_back_to_an_ssd_after_a_kill() {
    let (scratch, copy) = (Scratch::new(), Scratch::new());
    let cache = open(&scratch.tier(Medium::Ssd, 16 * MIB));
    for id in 0..13_000 {
        fill(&cache, id..id + 1, 1000);
        if id % 10 != 0 {
            cache.invalidate(key(id.saturating_sub(500)));
        }
    }
    cache.settle();
    std::fs::copy(&scratch.path, &copy.path).unwrap();
    let (live, found) =
        (cache.stats().blocks, open(&copy.tier(Medium::Ssd, 16 * MIB)).stats().blocks);
    assert!((live..=live * 5 / 4).contains(&found), "{found} where {live} were live");
}

#[test]
fn a_restart_that_is_under_way_takes_new_blocks_and_does_not_restore_those_freed_meanwhile() {
    for (medium, old) in
        [Medium::Memory, Medium::Ssd].into_iter().flat_map(|it| [(it, 2000), (it, 9000)])
    {
        let scratch = Scratch::new();
        let tier = lab::lossless(scratch.tier(medium, 8 * MIB));
        fill(&open(&tier), 0..old, 1000);

        let cache = lab::threadless(tier).open(Backing::Direct).unwrap();
        (1000..1100).for_each(|id| cache.invalidate(key(id + old - 2000)));
        (20_000..20_050).for_each(|id| cache.admit(key(id), &block(id, 1000)));
        let stats = cache.stats();
        assert!(stats.inserts == 50 && stats.zones_to_restore > 16, "{medium}: {stats:?}");
        assert!(old > 2000 || stats.evictions == 0, "{medium}: {stats:?}");
        cache.settle();
        assert!((1000..1100).all(|id| !has(&cache, id + old - 2000, 1000)), "{medium}");
    }
}

#[test]
fn the_index_of_a_full_tier_takes_sixteen_bytes_a_block_with_its_memory_of_misses() {
    for (medium, len) in MEDIA.into_iter().zip([1000, 4000, 2000]) {
        let tier = lab::private(64 * MIB).medium(medium).admission(Admission::Adaptive);
        let cache = open(&tier.overhead_limit(f64::INFINITY).bytes_per_day(u64::MAX));
        let blocks = 64 * MIB / len as u64;
        replay_sized(&cache, uniform(1, 0..3 * blocks).take(3 * blocks as usize), |_| len);
        let stats = cache.stats();
        assert!(stats.dropped_policy > 0 && stats.used_bytes > 56 * MIB, "{stats:?}");
        assert!(stats.index_bytes <= 16 * stats.blocks, "{stats:?}");
    }
}
