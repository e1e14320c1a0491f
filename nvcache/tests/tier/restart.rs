//! A tier restarts warm, after a close or a kill.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::sync::Arc;

use nvcache::{Admission, Backing, Medium, Tier, lab};
use parking_lot::Mutex;

use crate::fixture::*;

#[test]
fn every_block_is_back_after_a_close() {
    for medium in MEDIA {
        let scratch = Scratch::on_disk();
        let tier = scratch.tier(medium, 2 * MIB);
        let cache = open(&tier);
        replay_sized(&cache, zipf(1, 5000).take(2500), varied);
        assert!(cache.stats().evictions > 0);
        let cached: Vec<_> = (0..5000).filter(|&id| has(&cache, id, varied(id))).collect();
        drop(cache);

        let cache = open(&tier);
        assert!(cached.iter().all(|&id| has(&cache, id, varied(id))), "{medium}");
        assert_eq!(cache.stats().blocks_restored, cache.stats().blocks);
    }
}

#[test]
fn a_tier_opens_and_answers_before_its_zones_have_been_read() {
    let scratch = Scratch::new();
    let tier = scratch.tier(Medium::Memory, 4 * MIB);
    replay(&open(&tier), 0..5000);

    let barrier = Arc::new(Mutex::new(()));
    let (closed, passage) = (barrier.lock(), Arc::clone(&barrier));
    let tier = lab::hooked(tier, move |access, perform| {
        if matches!(access, lab::Access::Read { offset: 4096.., .. }) {
            drop(passage.lock());
        }
        perform()
    });
    let cache = tier.open(Backing::Direct).unwrap();
    assert!(!has(&cache, 0, LEN));
    assert_eq!(cache.stats().zones_to_restore, 64);
    drop(closed);
    cache.settle();
    assert!(has(&cache, 0, LEN));
}

#[test]
fn after_a_restart_the_hot_line_protects_what_was_hot() {
    let scratch = Scratch::new();
    let tier = scratch.tier(Medium::Ssd, MIB);
    let hot_among_cold = (0..20_000).flat_map(|i| [i % 400, 1000 + i]);
    replay(&open(&tier), hot_among_cold);

    let cache = open(&tier);
    replay(&cache, 100_000..100_800);
    assert!(cache.stats().evictions > 500);
    let kept = (0..400).filter(|&id| has(&cache, id, LEN)).count();
    assert!(kept >= 380, "{kept}");
}

const CHILD: &str = "NVCACHE_TEST_CHILD";
const IDS: u64 = 50_000;

fn killed_tier(path: &str, medium: Medium) -> Tier {
    Tier::new(path, 8 * MIB).medium(medium).admission(Admission::Adaptive).bytes_per_day(u64::MAX)
}

/// The child: warms the tier, reports its hit ratio, and goes on admitting until it is killed.
fn serve_until_killed(path: &str, medium: Medium) {
    let cache = open(&killed_tier(path, medium));
    replay_sized(&cache, zipf(1, IDS).take(50_000), varied);
    println!("\nratio {}", replay_sized(&cache, zipf(2, IDS).take(10_000), varied));
    // Bounded, so that a child whose parent has died does not run for ever.
    replay_sized(&cache, zipf(3, IDS).take(10_000_000), varied);
}

#[test]
fn after_kill_9_the_hit_ratio_is_at_least_95_percent_of_what_it_was() {
    if let Ok(task) = std::env::var(CHILD) {
        let (medium, path) = task.split_once(' ').unwrap();
        return serve_until_killed(path, medium.parse().unwrap());
    }
    for medium in MEDIA {
        let scratch = Scratch::new();
        let path = scratch.path.to_str().unwrap();
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["after_kill_9_the_hit_ratio", "--nocapture"])
            .env(CHILD, format!("{medium} {path}"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let before: Option<f64> = BufReader::new(child.stdout.as_mut().unwrap())
            .lines()
            .find_map(|line| line.ok()?.strip_prefix("ratio ")?.parse().ok());
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(9));

        // Nothing is admitted here, so every hit is a block that survived.
        let cache = open(&killed_tier(path, medium));
        let hits = zipf(4, IDS).take(10_000).filter(|&id| has(&cache, id, varied(id))).count();
        let (before, after) = (before.unwrap(), hits as f64 / 10_000.0);
        println!("{medium}: {before} before, {after} after");
        assert!(before > 0.5 && after >= 0.95 * before);
    }
}

#[test]
fn blocks_that_are_looked_up_together_come_from_wherever_each_is() {
    for medium in MEDIA {
        let scratch = Scratch::on_disk();
        let cache = open(&lab::threadless(scratch.tier(medium, 4 * MIB)));
        replay_sized(&cache, 0..600, varied);
        read(&cache, 600, varied(600));
        cache.invalidate(key(12));
        // In a row, far apart, twice, in the write buffer, waiting, freed and never seen.
        let ids = Vec::from_iter((10..20).chain((30..500).step_by(20)).chain([10, 599, 600, 700]));
        let mut found = Vec::from_iter(ids.iter().map(|&id| vec![0; varied(id)]));
        let mut wanted =
            Vec::from_iter(ids.iter().zip(&mut found).map(|(&id, it)| (key(id), &mut it[..])));
        let hits = cache.lookup_many(&mut wanted);
        for ((id, hit), found) in ids.into_iter().zip(hits).zip(found) {
            assert_eq!(hit, ![12, 700].contains(&id), "{medium}, block {id}");
            assert!(!hit || found == block(id, varied(id)), "{medium}, block {id}");
        }
    }
}
