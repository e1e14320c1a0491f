//! The look-aside cache: a key has its latest value or none, whatever a crash loses.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nvcache::lab::{self, Access};
use nvcache::{Error, LookAside, Medium};
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;

use crate::fixture::*;

const LINE: usize = 64;

/// A CPU cache in front of persistent memory. A line that was written but not flushed may hold any
/// of the contents that it has had since its last flush.
#[derive(Default)]
struct Lines {
    visible: Vec<u8>,
    older: HashMap<usize, Vec<[u8; LINE]>>,
    /// The writes and flushes until the power fails.
    fuse: Option<u32>,
    /// Whether flushes of zones are silently ignored, to show that the test notices.
    broken: bool,
}

impl Lines {
    fn observe(&mut self, access: Access) -> std::io::Result<()> {
        let lines = |offset: u64, len: usize| {
            offset as usize / LINE..(offset as usize + len).div_ceil(LINE)
        };
        if let (Some(fuse), Access::Write { .. } | Access::Flush { .. }) = (&mut self.fuse, access)
        {
            *fuse = fuse.checked_sub(1).ok_or_else(|| std::io::Error::other("no power"))?;
        }
        match access {
            Access::Write { offset, bytes } => {
                for line in lines(offset, bytes.len()) {
                    self.older.entry(line).or_default().push(self.visible.as_chunks().0[line]);
                }
                self.visible[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            }
            Access::Flush { offset, len } if !self.broken || offset == 0 => {
                lines(offset, len).for_each(|line| drop(self.older.remove(&line)));
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes unflushed lines back to older contents, each with the chance `loss`.
    fn lose_power(&mut self, rng: &mut StdRng, loss: f64) {
        for (line, visible) in self.visible.as_chunks_mut().0.iter_mut().enumerate() {
            if let Some(older) = self.older.remove(&line).filter(|_| rng.random_bool(loss)) {
                *visible = older[rng.random_range(0..older.len())];
            }
        }
    }
}

/// Runs changes, crashes in the middle of one, and checks every key, many times over. Returns how
/// many keys had their latest value after a crash, or else the first that had an older one.
fn crash_repeatedly(seed: u64, medium: Medium, broken: bool) -> Result<usize, String> {
    const SIZE: u64 = 136 << 10;
    const KEYS: u64 = 3000;
    let scratch = Scratch::new();
    let visible = vec![0; SIZE as usize];
    let lines = Arc::new(Mutex::new(Lines { visible, broken, ..Lines::default() }));
    let observer = Arc::clone(&lines);
    let tier =
        lab::hooked(lab::salted(scratch.tier(medium, SIZE), seed), move |access, perform| {
            observer.lock().observe(access).and_then(|()| perform())
        });
    let (mut rng, mut model, mut survivors) = (rng(seed), HashMap::new(), 0);
    let mut cache = tier.open_look_aside().unwrap();

    for round in 0..30 {
        lines.lock().fuse = Some(rng.random_range(1..4000));
        let (unsure, attempted) = loop {
            let keys = [30, 400, KEYS][rng.random_range(0..3)];
            let key = rng.random_range(0..keys).to_string();
            let value = block(rng.random::<u32>().into(), rng.random_range(8..300));
            let outcome = match rng.random_range(0..10) {
                0 => cache.delete(&key).map(|_| drop(model.remove(&key))),
                1..4 => {
                    cache.set(&key, &value).map(|()| drop(model.insert(key.clone(), value.clone())))
                }
                _ => {
                    assert!(broken || cache.get(&key).is_none_or(|v| model.get(&key) == Some(&v)));
                    continue;
                }
            };
            if outcome.is_err() {
                break (key, value);
            }
        };
        drop(cache);
        // Some rounds are only a kill, which leaves their unflushed lines for a later round to lose.
        if rng.random_ratio(3, 4) {
            let loss = [0.02, 0.5, 1.0][rng.random_range(0..3)];
            lines.lock().lose_power(&mut rng, loss);
            fs::write(&scratch.path, &lines.lock().visible).unwrap();
        }
        lines.lock().fuse = None;
        cache = tier.open_look_aside().unwrap();

        if cache.get(&unsure).as_ref() == Some(&attempted) {
            model.insert(unsure, attempted);
        }
        for key in (0..KEYS).map(|key| key.to_string()) {
            match cache.get(&key) {
                Some(value) if model.get(&key) == Some(&value) => survivors += 1,
                Some(_) => return Err(format!("seed {seed}, round {round}: key {key} came back")),
                // What has been seen to be gone must stay gone.
                None => drop(model.remove(&key)),
            }
        }
    }
    Ok(survivors)
}

#[test]
fn no_deleted_or_overwritten_value_returns_when_crashes_lose_unflushed_lines() {
    let seeds = std::env::var("NVCACHE_SEEDS").map_or(12, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let survivors = crash_repeatedly(seed, MEDIA[seed as usize % 3], false).unwrap();
        assert!(survivors > 30 * 100, "seed {seed}: {survivors}");
    }
}

#[test]
fn cleaning_does_not_revive_an_entry_that_shows_through_a_torn_one() {
    crash_repeatedly(157, Medium::Optane, false).unwrap();
}

#[test]
fn the_crash_test_fails_if_flushes_do_nothing() {
    assert!(crash_repeatedly(0, Medium::Memory, true).is_err());
}

fn look_aside(scratch: &Scratch, medium: Medium) -> LookAside {
    lab::salted(scratch.tier(medium, MIB), 1).open_look_aside().unwrap()
}

#[test]
fn an_insert_needs_no_flush_and_a_removal_needs_one() {
    let scratch = Scratch::new();
    let cache = look_aside(&scratch, Medium::Optane);
    (0..1000).for_each(|i| cache.set(i.to_string(), "value").unwrap());
    assert!(!cache.delete("absent").unwrap());
    assert_eq!(cache.stats().flushes, 0);
    cache.set("1", "other").unwrap();
    assert!(cache.delete("2").unwrap());
    assert_eq!(cache.stats().flushes, 2);
}

#[test]
fn cleaning_evicts_in_batches_and_leaves_a_stable_hot_set_where_it_is() {
    let scratch = Scratch::new();
    let cache = look_aside(&scratch, Medium::Optane);
    let mut misses = 0;
    for i in 0..60_000 {
        cache.set(format!("cold {i}"), [0; 200]).unwrap();
        if cache.get(format!("hot {}", i % 1000)).is_none() {
            misses += 1;
            cache.set(format!("hot {}", i % 1000), [1; 200]).unwrap();
        }
    }
    let stats = cache.stats();
    assert!(misses < 1100, "{misses}");
    assert!(stats.flushes * 20 < stats.evictions, "{stats:?}");
    assert!(stats.blocks_moved * 10 < stats.inserts, "{stats:?}");
}

#[test]
fn a_key_that_changes_often_stays_in_dram_until_it_cools_or_the_cache_closes() {
    let scratch = Scratch::new();
    let cache = look_aside(&scratch, Medium::Optane);
    (0..1000).for_each(|i| cache.set("counter", i.to_string()).unwrap());
    let stats = cache.stats();
    assert_eq!((stats.inserts, stats.flushes, stats.writes_absorbed), (2, 2, 998));
    assert_eq!(cache.get("counter").unwrap(), b"999");

    (0..1024).for_each(|i| cache.set(i.to_string(), "").unwrap());
    assert_eq!((cache.stats().demotions, cache.stats().dram_used_bytes), (1, 0));
    (0..5).for_each(|i| cache.set("gauge", i.to_string()).unwrap());
    drop(cache);

    let cache = look_aside(&scratch, Medium::Optane);
    assert_eq!(cache.get("counter").unwrap(), b"999");
    assert_eq!(cache.get("gauge").unwrap(), b"4");
}

#[test]
fn empty_keys_and_values_are_kept_and_an_oversized_value_removes_the_old_one() {
    for medium in MEDIA {
        let scratch = Scratch::on_disk();
        let cache = look_aside(&scratch, medium);
        cache.set("", "").unwrap();
        cache.set("key", "small").unwrap();
        cache.set("key", vec![0; 1 << 20]).unwrap();
        drop(cache);
        let cache = look_aside(&scratch, medium);
        assert_eq!((cache.get(""), cache.get("key")), (Some(Vec::new()), None), "{medium}");
    }
}

#[test]
fn after_a_failed_flush_the_cache_neither_answers_nor_acknowledges() {
    let scratch = Scratch::new();
    let failing = Arc::new(AtomicBool::new(false));
    let fails = Arc::clone(&failing);
    let tier =
        lab::hooked(scratch.tier(Medium::Optane, MIB), move |access, perform| match access {
            Access::Flush { .. } if fails.load(Relaxed) => Err(std::io::Error::other("worn out")),
            _ => perform(),
        });
    let cache = tier.open_look_aside().unwrap();
    cache.set("a", "1").and_then(|()| cache.set("b", "2")).unwrap();
    failing.store(true, Relaxed);
    assert!(cache.delete("a").unwrap_err().to_string().contains("worn out"));
    failing.store(false, Relaxed);
    assert!(matches!(cache.delete("a"), Err(Error::Failed { .. })));
    assert_eq!(cache.get("b"), None);
}

#[test]
fn scribbles_lose_values_but_bring_no_old_one_back() {
    let scratch = Scratch::new();
    let (mut rng, mut model) = (rng(7), HashMap::new());
    for _ in 0..5 {
        let cache = look_aside(&scratch, Medium::Memory);
        let file = fs::File::options().write(true).open(&scratch.path).unwrap();
        for step in 0..10_000 {
            let key = rng.random_range(0..4000).to_string();
            assert!(cache.get(&key).is_none_or(|value| model.get(&key) == Some(&value)));
            let value = block(rng.random::<u32>().into(), 300);
            cache.set(&key, &value).unwrap();
            model.insert(key, value);
            if step % 100 == 0 {
                file.write_all_at(&block(step, 200), rng.random_range(4096..MIB - 8192)).unwrap();
            }
        }
        assert!(cache.stats().damaged > 0 && cache.stats().hits > 2000);
    }
}

/// Sets a key, and calls `change` in an opening during which the byte at `offset` reads wrong.
fn value_after_passing_damage(offset: u64, change: fn(&LookAside)) -> Option<Vec<u8>> {
    let scratch = Scratch::new();
    let cache = look_aside(&scratch, Medium::Memory);
    cache.set("key", "old").and_then(|()| cache.set("neighbour", "")).unwrap();
    drop(cache);
    let file = fs::File::options().read(true).write(true).open(&scratch.path).unwrap();
    let flip = || {
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset).unwrap();
        file.write_all_at(&[!byte[0]], offset).unwrap();
    };
    flip();
    let cache = look_aside(&scratch, Medium::Memory);
    assert_eq!(cache.get("key"), None);
    flip();
    change(&cache);
    drop(cache);
    look_aside(&scratch, Medium::Memory).get("key")
}

#[test]
fn a_header_that_reads_wrong_once_brings_no_old_value_back() {
    let (zone, entry) = (4096, 4096 + 256);
    assert_eq!(value_after_passing_damage(zone, |cache| drop(cache.delete("key"))), None);
    let after_a_set = value_after_passing_damage(entry, |cache| cache.set("key", "new").unwrap());
    assert_eq!(after_a_set.unwrap(), b"new");
}

#[test]
fn whatever_an_opening_misreads_no_later_one_brings_back_a_value_that_was_deleted_meanwhile() {
    let (zone, first) = (4096, 4096 + 256);
    // A zone's header, an entry's, several entries, and the last ones of their zone.
    let spans =
        [zone..zone + 32, first..first + 32, first + 700..first + 2000, first + 2000..3 * 4096];
    for (medium, span, wrong) in MEDIA.into_iter().flat_map(|medium| {
        spans.iter().flat_map(move |span| [0, 0xa5].map(|wrong| (medium, span.clone(), wrong)))
    }) {
        let scratch = Scratch::new();
        let cache = look_aside(&scratch, medium);
        (0..20).for_each(|n| cache.set(n.to_string(), [1; 100]).unwrap());
        drop(cache);

        // The bytes read wrong until they are written, or until this opening has ended.
        let original = fs::read(&scratch.path).unwrap();
        let file = fs::File::options().write(true).open(&scratch.path).unwrap();
        file.write_all_at(&vec![wrong; span.len()], span.start as u64).unwrap();
        let unwritten = Arc::new(Mutex::new(Vec::from_iter(span.clone())));
        let watched = Arc::clone(&unwritten);
        let tier = lab::hooked(scratch.tier(medium, MIB), move |access, perform| {
            if let Access::Write { offset, bytes } = access {
                watched
                    .lock()
                    .retain(|at| !(offset as usize..offset as usize + bytes.len()).contains(at));
            }
            perform()
        });
        let cache = tier.open_look_aside().unwrap();
        assert!((0..20).filter(|n| cache.delete(n.to_string()).unwrap()).count() < 20);
        drop(cache);
        for &at in unwritten.lock().iter() {
            file.write_all_at(&original[at..=at], at as u64).unwrap();
        }
        assert_eq!(look_aside(&scratch, medium).stats().blocks, 0, "{medium}, {span:?}, {wrong}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_overwrite_on_an_ssd_reads_one_page() {
    let scratch = Scratch::new();
    let cache = scratch.tier(Medium::Ssd, 128 * MIB).open_look_aside().unwrap();
    (0..20_000).for_each(|n| cache.set(n.to_string(), [1; 300]).unwrap());
    let overwrite = |n: u64| cache.set((n * 7919 % 20_000).to_string(), [2; 300]).unwrap();
    assert!(bytes_read_by(|| (0..1000).for_each(overwrite)) <= 1000 * 4096);
    assert_eq!(cache.get("7919").unwrap(), [2; 300]);
}
