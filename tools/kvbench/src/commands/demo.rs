//! `kvbench demo`: the same reads of the same data, without a tier and with one.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;

use super::{catch_interrupts, status};
use crate::cli::TrialArguments;
use crate::output::Stdout;
use crate::report::Comparison;
use crate::run::{Site, run};
use crate::units::{self, MIB};
use crate::workload::{TierSettings, Workload};

const RECORDS: u64 = 200_000;
const CACHE_SIZE: u64 = 16 * MIB;
const TIER_SIZE: u64 = 256 * MIB;
const WARMUP_SECONDS: f64 = 4.0;
const SECONDS: f64 = 5.0;

pub fn demo(arguments: &TrialArguments) -> Result<ExitCode> {
    let mut workload = workload()?;
    workload.scale(arguments.scale);
    let interrupt = catch_interrupts()?;
    let site = Site::new(None, workload.engine.tier.as_ref())?;
    workload.engine.direct_io = site.has_direct_io();
    introduce(&workload, &site)?;

    let mut setup = site.setup(&workload.engine, &interrupt);
    setup.dir.push("data");
    std::fs::create_dir(&setup.dir)?;
    let tier = setup.tier.take();
    let without = run(&workload, &setup)?;
    if without.errors > 0 || without.interrupted {
        return Ok(status(&without));
    }
    setup.tier = tier;
    let with = run(&workload, &setup)?;
    write!(Stdout, "{}", Comparison([("no tier", &without), ("with a tier", &with)]))?;
    Ok(status(&with))
}

fn workload() -> Result<Workload> {
    let settings =
        [format!("recordcount={RECORDS}"), "operationcount=0".into(), "threadcount=2".into()];
    let mut workload = Workload::builtin("ycsb-c", &settings)?;
    workload.engine.cache_size = CACHE_SIZE;
    workload.engine.tier = Some(TierSettings::in_memory(TIER_SIZE));
    workload.run.warmup_seconds = WARMUP_SECONDS;
    workload.run.seconds = Some(SECONDS);
    Ok(workload)
}

fn introduce(workload: &Workload, site: &Site) -> Result<()> {
    let Workload { data, engine, run, .. } = workload;
    let io = match engine.direct_io {
        true => "read with direct I/O",
        false => "read from memory, as there is no direct I/O there: expect little gain",
    };
    let medium = match site.tier_is_in_memory() {
        true => "ordinary DRAM (tmpfs), standing in for NVRAM or CXL memory",
        false => "an ordinary file, standing in for NVRAM, as there is no tmpfs with room",
    };
    let tier_size = engine.tier.as_ref().map_or(0, |tier| tier.size);
    let out = &mut Stdout;
    writeln!(
        out,
        "Zipfian reads (YCSB C) on 2 threads, for {} s after {} s of warm-up.\n",
        run.seconds.unwrap_or(0.0),
        run.warmup_seconds
    )?;
    writeln!(
        out,
        "Data   {} in {}, {io}",
        units::size(data.records() * u64::from(data.values.max_size)),
        std::env::temp_dir().display()
    )?;
    writeln!(out, "Cache  {}", units::size(engine.cache_size))?;
    writeln!(out, "Tier   {} on {medium}\n", units::size(tier_size))?;
    Ok(())
}
