//! The adaptive policy, on generated loops, scans and shifting hot sets.

use std::sync::atomic::Ordering::Relaxed;

use nvcache::{Admission, Demand, Medium};

use crate::fixture::*;

const BLOCKS: u64 = 2000;
const N: usize = BLOCKS as usize;

/// Each medium, with a budget that an SSD cannot exhaust: these tests are about choice.
fn caches() -> [(Medium, nvcache::Cache); 3] {
    MEDIA.map(|medium| (medium, open(&simulated(medium, BLOCKS).bytes_per_day(u64::MAX))))
}

#[test]
fn a_scan_of_thirty_times_the_tier_does_not_flush_it() {
    for (medium, cache) in caches() {
        let hot = BLOCKS * 3 / 4;
        replay(&cache, uniform(1, 0..hot).take(30 * N));
        replay(&cache, (1 << 20..).take(30 * N));
        let kept = (0..hot).filter(|&id| has(&cache, id, LEN)).count() as u64;
        assert!(kept * 100 >= hot * 90, "{medium}: {kept} of {hot}");
    }
}

#[test]
fn a_loop_longer_than_the_tier_hits_nearly_as_often_as_is_possible() {
    for length in [BLOCKS * 5 / 4, BLOCKS * 2, BLOCKS * 6] {
        for (medium, cache) in caches() {
            let passes = |count| (0..length).cycle().take(count * length as usize);
            replay(&cache, passes(30 * N / length as usize));
            let (ratio, best) = (replay(&cache, passes(2)), BLOCKS as f64 / length as f64);
            assert!(ratio >= 0.85 * best, "{medium}, loop of {length}: {ratio} of {best}");
        }
    }
    let lru = open(&simulated(Medium::Memory, BLOCKS).admission(Admission::Always));
    assert!(replay(&lru, (0..2 * BLOCKS).cycle().take(10 * N)) < 0.01);
}

#[test]
fn a_hot_set_that_shifts_is_followed() {
    for (medium, cache) in caches() {
        // Optane's budget alone needs some 25 lookups for each block replaced.
        let patience = if medium == Medium::Optane { 30 * N } else { 10 * N };
        for phase in 0..3 {
            let hot = phase << 20..(phase << 20) + BLOCKS * 3 / 4;
            replay(&cache, uniform(phase, hot.clone()).take(patience));
            let ratio = replay(&cache, uniform(9, hot).take(N));
            assert!(ratio >= 0.9, "{medium}, phase {phase}: {ratio}");
        }
    }
}

#[test]
fn on_skewed_reads_optane_gets_more_hits_from_fewer_writes_than_under_the_overhead_bypass() {
    let run = |admission| {
        let tier = simulated(Medium::Optane, BLOCKS).admission(admission);
        let cache = open(&tier.eviction(nvcache::Eviction::Eager));
        let ratio = replay(&cache, zipf(2, 200_000).take(100 * N));
        (ratio, (cache.stats().inserts + cache.stats().blocks_moved) as f64)
    };
    let (adaptive, paper) = (run(Admission::Adaptive), run(Admission::Paper));
    assert!(adaptive.0 >= paper.0 + 0.02, "{adaptive:?} against {paper:?}");
    assert!(adaptive.1 <= paper.1 * 0.8, "{adaptive:?} against {paper:?}");
}

#[test]
fn a_quiet_spell_on_optane_does_not_pay_for_a_long_burst() {
    let cache = open(&simulated(Medium::Optane, BLOCKS));
    replay(&cache, uniform(3, 0..100).take(200 * N));
    let before = cache.stats().inserts;
    replay(&cache, (1000..).take(N));
    assert!(cache.stats().inserts - before < BLOCKS / 2);
}

#[test]
fn an_ssd_is_written_no_faster_than_its_bytes_a_day_moves_included() {
    const DAILY: u64 = 2 * MIB;
    let (tier, seconds) = with_clock(simulated(Medium::Ssd, BLOCKS).bytes_per_day(DAILY));
    let cache = open(&tier);
    for hour in 1..=5 * 24 {
        replay(&cache, zipf(hour, 20_000).map(|id| id + (hour / 12) * 20_000).take(N));
        seconds.store(hour * 3600, Relaxed);
    }
    let stats = cache.stats();
    assert!(stats.bytes_moved > 0 && stats.dropped_budget > 0, "{stats:?}");
    // The bucket starts with one day's bytes.
    assert!((4 * DAILY..=6 * DAILY).contains(&stats.bytes_written), "{stats:?}");
}

#[test]
fn writes_alone_admit_nothing() {
    for (_, cache) in caches() {
        for id in 1..5000 {
            cache.notify_write(key(id), &block(id, LEN), Some(key(id - 1)));
            cache.invalidate(key(id - 1));
        }
        cache.settle();
        assert_eq!((cache.stats().bytes_written, cache.stats().dropped_policy), (0, 4999));
    }
}

#[test]
fn a_hot_blocks_rewrites_stay_cached_where_writes_are_cheap() {
    for (medium, most_writes) in [(Medium::Memory, 1000), (Medium::Optane, 100)] {
        let cache = open(&simulated(medium, BLOCKS));
        replay(&cache, [0; 5]);
        let mut hits = 0;
        for id in 1..1000 {
            cache.notify_write(key(id), &block(id, LEN), Some(key(id - 1)));
            cache.invalidate(key(id - 1));
            hits += u64::from(replay(&cache, [id]) == 1.0);
        }
        assert!(cache.stats().inserts <= most_writes, "{medium}");
        assert!(medium != Medium::Memory || hits == 999, "{hits}");
    }
}

#[test]
fn under_a_baseline_only_a_tier_in_memory_asks_for_more_and_only_until_it_fills() {
    for medium in MEDIA {
        let cache = open(&simulated(medium, BLOCKS).admission(Admission::Always));
        let last_answer = |ids: std::ops::Range<u64>| {
            let answers =
                Vec::from_iter(ids.map(|id| cache.admit_and_ask(key(id), &block(id, LEN))));
            answers[answers.len() - 1]
        };
        let wants_more = matches!(last_answer(0..BLOCKS / 2), Demand::More { .. });
        assert_eq!(wants_more, medium == Medium::Memory, "{medium:?}");
        assert_eq!(last_answer(BLOCKS / 2..2 * BLOCKS), Demand::Enough, "{medium:?}");
    }
}

#[test]
fn an_empty_ssd_asks_for_more_only_while_its_budget_has_plenty() {
    for (daily, wants_more) in [(u64::MAX, true), (MIB / 2, false)] {
        let cache = open(&simulated(Medium::Ssd, BLOCKS).bytes_per_day(daily));
        let answer = (0..BLOCKS / 2).map(|id| cache.admit_and_ask(key(id), &block(id, LEN)));
        assert_eq!(answer.reduce(|_, last| last) != Some(Demand::Enough), wants_more);
    }
}

#[test]
fn written_blocks_that_replace_nothing_get_in_once_such_blocks_are_being_read() {
    for (medium, cache) in caches().into_iter().filter(|(medium, _)| *medium != Medium::Optane) {
        let read_soon_after_writing = |&id: &u64| {
            cache.notify_write(key(id), &block(id, LEN), None);
            cache.settle();
            id >= 50 && read(&cache, id - 50, LEN)
        };
        let hits = (0..1500).filter(read_soon_after_writing).count();
        assert!(hits >= 1200, "{medium}: {hits}");
    }
}

/// Work in which loops, scans, shifts and skew are mixed, as the id of each request.
fn mixtures() -> [(&'static str, Vec<u64>); 5] {
    let (scan, lap) = (|i| 1 << 40 | i, |i| (1 << 41) + i % (BLOCKS * 3 / 2));
    let made = |id: &dyn Fn(u64, u64) -> u64| {
        Vec::from_iter((0..100 * BLOCKS).zip(zipf(7, 30_000)).map(|(i, skewed)| id(i, skewed)))
    };
    [
        ("scans", made(&|i, skewed| if i / (3 * BLOCKS) % 3 == 2 { scan(i) } else { skewed })),
        ("shifts", made(&|i, skewed| i / (30 * BLOCKS) * 100_000 + skewed)),
        ("drift", made(&|i, skewed| 100_000 + i / 20 - skewed)),
        (
            "a loop in turns",
            made(&|i, skewed| if i / (20 * BLOCKS) % 2 == 1 { lap(i) } else { skewed }),
        ),
        (
            "all at once",
            made(&|i, skewed| match i % 5 {
                0 => scan(i),
                1 | 2 => lap(i / 5 * 2 + i % 5),
                _ => i / (50 * BLOCKS) * 100_000 + skewed,
            }),
        ),
    ]
}

#[test]
fn on_mixtures_it_gets_more_hits_from_fewer_writes_than_the_baseline_of_each_medium() {
    for (name, ids) in mixtures() {
        for (medium, baseline) in
            [(Medium::Optane, Admission::Paper), (Medium::Memory, Admission::Always)]
        {
            let [ours, theirs] = [Admission::Adaptive, baseline].map(|admission| {
                let tier = simulated(medium, BLOCKS).admission(admission);
                let cache = open(&tier.eviction(nvcache::Eviction::Eager));
                (replay(&cache, ids.iter().copied()), cache.stats().inserts as f64)
            });
            println!("{name}, {medium}: {ours:.3?} against {theirs:.3?}");
            assert!(ours.0 > theirs.0 && ours.1 <= 0.85 * theirs.1, "{name}, {medium}");
        }
    }
}
