//! Keys, values and requests. Every engine gets the same ones.

use fastrand::Rng;

/// Requests drawn ahead of time for each thread. They repeat after this many.
const DRAWN: usize = 1 << 21;
pub const DRAWN_BYTES: u64 = (2 * DRAWN * size_of::<Request>()) as u64;
const ZIPF_EXPONENT: f64 = 0.99;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum KeyShape {
    /// `user` and 20 digits
    Hashed,
    /// 8 random bytes
    Binary,
    /// 64 bytes, with a long prefix and a thousand groups
    Path,
}

/// One of YCSB's core workloads, or updates only.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mix {
    A,
    B,
    C,
    D,
    E,
    W,
}

#[derive(Clone, Copy)]
pub enum Request {
    Read(u32),
    Update(u32),
    /// The record inserted this many before the thread's last.
    ReadLatest(u32),
    Scan(u32, u8),
    Insert,
}

fn mix_bits(n: u64) -> u64 {
    let n = (n ^ n >> 31).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (n ^ n >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

pub struct Data {
    pub records: u64,
    pub value_size: usize,
    keys: KeyShape,
    /// The chance of each record and all before it, unless requests are uniform.
    cumulative: Option<Vec<f64>>,
}

fn push_digits(key: &mut Vec<u8>, n: u64) {
    let mut digits = [0; 20];
    digits.iter_mut().rev().fold(n, |rest, digit| {
        *digit = b'0' + (rest % 10) as u8;
        rest / 10
    });
    key.extend_from_slice(&digits);
}

impl Data {
    pub fn new(records: u64, value_size: usize, keys: KeyShape, uniform: bool) -> Self {
        let add = |sum: &mut f64, rank: u64| {
            *sum += (rank as f64).powf(-ZIPF_EXPONENT);
            Some(*sum)
        };
        Self {
            records,
            value_size,
            keys,
            cumulative: (!uniform).then(|| (1..=records).scan(0.0, add).collect()),
        }
    }

    pub fn key(&self, record: u64, key: &mut Vec<u8>) {
        let hash = mix_bits(record);
        key.clear();
        match self.keys {
            KeyShape::Binary => key.extend_from_slice(&hash.to_be_bytes()),
            KeyShape::Hashed => {
                key.extend_from_slice(b"user");
                push_digits(key, hash);
            }
            KeyShape::Path => {
                key.extend_from_slice(b"/tenants/");
                push_digits(key, hash % 1000);
                key.extend_from_slice(b"/objects/by-id/");
                push_digits(key, hash);
            }
        }
    }

    /// A value that starts with the end of its key, and that LZ4 halves.
    pub fn value(&self, key: &[u8], rng: &mut Rng, value: &mut Vec<u8>) {
        value.resize(self.value_size, 0);
        rng.fill(&mut value[8..self.value_size / 2]);
        value[..8].copy_from_slice(&key[key.len() - 8..]);
    }

    pub fn check(&self, key: &[u8], value: &[u8]) {
        let right = value.len() == self.value_size && value.first_chunk::<8>() == key.last_chunk();
        assert!(right, "a wrong value for {}", key.escape_ascii());
    }

    pub fn draw(&self, mix: Mix, thread: usize, threads: usize) -> Vec<Request> {
        let mut rng = Rng::with_seed(mix_bits(thread as u64 * 8 + mix as u64));
        let request = |_| {
            let record = match &self.cumulative {
                None => rng.u64(..self.records) as u32,
                Some(cumulative) => {
                    let point = rng.f64() * cumulative[cumulative.len() - 1];
                    cumulative.partition_point(|&sum| sum < point) as u32
                }
            };
            match (mix, rng.u32(..100)) {
                (Mix::A, 0..50) | (Mix::B, 0..5) | (Mix::W, _) => Request::Update(record),
                (Mix::D | Mix::E, 0..5) => Request::Insert,
                (Mix::D, _) => Request::ReadLatest(record),
                (Mix::E, _) => Request::Scan(record, rng.u8(1..=100)),
                _ => Request::Read(record),
            }
        };
        (0..DRAWN * 2 / threads.max(2)).map(request).collect()
    }
}
