//! The key model of Cao et al. (FAST 2020), which RocksDB calls mixgraph.
//!
//! A request picks a range of neighbouring keys by the range's weight, then a key in it by a power
//! law. Hot keys therefore share pages, which they do not under YCSB's hashing.

use rand::RngExt;
use rand::seq::SliceRandom;
use serde::Serialize;

use super::{Random, scramble, stream};

/// The `n` hottest keys of a range get `key_a · n^key_b` of its requests. The range of rank `x`,
/// from 1, weighs `range_a · e^(range_b · x) + range_c · e^(range_d · x)`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct PowerLaw {
    pub key_a: f64,
    pub key_b: f64,
    pub ranges: u32,
    pub range_a: f64,
    pub range_b: f64,
    pub range_c: f64,
    pub range_d: f64,
}

impl PowerLaw {
    pub const ZIPPYDB: Self = Self {
        key_a: 0.002312,
        key_b: 0.3467,
        ranges: 30,
        range_a: 14.18,
        range_b: -2.917,
        range_c: 0.0164,
        range_d: -0.08082,
    };

    fn weight(&self, rank: u32) -> f64 {
        let x = f64::from(rank);
        self.range_a * (self.range_b * x).exp() + self.range_c * (self.range_d * x).exp()
    }

    pub(super) fn draw_rank(&self, random: &mut Random) -> u64 {
        (random.random::<f64>() / self.key_a).powf(self.key_b.recip()).ceil() as u64
    }
}

pub struct PowerLawChooser {
    law: PowerLaw,
    /// The weight of each range and all before it, in key order.
    cumulative: Vec<f64>,
    range_size: u64,
}

impl PowerLawChooser {
    pub fn new(law: PowerLaw, records: u64) -> Self {
        let ranges = u64::from(law.ranges).min(records);
        let mut cumulative: Vec<f64> = (1..=ranges as u32).map(|rank| law.weight(rank)).collect();
        // The same order in every thread and run, with the hot ranges apart.
        cumulative.shuffle(&mut stream(0, &[]));
        for range in 1..cumulative.len() {
            cumulative[range] += cumulative[range - 1];
        }
        Self { law, cumulative, range_size: records / ranges }
    }

    pub fn draw(&self, random: &mut Random) -> u64 {
        let (total, others) = self.cumulative.split_last().expect("there is a range");
        let point = random.random::<f64>() * total;
        let range = others.partition_point(|&weight| weight <= point) as u64;
        range * self.range_size + scramble(self.law.draw_rank(random)) % self.range_size
    }
}
