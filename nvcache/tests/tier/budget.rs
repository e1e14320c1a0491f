//! An SSD's write budget, over days of a moved clock.

use std::sync::atomic::Ordering::Relaxed;

use nvcache::{Admission, Backing, Cache, Medium, Tier};
use rand::RngExt;

use crate::fixture::*;

const BLOCKS: u64 = 4000;
const TIER: u64 = BLOCKS * 512;

/// A day has so many steps, of so many requests.
const STEPS: u64 = 288;
const REQUESTS: usize = 400;

/// Reads uniformly among `ids` blocks, and rewrites one after each read with the chance `updates`.
/// Returns each hour's hit ratio and bytes written, and the tier.
fn days(count: u64, daily: u64, ids: u64, updates: f64) -> (Vec<(f64, u64)>, Cache) {
    let (tier, seconds) = with_clock(simulated(Medium::Ssd, BLOCKS).bytes_per_day(daily));
    let (cache, mut rng) = (open(&tier), rng(1));
    let (mut versions, mut hours, mut before) = (Vec::from_iter(0..ids), Vec::new(), cache.stats());
    for step in 1..=count * STEPS {
        for id in uniform(step, 0..ids).take(REQUESTS) {
            let version = &mut versions[id as usize];
            read(&cache, *version, LEN);
            if rng.random_bool(updates) {
                let old = std::mem::replace(version, *version + ids);
                cache.notify_write(key(*version), &block(*version, LEN), Some(key(old)));
                cache.invalidate(key(old));
            }
            cache.settle();
        }
        seconds.store(step * 86_400 / STEPS, Relaxed);
        if step % (STEPS / 24) == 0 {
            let now = cache.stats();
            let ratio = (now.hits - before.hits) as f64 / (now.lookups - before.lookups) as f64;
            hours.push((ratio, now.bytes_written - before.bytes_written));
            before = now;
        }
    }
    (hours, cache)
}

#[test]
fn no_day_gets_more_than_its_bytes_and_no_hour_is_left_with_nothing() {
    let (hours, cache) = days(3, TIER, BLOCKS * 2 / 3, 0.1);
    let written = |hours: &[(f64, u64)]| hours.iter().map(|hour| hour.1).sum::<u64>();
    assert!(hours.windows(24).all(|day| written(day) <= TIER), "{hours:?}");
    assert!(written(&hours[48..]) >= TIER * 8 / 10, "{hours:?}");
    assert!(hours.windows(3).all(|spell| written(spell) >= TIER / 8 / 8), "{hours:?}");
    assert!(cache.stats().budget_limited);
}

#[test]
fn a_budget_that_can_follow_the_updates_keeps_the_hits_on_the_second_day_and_is_no_limit() {
    let (hours, cache) = days(2, 3 * TIER, BLOCKS * 2 / 3, 0.03);
    assert!(hours[24..].iter().all(|hour| hour.0 >= 0.95), "{hours:?}");
    assert!(!cache.stats().budget_limited);
}

#[test]
fn a_tier_that_is_merely_too_small_does_not_blame_its_budget() {
    assert!(!days(1, 3 * TIER, 3 * BLOCKS, 0.0).1.stats().budget_limited);
}

#[test]
fn a_hot_set_that_moves_is_followed_within_four_hours() {
    for hot in [BLOCKS * 2 / 3, BLOCKS * 9 / 10] {
        let after_the_move = |admission| {
            let tier = simulated(Medium::Ssd, BLOCKS).admission(admission);
            let (tier, seconds) = with_clock(tier.bytes_per_day(3 * TIER));
            let (cache, mut before, mut ratio) = (open(&tier), 0, 0.0);
            for hour in 0..28 {
                let first = if hour < 24 { 0 } else { 1 << 20 };
                ratio =
                    replay(&cache, uniform(hour, first..first + hot).take(BLOCKS as usize * 3 / 2));
                seconds.store((hour + 1) * 3600, Relaxed);
                before = if hour < 24 { cache.stats().bytes_written } else { before };
            }
            (ratio, cache.stats().bytes_written - before)
        };
        let [ours, always] = [Admission::Adaptive, Admission::Always].map(after_the_move);
        assert!(ours.0 >= always.0 - 0.05 && ours.1 < always.1 * 2, "{ours:?}, {always:?}");
    }
}

#[test]
fn the_default_budget_is_the_size_of_the_drive() {
    let scratch = Scratch::on_disk();
    let stats = open(&Tier::new(&scratch.path, MIB).medium(Medium::Ssd)).stats();
    let system = rustix::fs::statvfs(&scratch.path).unwrap();
    assert_eq!(stats.bytes_per_day, Some(system.f_blocks * system.f_frsize));
}

#[test]
fn behind_the_os_cache_an_ssd_copies_what_lasts_and_little_of_what_does_not() {
    let tier = simulated(Medium::Ssd, BLOCKS).bytes_per_day(u64::MAX);
    let cache = tier.open(Backing::Buffered).unwrap();
    assert!(cache.follows_os_cache() && !open(&tier).follows_os_cache());
    let offer = |id| {
        cache.admit(key(id), &block(id, LEN));
        cache.settle();
    };
    (0..1000).for_each(offer);
    assert_eq!(cache.stats().blocks, 1000);
    for id in 1000..41_000 {
        offer(id);
        cache.invalidate(key(id));
    }
    assert!(cache.stats().inserts < 1000 + 40_000 / 40, "{:?}", cache.stats());
}
