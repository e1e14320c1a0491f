//! The command line. Flags are applied after `-o` and `--scale`, so they mean just what they say.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, value_parser};
use tierstone::{Admission, Compression, Durability, Medium};

use crate::experiment::Name;
use crate::units::parse_size;
use crate::workload::limits::{MAX_SECONDS, MAX_THREADS};
use crate::workload::{Engine, TierSettings, Workload};

/// Runs YCSB, wtperf and power-law workloads on Tierstone, and checks every value that it reads.
#[derive(Parser)]
#[command(name = "kvbench", version)]
pub enum Command {
    /// Load a workload's data, run it, and print the results
    Run(Box<RunArguments>),
    /// Print a workload as JSON, with all defaults and flags applied, without running it
    Check(Box<WorkloadArguments>),
    /// List the built-in workloads
    List,
    /// Compare a workload larger than its cache without a tier and with one
    Demo(TrialArguments),
    /// Repeat the papers' experiments, or find how much tier to buy
    Experiment(Box<ExperimentArguments>),
    /// Replay a block trace through the tier's admission and eviction
    Trace(crate::trace::Args),
    /// Measure what kvbench itself adds to a cached read
    Overhead(TrialArguments),
}

#[derive(Args)]
pub struct RunArguments {
    /// Keep the database here, and use again any data that kvbench left
    /// [default: a temporary directory]
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// Print the results as one JSON object
    #[arg(long)]
    pub json: bool,
    /// Also write a page of charts
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
    #[command(flatten)]
    pub workload: WorkloadArguments,
}

#[derive(Args)]
pub struct TrialArguments {
    /// Multiply the data, the caches and the times by this factor
    #[arg(long, value_name = "F", value_parser = factor, default_value = "1")]
    pub scale: f64,
}

#[derive(Args)]
pub struct ExperimentArguments {
    pub name: Name,
    /// Make one run of each case, and with --workload a short one
    #[arg(long)]
    pub quick: bool,
    /// Where the JSON, the plots and the page go
    #[arg(long, value_name = "DIR", default_value = "kvbench-experiments")]
    pub out: PathBuf,
    /// Measure a real medium instead of modelling Optane: a directory on it, or a new file's path
    #[arg(long, value_name = "PATH")]
    pub tier: Option<PathBuf>,
    /// Multiply the data and the memory by this factor [default: 0.0002, or 1 with --workload]
    #[arg(long, value_name = "F", value_parser = factor)]
    pub scale: Option<f64>,
    /// Warm each run up for this long, and measure it for as long [default: 1, or 15 with
    /// --workload]
    #[arg(long, value_name = "N", value_parser = positive_seconds)]
    pub seconds: Option<f64>,
    /// Runs of each case [default: 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    pub repeats: Option<u8>,
    #[command(flatten)]
    pub purchase: PurchaseArguments,
}

#[derive(Args)]
#[command(next_help_heading = "For cost")]
pub struct PurchaseArguments {
    /// Your own workload file, instead of the paper's
    #[arg(long, value_name = "WORKLOAD", requires = "memory")]
    pub workload: Option<PathBuf>,
    /// DRAM and tier together, such as 64GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "workload")]
    pub memory: Option<u64>,
    /// The price of a GiB of DRAM [default: 1]
    #[arg(long, value_name = "PRICE", value_parser = price, requires = "tier_price")]
    pub dram_price: Option<f64>,
    /// The price of a GiB of tier [default: 0.38]
    #[arg(long, value_name = "PRICE", value_parser = price, requires = "dram_price")]
    pub tier_price: Option<f64>,
}

#[derive(Args)]
pub struct WorkloadArguments {
    /// A YCSB, wtperf or mixgraph file, or a name from `kvbench list`
    #[arg(value_name = "WORKLOAD")]
    source: PathBuf,
    /// Add a setting, as if it were the file's last line
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = setting)]
    overrides: Vec<String>,
    /// Multiply the records, operations, caches and times by this factor
    #[arg(long, value_name = "F", value_parser = factor)]
    scale: Option<f64>,
    /// Worker threads for each database
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_THREADS as i64))]
    threads: Option<u32>,
    /// End the measured phase after this long, if nothing ends it sooner
    #[arg(long, value_name = "N", value_parser = positive_seconds)]
    seconds: Option<f64>,
    /// Run this long before measuring
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    warmup: Option<f64>,
    /// The seed of every random choice
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The part of each value that is zeros
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=100))]
    compressibility: Option<u8>,
    /// Load through ordinary writes, never the engine's bulk load
    #[arg(long)]
    no_bulk: bool,
    #[command(flatten)]
    engine: EngineArguments,
}

#[derive(Args)]
#[command(next_help_heading = "Engine")]
struct EngineArguments {
    /// The cache of each database, such as 48MiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// Bypass the operating system's cache
    #[arg(long)]
    direct_io: bool,
    /// none, lz4, zstd or zstd:LEVEL
    #[arg(long, value_name = "NAME")]
    compression: Option<Compression>,
    /// sync, buffered or checkpoint: a commit survives power loss, a killed process, or nothing yet
    #[arg(long, value_name = "NAME")]
    durability: Option<Durability>,
    /// The tier's file or device, or a directory for a temporary file [default: in memory]
    #[arg(long, value_name = "PATH")]
    tier: Option<PathBuf>,
    /// The tier's size, such as 1GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    tier_size: Option<u64>,
    /// Which blocks enter the tier: adaptive, paper, always, no-write-allocate, small-bypass or
    /// write-around [default: adaptive]
    #[arg(long, value_name = "NAME")]
    admission: Option<Admission>,
    /// What the tier is on: optane, memory or ssd [default: detected]
    #[arg(long, value_name = "NAME")]
    medium: Option<Medium>,
    /// Run without the tier that the workload asks for
    #[arg(long, conflicts_with_all = ["tier", "tier_size", "admission", "medium"])]
    no_tier: bool,
}

impl WorkloadArguments {
    pub fn resolve(&self) -> Result<Workload> {
        let mut workload = Workload::open(&self.source, &self.overrides)?;
        if let Some(factor) = self.scale {
            workload.scale(factor);
        }
        if let Some(threads) = self.threads {
            workload.set_threads(threads)?;
        }
        let Workload { run, data, load, .. } = &mut workload;
        run.seconds = run.seconds.into_iter().chain(self.seconds).reduce(f64::min);
        run.warmup_seconds = self.warmup.unwrap_or(run.warmup_seconds);
        data.values.compressibility = self.compressibility.unwrap_or(data.values.compressibility);
        load.bulk &= !self.no_bulk;
        workload.seed = self.seed;
        self.engine.apply(&mut workload.engine)?;
        if !workload.run.has_end() && !workload.groups.is_empty() {
            let warning =
                "no time and no number of operations is set, so only the load runs; see --seconds";
            workload.warnings.push(warning.into());
        }
        workload.validate().with_context(|| format!("workload {}", self.source.display()))?;
        Ok(workload)
    }
}

impl EngineArguments {
    fn apply(&self, engine: &mut Engine) -> Result<()> {
        engine.cache_size = self.cache_size.unwrap_or(engine.cache_size);
        engine.direct_io |= self.direct_io;
        engine.compression = self.compression.unwrap_or(engine.compression);
        engine.durability = self.durability.unwrap_or(engine.durability);
        if self.no_tier {
            engine.tier = None;
        }
        if let Some(size) = self.tier_size {
            engine.tier.get_or_insert_with(|| TierSettings::in_memory(size)).size = size;
        }
        let Some(tier) = &mut engine.tier else {
            let describes_tier =
                self.tier.is_some() || self.admission.is_some() || self.medium.is_some();
            ensure!(!describes_tier, "--tier, --admission and --medium need --tier-size");
            return Ok(());
        };
        tier.path = self.tier.clone().or(tier.path.take());
        tier.admission = self.admission.unwrap_or(tier.admission);
        tier.medium = self.medium.or(tier.medium);
        Ok(())
    }
}

fn setting(text: &str) -> Result<String> {
    ensure!(text.contains('='), "expected KEY=VALUE");
    Ok(text.to_owned())
}

fn factor(text: &str) -> Result<f64> {
    let factor = text.parse().ok().filter(|&factor| factor > 0.0 && factor <= 1000.0);
    factor.context("expected a number above 0 and at most 1000")
}

fn price(text: &str) -> Result<f64> {
    let price = text.parse().ok().filter(|&price: &f64| price > 0.0 && price <= 1e12);
    price.context("expected a plain number above 0, such as 3.50")
}

fn seconds(text: &str) -> Result<f64> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds));
    seconds.context("expected a number of seconds, up to a year")
}

fn positive_seconds(text: &str) -> Result<f64> {
    Some(seconds(text)?).filter(|&seconds| seconds > 0.0).context("expected more than 0 seconds")
}
