//! Keys, values and the order of requests.
//!
//! All of it is computed from a record's number and a seeded generator. Nothing is kept for each
//! record, and nothing allocates once its buffer has grown.

mod keys;
mod lengths;
mod popularity;
mod power_law;
#[cfg(test)]
mod tests;
mod values;
mod zipf;

use rand::SeedableRng;

pub use keys::{Key, KeyFormat, hashed_in_key_order};
pub use lengths::{LengthSampler, Lengths};
pub use popularity::{Chooser, Popularity};
pub use power_law::PowerLaw;
pub use values::{ValueFormat, Values};

/// A named algorithm, so that a seed means the same on every platform.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// One of the independent generators of a seed. `path` tells it from the others.
pub fn stream(seed: u64, path: &[u64]) -> Random {
    Random::seed_from_u64(path.iter().fold(seed, |seed, &step| scramble(seed).wrapping_add(step)))
}

/// A bijection in which every input bit affects every output bit: SplitMix64's.
fn scramble(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
