//! What one caller costs another, and how time grows with the work.
//!
//! Each figure is a ratio of runs that take turns, and the median of a few. Arguments pick the cases
//! whose names contain them. The databases are in `TMPDIR`.

mod beside;
mod growth;
mod overlap;

use std::ops::Deref;
use std::time::Instant;

use tempfile::TempDir;
use tierstone::{Db, Options};

const ROUNDS: usize = 3;

/// A name, what the figures mean, and how to measure them.
type Case = (&'static str, &'static str, fn() -> Vec<f64>);

struct Scratch {
    db: Db,
    dir: TempDir,
}

impl Scratch {
    fn new(options: Options) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { db: options.open(dir.path()).unwrap(), dir }
    }

    /// With the keys below `rows`.
    fn loaded(options: Options, rows: u64) -> Self {
        let db = Self::new(options);
        db.bulk_load((0..rows).map(|n| (key(n), value::<100>(n)))).unwrap();
        db
    }
}

impl Deref for Scratch {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

fn key(n: u64) -> [u8; 8] {
    n.to_be_bytes()
}

/// No two are alike.
fn scattered_key(n: u64) -> [u8; 8] {
    key(n.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Half of it compresses.
fn value<const LEN: usize>(n: u64) -> [u8; LEN] {
    let mut value = [0; LEN];
    fastrand::Rng::with_seed(n).fill(&mut value[..LEN / 2]);
    value
}

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn main() {
    let filters = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    for (name, meaning, measure) in [beside::CASES, growth::CASES, overlap::CASES].concat() {
        if filters.is_empty() || filters.iter().any(|filter| name.contains(filter)) {
            let rounds = [(); ROUNDS].map(|()| measure());
            let median = |i: usize| {
                let mut figures = rounds.each_ref().map(|round| round[i]);
                figures.sort_by(f64::total_cmp);
                format!("{:.2}", figures[ROUNDS / 2])
            };
            println!(
                "{name:<52} {meaning}: {}",
                Vec::from_iter((0..rounds[0].len()).map(median)).join(", ")
            );
        }
    }
}
