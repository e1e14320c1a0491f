//! The same workloads on Tierstone and on its peers, in interleaved rounds, with ratios.

mod phases;
mod process;
mod stores;
mod suites;
mod table;
mod transactions;
mod workload;

use std::path::PathBuf;

use clap::Parser;

use crate::suites::Suite;
use crate::workload::KeyShape;

#[derive(Parser)]
struct Args {
    /// What to run; all but cloud by default
    suites: Vec<Suite>,
    /// How often each engine runs; the table has the medians
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Run only the engines whose names start with one of these
    #[arg(long, value_delimiter = ',')]
    engines: Vec<String>,
    /// Run only the groups of rows whose names start with one of these, such as "no tier"
    #[arg(long, value_delimiter = ',')]
    groups: Vec<String>,
    /// Records, instead of the suite's own number
    #[arg(long, value_parser = clap::value_parser!(u64).range(1000..=400_000_000))]
    records: Option<u64>,
    /// MiB of cache, instead of the suite's own
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
    cache_mib: Option<u64>,
    /// Bytes in a value, instead of the suite's own number
    #[arg(long, value_parser = clap::value_parser!(u16).range(16..))]
    value_size: Option<u16>,
    #[arg(long, default_value = "hashed")]
    keys: KeyShape,
    /// Draw keys uniformly, instead of by Zipf 0.99
    #[arg(long)]
    uniform: bool,
    /// Multiplies the length of every timed phase
    #[arg(long, default_value_t = 1.0, value_parser = factor)]
    time_scale: f64,
    /// Where the databases go, in a temporary directory; it must allow direct I/O
    #[arg(long, default_value = "/var/tmp")]
    dir: PathBuf,
    /// Where the tiers go
    #[arg(long, default_value = "/dev/shm")]
    tier_dir: PathBuf,
    /// The slow disk of the cloud suite. Its tier, and the data that it compares with, go in --dir
    #[arg(long, default_value = "/var/tmp")]
    cloud_dir: PathBuf,
}

fn factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.parse().ok().filter(|&factor| factor > 0.0 && factor <= 1000.0);
    factor.ok_or("expected a number above 0 and at most 1000")
}

fn main() {
    let args = Args::parse();
    let all = [
        Suite::Memory,
        Suite::Transactions,
        Suite::Outgrown,
        Suite::Unlogged,
        Suite::Tiered,
        Suite::Sync,
        Suite::Scale,
    ];
    for suite in if args.suites.is_empty() { &all[..] } else { &args.suites } {
        suite.run(&args).print();
    }
}
