//! Random keys, values, ranges and options, rich in edge cases.

use std::ops::Bound;
use std::time::Duration;

use fastrand::Rng;
use nvcache::lab;
use tierstone::{Admission, Bytes, Compression, Durability, MAX_KEY_LEN, Options, Tier, testing};

use super::state::Bounds;

pub(super) struct Input {
    pub rng: Rng,
    /// How many ordinary keys there are. Few make conflicts and overwrites, many a deep tree.
    key_space: u32,
}

impl Input {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { key_space: [20, 300, 3000][rng.usize(..3)], rng }
    }

    pub fn one_in(&mut self, n: u32) -> bool {
        self.rng.u32(..n) == 0
    }

    pub fn key(&mut self) -> Vec<u8> {
        let rng = &mut self.rng;
        let number = rng.u32(..self.key_space);
        match rng.u32(..1000) {
            0..2 => {
                [&vec![b'k'; [MAX_KEY_LEN - 1, 700][rng.usize(..2)]][..], &[rng.u8(..4)]].concat()
            }
            2..150 => (0..rng.usize(..5)).map(|_| if rng.bool() { 0 } else { 0xff }).collect(),
            150..300 => format!("key/with/a/long/prefix/{number}").into(),
            _ => format!("k{number:04}").into(),
        }
    }

    pub fn value(&mut self) -> Bytes {
        let rng = &mut self.rng;
        let len = match rng.u32(..1000) {
            0..4 => rng.usize(16_000..40_000),
            4..30 => rng.usize(..3000),
            30..100 => 0,
            _ => rng.usize(..200),
        };
        let mut value = vec![rng.u8(..); len];
        rng.fill(&mut value[..len / 2]);
        value.into()
    }

    /// A short value, or now and then a deletion.
    pub fn small_change(&mut self) -> Option<Bytes> {
        let value = vec![self.rng.u8(..); self.rng.usize(..40)];
        (!self.one_in(8)).then(|| value.into())
    }

    fn bound(&mut self, key: Vec<u8>) -> Bound<Vec<u8>> {
        match self.rng.u32(..9) {
            0 => Bound::Unbounded,
            1..5 => Bound::Included(key),
            _ => Bound::Excluded(key),
        }
    }

    /// Any range, now and then a backward one.
    pub fn bounds(&mut self) -> Bounds {
        let mut keys = [self.key(), self.key()];
        if !self.one_in(10) {
            keys.sort();
        }
        let [start, end] = keys;
        (self.bound(start), self.bound(end))
    }

    /// Mostly a short range, so that deletes leave something to test.
    pub fn short_bounds(&mut self) -> Bounds {
        if self.one_in(8) {
            return self.bounds();
        }
        let start = self.rng.u32(..self.key_space);
        let end = start + self.rng.u32(..=self.key_space / 10);
        (
            Bound::Included(format!("k{start:04}").into()),
            Bound::Excluded(format!("k{end:04}").into()),
        )
    }
}

/// A tier that has no thread and reads no clock. It is gone with the process.
fn random_tier(rng: &mut Rng) -> Tier {
    let tier = lab::private([32 << 10, 256 << 10, 4 << 20][rng.usize(..3)])
        .admission([Admission::Adaptive, Admission::Always][rng.usize(..2)])
        .os_cache_size(1);
    lab::clocked(lab::salted(tier, rng.u64(..)), || Duration::ZERO)
}

/// What may change between opens. On the simulated disk, direct I/O means only reading ahead.
pub(super) fn random_options(rng: &mut Rng) -> (Options, Durability) {
    let durability =
        [Durability::Sync, Durability::Buffered, Durability::Checkpoint][rng.usize(..3)];
    let mut options = Options::new()
        .direct_io(rng.bool())
        .durability(durability)
        .compression([Compression::None, Compression::Lz4, Compression::Zstd(1)][rng.usize(..3)])
        .page_size([1 << 10, 1 << 10, 4 << 10, 64 << 10][rng.usize(..4)])
        .checkpoint_log_size([4 << 10, 100 << 10, 0][rng.usize(..3)]);
    if rng.bool() {
        options = options.tier(random_tier(rng));
    }
    let options = testing::with_usual_spills(options, [1, 1, 2, 4][rng.usize(..4)]);
    (testing::with_tiny_cache(options, [32 << 10, 128 << 10, 1 << 20][rng.usize(..3)]), durability)
}
