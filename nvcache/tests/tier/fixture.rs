//! Tiers to test, and blocks whose contents follow from their ids, so that every hit is checked.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nvcache::{Admission, Backing, Cache, Key, Medium, Tier, lab};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub const MEDIA: [Medium; 3] = [Medium::Memory, Medium::Optane, Medium::Ssd];
pub const MIB: u64 = 1 << 20;

/// The length of a block in tests that count blocks.
pub const LEN: usize = 480;

/// Names a directory for all the tiers, to test another file system.
const ELSEWHERE: &str = "NVCACHE_TEST_DIR";

/// A path for a tier, in a directory that is removed afterwards.
pub struct Scratch {
    pub path: PathBuf,
    _dir: tempfile::TempDir,
}

impl Scratch {
    /// In memory where possible, since flushes to a disk would take most of the tests' time.
    pub fn new() -> Self {
        let parent = std::env::var_os(ELSEWHERE).unwrap_or("/dev/shm".into());
        Self::inside(tempfile::tempdir_in(parent).or_else(|_| tempfile::tempdir()).unwrap())
    }

    pub fn on_disk() -> Self {
        let parent = std::env::var_os(ELSEWHERE).unwrap_or(env!("CARGO_TARGET_TMPDIR").into());
        Self::inside(tempfile::tempdir_in(parent).unwrap())
    }

    fn inside(dir: tempfile::TempDir) -> Self {
        Self { path: dir.path().join("tier"), _dir: dir }
    }

    /// A tier that admits everything.
    pub fn tier(&self, medium: Medium, size: u64) -> Tier {
        Tier::new(&self.path, size).medium(medium).admission(Admission::Always)
    }
}

/// A deterministic tier that holds `blocks` blocks of `LEN` bytes, on a clock that stands still.
pub fn simulated(medium: Medium, blocks: u64) -> Tier {
    let tier = (blocks..).find_map(|blocks| lab::simulated(medium, blocks, LEN));
    lab::clocked(tier.unwrap(), || Duration::ZERO)
}

/// Gives the tier a clock, and returns the seconds that it shows.
pub fn with_clock(tier: Tier) -> (Tier, Arc<AtomicU64>) {
    let seconds = Arc::new(AtomicU64::new(0));
    let shown = Arc::clone(&seconds);
    (lab::clocked(tier, move || Duration::from_secs(shown.load(Relaxed))), seconds)
}

/// Opens the tier and waits for its old blocks.
pub fn open(tier: &Tier) -> Cache {
    let cache = tier.open(Backing::Direct).unwrap();
    cache.settle();
    cache
}

pub fn key(id: u64) -> Key {
    Key(u128::from(id) << 64 | 0x5eed)
}

pub fn block(id: u64, len: usize) -> Vec<u8> {
    let mut block = (id + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes().repeat(len / 8 + 1);
    block.truncate(len);
    block
}

/// A length from 1 KiB to 8 KiB that follows from the id.
pub fn varied(id: u64) -> usize {
    1024 + (id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % 7168
}

/// Looks a block up, and fails the test if a hit has the wrong bytes.
pub fn has(cache: &Cache, id: u64, len: usize) -> bool {
    let mut found = vec![0; len];
    let hit = cache.lookup(key(id), &mut found);
    assert!(!hit || found == block(id, len), "block {id} came back wrong");
    hit
}

/// Reads a block as a store would, and returns whether it was a hit.
pub fn read(cache: &Cache, id: u64, len: usize) -> bool {
    let hit = has(cache, id, len);
    if !hit {
        cache.admit(key(id), &block(id, len));
    }
    hit
}

/// The hit ratio of reading `ids`, with each admission written before the next read.
pub fn replay(cache: &Cache, ids: impl IntoIterator<Item = u64>) -> f64 {
    replay_sized(cache, ids, |_| LEN)
}

pub fn replay_sized(
    cache: &Cache,
    ids: impl IntoIterator<Item = u64>,
    len: impl Fn(u64) -> usize,
) -> f64 {
    let (mut hits, mut reads) = (0, 0);
    for id in ids {
        if read(cache, id, len(id)) {
            hits += 1;
        } else {
            cache.settle();
        }
        reads += 1;
    }
    f64::from(hits) / f64::from(reads)
}

pub fn rng(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

pub fn uniform(seed: u64, ids: std::ops::Range<u64>) -> impl Iterator<Item = u64> {
    let mut rng = rng(seed);
    std::iter::repeat_with(move || rng.random_range(ids.clone()))
}

/// Ids below `ids`, each about as likely as the inverse of its rank.
pub fn zipf(seed: u64, ids: u64) -> impl Iterator<Item = u64> {
    let mut rng = rng(seed);
    std::iter::repeat_with(move || (ids as f64).powf(rng.random()) as u64)
}

/// The bytes that this thread reads from files during `work`.
#[cfg(target_os = "linux")]
pub fn bytes_read_by(work: impl FnOnce()) -> u64 {
    let so_far = || {
        let text = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        (text.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap(), text.len() as u64)
    };
    let (before, own) = so_far();
    work();
    so_far().0 - before - own
}
