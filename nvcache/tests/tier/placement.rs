//! The DRAM level's three placements.

use nvcache::{Admission, Cache, Medium, Placement, Tier};

use crate::fixture::*;

/// Ten blocks, with their bookkeeping.
const DRAM: u64 = 10 * (LEN as u64 + 128);

fn tier(placement: Placement) -> Tier {
    simulated(Medium::Memory, 1000).admission(Admission::Always).dram(DRAM, placement)
}

/// How many of twenty reads of a cached block go to the medium.
fn reads_from_medium(cache: &Cache, id: u64) -> u64 {
    let before = cache.stats().dram_hits;
    assert_eq!(replay(cache, [id; 20]), 1.0);
    20 - (cache.stats().dram_hits - before)
}

#[test]
fn each_placement_puts_new_blocks_and_promotes_old_ones_as_published() {
    for (tier, written, new, old) in [
        (tier(Placement::DramFirst), 90, 0, 20),
        (tier(Placement::TierFirst), 100, 7, 7),
        (tier(Placement::TierFirst).promotion_threshold(2), 100, 3, 3),
        (tier(Placement::Bidirectional), 90, 0, 5),
    ] {
        let cache = open(&tier);
        replay(&cache, 0..100);
        assert_eq!(cache.stats().inserts, written, "{tier:?}");
        assert_eq!((reads_from_medium(&cache, 99), reads_from_medium(&cache, 0)), (new, old));
    }
}

#[test]
fn the_dram_level_keeps_to_its_size_and_loses_nothing_that_the_medium_can_hold() {
    for placement in [Placement::DramFirst, Placement::TierFirst, Placement::Bidirectional] {
        let cache = open(&tier(placement));
        replay(&cache, 0..500);
        for id in zipf(1, 500).take(5000) {
            assert!(has(&cache, id, LEN), "{placement}, block {id}");
            assert!(cache.stats().dram_used_bytes <= DRAM);
        }
        assert!(cache.stats().inserts <= 500, "coming back down costs no write");
        (0..500).for_each(|id| cache.invalidate(key(id)));
        assert_eq!((cache.stats().dram_used_bytes, cache.stats().used_bytes), (0, 0));
    }
}

#[test]
fn a_block_larger_than_the_dram_level_goes_to_the_medium() {
    let cache = open(&tier(Placement::DramFirst));
    assert_eq!(replay_sized(&cache, [1, 1], |_| 10_000), 0.5);
    assert_eq!(cache.stats().dram_hits, 0);
}
