//! What a tier spends on anything but block data, on the medium and in DRAM.

use std::collections::HashSet;

use nvcache::{Admission, Cache, Medium};
use rand::RngExt;

use crate::fixture::*;

fn assert_dense(cache: &Cache, when: &str) {
    let stats = cache.stats();
    assert!(stats.used_bytes * 10 >= stats.size_bytes * 9, "{when}: {stats:?}");
    assert!(stats.index_bytes <= 16 * stats.blocks, "{when}: {stats:?}");
}

#[test]
fn a_full_tier_is_nine_tenths_data_with_a_small_index_as_block_sizes_shift() {
    const SIZE: u64 = 16 * MIB;
    let shapes: [fn(u64) -> usize; 5] =
        [|_| 1024, varied, |_| 16_000, |id| varied(id) / 4 + 768, |_| 4096];
    for medium in MEDIA {
        let scratch = Scratch::new();
        let cache = open(&scratch.tier(medium, SIZE));
        for (phase, len) in (0..).zip(shapes) {
            let blocks = SIZE / len(3) as u64;
            // Random reads scatter the survivors, which is what fragments a tier.
            let mut ids = uniform(phase, phase << 32..(phase << 32) + 3 * blocks);
            for round in 0..10 {
                replay_sized(&cache, ids.by_ref().take(blocks as usize / 4), len);
                if phase > 0 || round >= 6 {
                    assert_dense(&cache, &format!("{medium}, phase {phase}, round {round}"));
                }
            }
        }
    }
}

#[test]
fn a_mapped_tier_stays_nine_tenths_data_while_blocks_are_freed_at_random() {
    for medium in [Medium::Memory, Medium::Optane] {
        let scratch = Scratch::new();
        let cache = open(&scratch.tier(medium, 16 * MIB));
        let mut rng = rng(4);
        for id in 0..20_000u64 {
            replay_sized(&cache, [id], varied);
            cache.invalidate(key(id.saturating_sub(rng.random_range(0..6000))));
            if id > 10_000 && id % 500 == 0 {
                assert_dense(&cache, &format!("{medium}, block {id}"));
            }
        }
    }
}

#[test]
fn a_free_writes_nothing() {
    let scratch = Scratch::new();
    let cache = open(&scratch.tier(Medium::Optane, MIB));
    replay(&cache, 0..500);
    let before = std::fs::read(&scratch.path).unwrap();
    (0..500).for_each(|id| cache.invalidate(key(id)));
    cache.settle();
    assert!(before == std::fs::read(&scratch.path).unwrap());
    assert_eq!((cache.stats().removals, cache.stats().used_bytes), (500, 0));
}

#[test]
fn only_blocks_from_one_byte_to_the_limit_are_cached_and_only_at_their_own_length() {
    for medium in MEDIA {
        let scratch = Scratch::new();
        let cache = open(&scratch.tier(medium, MIB));
        let max = cache.stats().max_block_bytes as usize;
        replay(&cache, 100..5000);
        for (id, len) in (0..).zip([0, 1, 31, 33, max, max + 1]) {
            replay_sized(&cache, [id], |_| len);
            assert!(!has(&cache, id, len + 1));
            assert_eq!(has(&cache, id, len), (1..=max).contains(&len), "{medium}, {len} bytes");
        }
        assert_eq!(cache.stats().dropped_size, 2);
    }
}

#[test]
fn the_statistics_add_up_to_what_can_be_read_after_any_operations() {
    let policies = [Admission::Always, Admission::Adaptive];
    for (medium, admission) in MEDIA.into_iter().flat_map(|m| policies.map(|a| (m, a))) {
        let scratch = Scratch::new();
        let cache = open(&scratch.tier(medium, MIB).admission(admission));
        let len = |id| varied(id) >> (id % 6);
        let (mut rng, mut freed) = (rng(5), HashSet::new());
        for id in zipf(5, 3000).take(20_000) {
            assert!(!freed.remove(&id) || !has(&cache, id, len(id)), "{id} outlived its free");
            replay_sized(&cache, [id], len);
            if rng.random_ratio(1, 10) {
                cache.invalidate(key(id));
                freed.insert(id);
            }
        }
        let lens: Vec<_> = (0..3000).filter(|&id| has(&cache, id, len(id))).map(len).collect();
        let stats = cache.stats();
        assert_eq!(stats.blocks, lens.len() as u64, "{medium}, {admission}");
        assert_eq!(stats.blocks, stats.inserts - stats.removals, "{medium}, {admission}");
        assert_eq!(stats.used_bytes, lens.iter().sum::<usize>() as u64);
        assert_eq!((stats.damaged, stats.dropped_full), (0, 0), "{medium}, {admission}");
    }
}
