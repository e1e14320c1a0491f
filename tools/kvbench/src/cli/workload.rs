//! The flags that name a workload and change it. They are applied after `-o` and `--scale`, so they
//! mean just what they say.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use tierstone::{Admission, Compression, Durability, Medium};

use super::values::{factor, positive_seconds, seconds, setting};
use crate::units::parse_size;
use crate::workload::limits::MAX_THREADS;
use crate::workload::{Chores, Engine, TierSettings, Workload};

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
        if let Some(percent) = self.compressibility {
            data.values.set_compressibility(percent);
        }
        load.bulk &= !self.no_bulk;
        workload.seed = self.seed;
        self.engine.apply(&mut workload.engine)?;
        if !workload.run.has_end() && !workload.groups.is_empty() {
            let warning =
                "no time and no number of operations is set, so only the load runs; see --seconds";
            workload.warnings.push(warning.into());
        }
        if workload.run.has_end() && workload.groups.is_empty() {
            let warning = match workload.chores == Chores::default() {
                true => "no threads are set, so nothing will run after the load",
                false => "no threads are set, so only background work will run after the load",
            };
            workload.warnings.push(format!("{warning}; add threads=((count=1,reads=1))"));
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
