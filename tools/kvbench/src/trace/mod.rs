//! `kvbench trace`: replays block accesses through the tier's real admission and eviction code.
//!
//! The tier is in private memory, on a simulated clock and without a thread, so the same arguments
//! always give the same result.

mod reader;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nvcache::{Admission, Backing, Cache, Key, Medium};

use crate::output::Stdout;

const BLOCK: usize = 4096;

/// Replays a trace through the tier's admission and eviction.
#[derive(clap::Args, Debug)]
pub struct Args {
    /// The trace, plain or zstd. A line is one block id, or a first block, a count and two unused
    /// fields
    file: PathBuf,

    /// How many blocks the cache holds; each takes 4 KiB of memory
    #[arg(long, value_name = "N")]
    blocks: u64,

    /// adaptive, paper, always, no-write-allocate, small-bypass or write-around
    #[arg(long, default_value_t = Admission::Adaptive)]
    admission: Admission,

    /// Whose write budget and cleaning to follow: memory, optane or ssd
    #[arg(long, default_value_t = Medium::Memory)]
    medium: Medium,

    /// Lookups in a simulated second, for the paper's eviction and an SSD's daily budget
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,

    /// Print one JSON object and nothing else
    #[arg(long)]
    json: bool,
}

#[derive(Debug, PartialEq, serde::Serialize)]
struct Outcome {
    blocks: u64,
    admission: Admission,
    medium: Medium,
    lookups: u64,
    hits: u64,
    inserts: u64,
    blocks_moved: u64,
    hit_ratio: f64,
    /// Inserts and moves together.
    writes_per_lookup: f64,
}

/// Replays the trace and prints the outcome.
pub fn run(args: &Args) -> Result<()> {
    let mut replay = Replay::new(args)?;
    reader::for_each_block(&args.file, |id| replay.access(id))?;
    let outcome = replay.outcome(args);
    ensure!(outcome.lookups > 0, "the trace {} has no accesses", args.file.display());

    let out = &mut Stdout;
    if args.json {
        writeln!(out, "{}", serde_json::to_string(&outcome)?)?;
    } else {
        writeln!(out, "{} on {}, {} blocks", args.admission, args.medium, args.blocks)?;
        writeln!(out, "lookups            {:>10}", outcome.lookups)?;
        writeln!(out, "blocks inserted    {:>10}", outcome.inserts)?;
        writeln!(out, "blocks moved       {:>10}", outcome.blocks_moved)?;
        writeln!(out, "hit ratio          {:>9.2}%", 100.0 * outcome.hit_ratio)?;
        writeln!(out, "writes per lookup  {:>9.2}%", 100.0 * outcome.writes_per_lookup)?;
    }
    Ok(())
}

struct Replay {
    cache: Cache,
    /// The lookups so far, which drive the clock.
    lookups: Arc<AtomicU64>,
    block: [u8; BLOCK],
}

impl Replay {
    fn new(args: &Args) -> Result<Self> {
        let tier = nvcache::lab::simulated(args.medium, args.blocks, BLOCK).with_context(|| {
            format!("no tier holds {} blocks: --blocks must be from 5 to 4 billion", args.blocks)
        })?;
        let lookups = Arc::new(AtomicU64::new(0));
        let (elapsed, rate) = (Arc::clone(&lookups), args.rate);
        let clock = move || Duration::from_secs(elapsed.load(Relaxed)) / rate;
        let cache =
            nvcache::lab::clocked(tier.admission(args.admission), clock).open(Backing::Direct)?;
        Ok(Self { cache, lookups, block: [0; BLOCK] })
    }

    fn access(&mut self, id: u64) {
        self.lookups.fetch_add(1, Relaxed);
        let key = Key(id.into());
        if !self.cache.lookup(key, &mut self.block) {
            self.cache.admit(key, &self.block);
        }
        self.cache.settle();
    }

    fn outcome(&self, args: &Args) -> Outcome {
        let stats = self.cache.stats();
        Outcome {
            blocks: args.blocks,
            admission: args.admission,
            medium: args.medium,
            lookups: stats.lookups,
            hits: stats.hits,
            inserts: stats.inserts,
            blocks_moved: stats.blocks_moved,
            hit_ratio: stats.hit_ratio(),
            writes_per_lookup: (stats.inserts + stats.blocks_moved) as f64 / stats.lookups as f64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replay(medium: Medium, blocks: u64, trace: impl Iterator<Item = u64>) -> Outcome {
        let (file, admission) = (PathBuf::new(), Admission::Always);
        let args = Args { file, blocks, admission, medium, rate: 100, json: false };
        let mut replay = Replay::new(&args).unwrap();
        trace.for_each(|id| replay.access(id));
        replay.outcome(&args)
    }

    #[test]
    fn the_cache_holds_exactly_the_blocks_asked_for() {
        for medium in [Medium::Memory, Medium::Optane, Medium::Ssd] {
            for blocks in [5, 100, 1526] {
                let twice = |len| (0..len).chain(0..len);
                assert_eq!(replay(medium, blocks, twice(blocks)).hit_ratio, 0.5);
                assert!(replay(medium, blocks, twice(blocks + 1)).hits <= blocks);
            }
        }
    }

    #[test]
    fn writes_include_moves_and_a_replay_is_repeatable() {
        let trace = || (0..20_000).map(|i| if i % 2 == 0 { i % 101 } else { i });
        let outcome = replay(Medium::Ssd, 500, trace());
        assert!(outcome.blocks_moved > 0);
        assert!(outcome.writes_per_lookup > 1.0 - outcome.hit_ratio);
        assert_eq!(outcome, replay(Medium::Ssd, 500, trace()));
    }
}
