//! A medium that is slow, hangs or fails, and a tier that cannot be opened.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nvcache::lab::{self, Access};
use nvcache::{Admission, Backing, Cache, Condition, Error, Medium, Tier};

use crate::fixture::*;

const CACHED: u64 = 200;

/// What is wrong with a medium.
#[derive(Default)]
struct Ailment {
    /// Of each access.
    millis: AtomicU64,
    hangs: AtomicBool,
    writes_fail: AtomicBool,
    reads_fail: AtomicBool,
    /// The reads of blocks that have reached it.
    reads: AtomicU64,
}

fn ailing(tier: Tier) -> (Tier, Arc<Ailment>) {
    let ailment = Arc::new(Ailment::default());
    let own = Arc::clone(&ailment);
    let tier = lab::hooked(tier, move |access, perform| {
        own.reads.fetch_add(matches!(access, Access::Read { offset: 1.., .. }).into(), Relaxed);
        sleep(Duration::from_millis(own.millis.load(Relaxed)));
        while own.hangs.load(Relaxed) {
            sleep(Duration::from_millis(5));
        }
        let fails =
            if matches!(access, Access::Read { .. }) { &own.reads_fail } else { &own.writes_fail };
        if fails.load(Relaxed) { Err(std::io::Error::other("worn out")) } else { perform() }
    });
    (tier, ailment)
}

/// An SSD tier that has the first `CACHED` blocks, and none of them in its write buffer.
fn warm(scratch: &Scratch) -> (Tier, Cache, Arc<Ailment>) {
    let (tier, ailment) = ailing(scratch.tier(Medium::Ssd, 4 * MIB));
    replay(&open(&tier), 0..CACHED);
    let cache = open(&tier);
    ailment.reads.store(0, Relaxed);
    (tier, cache, ailment)
}

/// Calls `step` until the tier is in that condition. The bound only keeps a failure from hanging.
fn until(cache: &Cache, condition: Condition, mut step: impl FnMut(u64)) {
    let start = Instant::now();
    for n in (0..).take_while(|_| cache.stats().condition != condition) {
        assert!(start.elapsed() < Duration::from_secs(60), "{:?}", cache.stats());
        step(n % CACHED);
    }
}

fn until_it_heals_by_itself(cache: &Cache) {
    until(cache, Condition::Healthy, |_| sleep(Duration::from_millis(10)));
    assert!((0..CACHED).filter(|&id| has(cache, id, LEN)).count() > 180, "it has kept its blocks");
}

#[test]
fn a_slow_ssd_is_gone_round_after_a_few_reads_and_used_again_once_it_is_quick() {
    let scratch = Scratch::new();
    let (_, cache, ailment) = warm(&scratch);
    ailment.millis.store(200, Relaxed);
    until(&cache, Condition::Slow, |id| _ = read(&cache, id, LEN));
    assert!((0..10_000).all(|id| !read(&cache, id, LEN)));
    assert!(ailment.reads.load(Relaxed) <= 12);
    let stats = cache.stats();
    assert!(stats.outages == 1 && stats.dropped_sick >= 10_000 - CACHED, "{stats:?}");

    ailment.millis.store(0, Relaxed);
    until_it_heals_by_itself(&cache);
}

#[test]
fn a_slow_ssd_stays_in_use_before_a_store_that_is_slower_still() {
    let scratch = Scratch::new();
    let (_, cache, ailment) = warm(&scratch);
    assert!(!has(&cache, CACHED, LEN));
    sleep(Duration::from_millis(200));
    cache.admit(key(CACHED), &block(CACHED, LEN));
    cache.settle();
    ailment.millis.store(20, Relaxed);
    assert!((0..120).all(|id| has(&cache, id, LEN)));
    assert_eq!(cache.stats().outages, 0);
}

#[test]
fn an_ssd_that_hangs_holds_up_neither_lookups_nor_a_close() {
    let scratch = Scratch::new();
    let (tier, cache, ailment) = warm(&scratch);
    ailment.hangs.store(true, Relaxed);
    cache.admit(key(CACHED), &block(CACHED, LEN));
    until(&cache, Condition::Slow, |id| assert!(!read(&cache, id, LEN)));
    assert!((1..=10).contains(&cache.stats().timeouts) && cache.stats().damaged == 0);
    drop(cache);
    assert!(matches!(tier.open(Backing::Direct), Err(Error::Locked { .. })));

    ailment.hangs.store(false, Relaxed);
    let reopened = (0..6000).find_map(|_| {
        sleep(Duration::from_millis(10));
        tier.open(Backing::Direct).ok()
    });
    let cache = reopened.expect("the lock is released once the medium answers");
    cache.settle();
    assert!((0..CACHED).all(|id| has(&cache, id, LEN)));
}

#[test]
fn an_ssd_that_hangs_is_reported_though_no_lookup_reaches_it() {
    let scratch = Scratch::new();
    let (_, cache, ailment) = warm(&scratch);
    ailment.hangs.store(true, Relaxed);
    until(&cache, Condition::Slow, |id| {
        if !has(&cache, CACHED + id, LEN) {
            cache.admit(key(CACHED + id), &block(CACHED + id, LEN));
        }
        sleep(Duration::from_millis(10));
    });
    ailment.hangs.store(false, Relaxed);
    until_it_heals_by_itself(&cache);
}

#[test]
fn a_close_gives_up_the_waiting_blocks_that_a_slow_ssd_has_no_time_for() {
    let scratch = Scratch::new();
    let (tier, ailment) = ailing(scratch.tier(Medium::Ssd, 4 * MIB));
    let cache = open(&tier);
    ailment.millis.store(100, Relaxed);
    (0..CACHED).for_each(|id| cache.admit(key(id), &block(id, LEN)));
    assert!(cache.stats().backlog_bytes > CACHED / 2 * LEN as u64);
    drop(cache);
    ailment.millis.store(0, Relaxed);
    let cache = open(&tier);
    assert!(cache.stats().blocks < CACHED / 2, "{:?}", cache.stats());
}

#[test]
fn failing_reads_pause_a_restart_instead_of_emptying_the_tier() {
    let scratch = Scratch::new();
    let plain = scratch.tier(Medium::Ssd, 4 * MIB);
    replay(&open(&plain), 0..30 * CACHED);
    let (all, fails) = (open(&plain).stats().blocks, Arc::new(AtomicBool::new(true)));
    let own = Arc::clone(&fails);
    let tier = lab::hooked(plain, move |access, perform| match access {
        Access::Read { offset: 1.., .. } if own.load(Relaxed) => {
            Err(std::io::Error::other("reset"))
        }
        _ => perform(),
    });
    let cache = tier.open(Backing::Direct).unwrap();
    until(&cache, Condition::Failing, |_| sleep(Duration::from_millis(1)));
    fails.store(false, Relaxed);
    (0..3).for_each(|_| cache.settle());
    assert!(cache.stats().blocks > all / 2, "{:?}", cache.stats());
}

#[test]
fn reads_that_keep_failing_are_given_up_before_they_have_emptied_the_tier() {
    let scratch = Scratch::new();
    let (_, cache, ailment) = warm(&scratch);
    ailment.reads_fail.store(true, Relaxed);
    assert!((0..CACHED).all(|id| !has(&cache, id, LEN)));
    assert_eq!((cache.stats().condition, ailment.reads.load(Relaxed)), (Condition::Failing, 8));
    ailment.reads_fail.store(false, Relaxed);
    until_it_heals_by_itself(&cache);
}

#[test]
fn failed_writes_stop_admissions_but_neither_hits_nor_spend_the_budget() {
    let inserts = |failures: u64| {
        let (tier, ailment) = ailing(simulated(Medium::Ssd, 2000).bytes_per_day(MIB / 2));
        let cache = open(&tier);
        replay(&cache, 0..10);
        ailment.writes_fail.store(true, Relaxed);
        replay(&cache, 10_000..10_000 + failures);
        assert_eq!(cache.stats().condition == Condition::Failing, failures > 0);
        assert!((0..10).all(|id| has(&cache, id, LEN)));
        ailment.writes_fail.store(false, Relaxed);
        cache.settle();
        replay(&cache, 100..2000);
        cache.stats().inserts
    };
    let (healthy, healed) = (inserts(0), inserts(5000));
    assert!(
        (300..1000).contains(&healthy) && healed * 100 >= healthy * 97,
        "{healed} of {healthy}"
    );
}

#[test]
fn an_optional_tier_that_cannot_be_opened_misses_and_says_so() {
    let scratch = Scratch::new();
    let gone = Tier::new(scratch.path.join("unmounted/tier"), MIB).optional(true);
    let cache = open(&gone);
    assert_eq!(replay(&cache, [1, 1]), 0.0);
    assert_eq!((cache.stats().condition, cache.stats().medium), (Condition::Unavailable, None));

    let too_small = Tier::new(&scratch.path, 100).optional(true).open(Backing::Direct);
    assert!(matches!(too_small, Err(Error::InvalidInput { .. })));
    let there = open(&scratch.tier(Medium::Ssd, MIB).optional(true));
    assert_eq!((replay(&there, [1, 1]), there.stats().condition), (0.5, Condition::Healthy));
}

#[test]
fn an_optional_tier_that_hangs_as_it_opens_joins_in_later() {
    let scratch = Scratch::new();
    let tier = scratch.tier(Medium::Memory, MIB).admission(Admission::Adaptive).os_cache_size(1000);
    let (tier, ailment) = ailing(tier.optional(true));
    ailment.hangs.store(true, Relaxed);
    let cache = tier.open(Backing::Buffered).unwrap();
    cache.set_data_size(2000);
    assert_eq!(cache.stats().condition, Condition::Unavailable);
    ailment.hangs.store(false, Relaxed);
    until(&cache, Condition::Healthy, |_| sleep(Duration::from_millis(10)));
    assert_eq!(replay(&cache, [1, 1]), 0.5);
}
