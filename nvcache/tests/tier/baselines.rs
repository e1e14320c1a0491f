//! The published design, and the policies that it was compared with.

use std::sync::atomic::Ordering::Relaxed;

use nvcache::{Admission, Backing, Eviction, Medium};

use crate::fixture::*;

#[test]
fn each_baseline_admits_its_own_kinds_of_offer() {
    for (admission, expected) in [
        (Admission::Always, [true, true, true]),
        (Admission::SmallBypass, [true, true, true]),
        (Admission::NoWriteAllocate, [true, false, false]),
        (Admission::WriteAround, [true, true, false]),
    ] {
        let cache = open(&simulated(Medium::Memory, 100).admission(admission));
        cache.admit(key(0), &block(0, LEN));
        cache.notify_write(key(1), &block(1, LEN), Some(key(0)));
        cache.notify_write(key(2), &block(2, LEN), Some(key(99)));
        assert_eq!([0, 1, 2].map(|id| has(&cache, id, LEN)), expected, "{admission}");
        assert_eq!(admission.to_string().parse::<Admission>().unwrap(), admission);
    }
}

#[test]
fn nothing_is_admitted_while_the_os_can_cache_the_data_of_all_buffered_stores() {
    use Admission::{Adaptive, Paper, SmallBypass};
    for (admission, small) in [(Adaptive, 1000), (Paper, 2000), (SmallBypass, 2000)] {
        let tier = simulated(Medium::Memory, 100).admission(admission).os_cache_size(1000);
        let tier = tier.overhead_limit(f64::INFINITY);
        let [first, second] = [(); 2].map(|()| tier.open(Backing::Buffered).unwrap());
        let admits = |cache, id| replay(cache, [id, id]) > 0.0;

        first.set_data_size(small);
        assert!(!admits(&first, 1), "{admission}");
        assert_eq!(first.stats().dropped_small, 2);
        let direct = open(&tier);
        assert!(admits(&direct, 2), "{admission}");
        second.set_data_size(1);
        assert!(admits(&first, 3), "{admission}");
        drop(second);
        assert!(!admits(&first, 4), "{admission}");
    }
}

#[test]
fn the_overhead_bypass_holds_inserts_and_removals_to_a_tenth_of_all_lookups() {
    let cache = open(&simulated(Medium::Optane, 2000).admission(Admission::Paper));
    for id in 0..10_000 {
        replay(&cache, [id]);
        cache.invalidate(key(id));
    }
    let stats = cache.stats();
    assert!((990..=1002).contains(&(stats.inserts + stats.removals)), "{stats:?}");

    // The counters never decay, so old lookups pay for a burst.
    (0..10_000).for_each(|_| assert!(!has(&cache, 0, LEN)));
    replay(&cache, 20_000..21_000);
    assert_eq!(cache.stats().inserts - stats.inserts, 1000);
}

#[test]
fn lfru_evicts_the_least_often_used_of_the_long_idle_and_only_when_full() {
    let tier = simulated(Medium::Optane, 1000).admission(Admission::Paper);
    let (tier, seconds) = with_clock(tier.overhead_limit(f64::INFINITY));
    let cache = open(&tier);
    let evictions_at = |time| {
        seconds.store(time, Relaxed);
        cache.settle();
        cache.stats().evictions
    };

    replay(&cache, (0..500).chain(0..300));
    assert_eq!(evictions_at(5000), 0, "half full");
    replay(&cache, (0..500).chain(500..1100));
    assert!(cache.stats().dropped_full > 0);
    let unread = cache.stats().blocks - 500;
    assert_eq!(evictions_at(6799), 0, "nothing is idle yet");
    assert_eq!(evictions_at(6800), unread);
    assert!((0..500).all(|id| has(&cache, id, LEN)));
    assert_eq!(replay(&cache, (2000..2400).chain(2000..2400)), 0.5, "the space is used again");
}

#[test]
fn the_overhead_bypass_holds_back_eviction_too() {
    let (tier, seconds) = with_clock(simulated(Medium::Optane, 1000).admission(Admission::Paper));
    let cache = open(&tier);
    replay(&cache, 0..11_000);
    seconds.store(2000, Relaxed);
    cache.settle();
    let stats = cache.stats();
    assert!(stats.evictions > 0 && stats.inserts + stats.removals <= 1101, "{stats:?}");
}

#[test]
fn without_eviction_only_a_free_makes_room() {
    for medium in MEDIA {
        let tier = simulated(medium, 1000).admission(Admission::Always).eviction(Eviction::Never);
        let cache = open(&tier);
        replay(&cache, 0..2000);
        assert!((0..1000).all(|id| has(&cache, id, LEN)), "{medium}");
        (0..500).for_each(|id| cache.invalidate(key(id)));
        assert_eq!(replay(&cache, (3000..3400).chain(3000..3400)), 0.5, "{medium}");
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_memory_of_a_tier_in_memory_is_not_counted_as_os_cache() {
    let admits = |size: u64, data| {
        let cache = nvcache::lab::private(size).open(Backing::Buffered).unwrap();
        cache.set_data_size(data);
        replay(&cache, [1, 1]) > 0.0
    };
    let (mut small, mut large) = (0u64, 1 << 50);
    while large - small > 1 {
        let middle = small.midpoint(large);
        *(if admits(MIB, middle) { &mut large } else { &mut small }) = middle;
    }
    assert!(admits(9 * MIB, large - 8 * MIB) && !admits(9 * MIB, small - 8 * MIB));
}
