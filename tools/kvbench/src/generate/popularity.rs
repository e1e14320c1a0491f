//! Which record a request is for. A [`Chooser`] belongs to one thread and shares nothing.

use rand::RngExt;
use serde::Serialize;

use super::Random;
use super::keys::ycsb_hash;
use super::power_law::{PowerLaw, PowerLawChooser};
use super::zipf::Zipf;

/// YCSB draws a rank among this many, whatever the number of records, and hashes it to a record.
pub(super) const SCRAMBLED_RANKS: u64 = 10_000_000_000;

const PARETO_SHAPE: f64 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Popularity {
    /// YCSB's: any loaded record.
    Uniform,
    /// YCSB's scrambled Zipfian, over the loaded records and room for new ones.
    Zipfian {
        expected_inserts: u64,
    },
    /// YCSB's: Zipfian by age.
    Latest,
    /// YCSB's: a fraction of the requests goes to the first fraction of the loaded records.
    Hotspot {
        records: f64,
        requests: f64,
    },
    /// YCSB's: the loaded records in turn.
    Sequential,
    /// YCSB's: `percentile` percent of the requests go to the newest `fraction` of the records.
    Exponential {
        percentile: f64,
        fraction: f64,
    },
    /// wtperf's: any record, new ones too.
    UniformGrowing,
    /// wtperf's: low numbers are hot, the more so the smaller `percent` is.
    Pareto {
        percent: u32,
    },
    /// wtperf's `select_latest`: in proportion to the record's number.
    Rising,
    PowerLaw(PowerLaw),
}

/// A [`Popularity`], with its constants worked out.
pub struct Chooser {
    loaded: u64,
    method: Method,
}

enum Method {
    Uniform,
    Zipfian { ranks: Zipf, span: u64 },
    Latest(Zipf),
    Hotspot { hot: u64, share: f64 },
    Sequential { next: u64, step: u64 },
    Exponential { mean: f64 },
    UniformGrowing,
    Pareto { scale: f64 },
    Rising,
    PowerLaw(PowerLawChooser),
}

impl Chooser {
    /// The chooser of one `thread` among `threads`, over `loaded` records.
    pub fn new(popularity: Popularity, loaded: u64, thread: u32, threads: u32) -> Self {
        let loaded = loaded.max(1);
        let method = match popularity {
            Popularity::Uniform => Method::Uniform,
            // YCSB's span includes both of its ends, and which records are hot depends on it.
            Popularity::Zipfian { expected_inserts } => Method::Zipfian {
                ranks: Zipf::new(SCRAMBLED_RANKS),
                span: loaded + expected_inserts + 1,
            },
            Popularity::Latest => Method::Latest(Zipf::new(loaded)),
            Popularity::Hotspot { records, requests } => {
                Method::Hotspot { hot: ((loaded as f64 * records) as u64).max(1), share: requests }
            }
            Popularity::Sequential => {
                Method::Sequential { next: thread.into(), step: threads.into() }
            }
            Popularity::Exponential { percentile, fraction } => Method::Exponential {
                mean: loaded as f64 * fraction / -(1.0 - percentile / 100.0).ln(),
            },
            Popularity::UniformGrowing => Method::UniformGrowing,
            Popularity::Pareto { percent } => {
                Method::Pareto { scale: f64::from(percent) / 100.0 * (PARETO_SHAPE - 1.0) }
            }
            Popularity::Rising => Method::Rising,
            Popularity::PowerLaw(law) => Method::PowerLaw(PowerLawChooser::new(law, loaded)),
        };
        Self { loaded, method }
    }

    /// A record below `count`, which is at least the number loaded and never shrinks.
    pub fn draw(&mut self, random: &mut Random, count: u64) -> u64 {
        let count = count.max(1);
        loop {
            if let Some(record) = self.propose(random, count).filter(|&record| record < count) {
                return record;
            }
        }
    }

    fn propose(&mut self, random: &mut Random, count: u64) -> Option<u64> {
        let newest = count - 1;
        Some(match &mut self.method {
            Method::Uniform => random.random_range(0..self.loaded),
            Method::Zipfian { ranks, span } => ycsb_hash(ranks.draw(random)) % *span,
            Method::Latest(ages) => {
                // A thousandth more records hardly moves the distribution.
                if count > ages.items() + ages.items() / 1000 {
                    *ages = Zipf::new(count);
                }
                newest.checked_sub(ages.draw(random))?
            }
            Method::Hotspot { hot, share } => {
                let is_hot = *hot == self.loaded || random.random::<f64>() < *share;
                random.random_range(if is_hot { 0..*hot } else { *hot..self.loaded })
            }
            Method::Sequential { next, step } => {
                std::mem::replace(next, *next + *step) % self.loaded
            }
            Method::Exponential { mean } => {
                newest.checked_sub((-(1.0 - random.random::<f64>()).ln() * *mean) as u64)?
            }
            Method::UniformGrowing => random.random_range(0..count),
            Method::Pareto { scale } => {
                let u = 1.0 - random.random::<f64>();
                let fraction = (u.powf(-1.0 / PARETO_SHAPE) - 1.0) * *scale;
                // wtperf gives the whole tail to the first record.
                if fraction < 1.0 { (fraction * count as f64) as u64 } else { 0 }
            }
            Method::Rising => (random.random::<f64>().sqrt() * count as f64) as u64,
            Method::PowerLaw(chooser) => chooser.draw(random),
        })
    }
}
