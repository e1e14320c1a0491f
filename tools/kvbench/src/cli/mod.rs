//! The command line: the subcommands and their flags.

mod values;
mod workload;

use std::path::PathBuf;

use clap::{Args, Parser, value_parser};

use crate::experiment::Name;
use crate::units::parse_size;
use values::{factor, positive_seconds, price};
pub use workload::WorkloadArguments;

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
    /// For cloud and cost --medium ssd: a directory on a real network volume, instead of a model
    #[arg(long, value_name = "DIR")]
    pub disk: Option<PathBuf>,
    /// Multiply the data and the memory by this factor [default: 0.0002, or 1 with --workload]
    #[arg(long, value_name = "F", value_parser = factor)]
    pub scale: Option<f64>,
    /// Measure each run for this long, once it is steady [default: 2, or 15 with --workload]
    #[arg(long, value_name = "N", value_parser = positive_seconds)]
    pub seconds: Option<f64>,
    /// Runs of each case [default: 5]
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
    /// What the tier would be: optane, or ssd for a local SSD before a network volume
    /// [default: optane]
    #[arg(long)]
    pub medium: Option<tierstone::Medium>,
    /// The price of a GiB of DRAM [default: 1]
    #[arg(long, value_name = "PRICE", value_parser = price, requires = "tier_price")]
    pub dram_price: Option<f64>,
    /// The price of a GiB of tier [default: 0.38, or 0.017 for an SSD]
    #[arg(long, value_name = "PRICE", value_parser = price, requires = "dram_price")]
    pub tier_price: Option<f64>,
}
