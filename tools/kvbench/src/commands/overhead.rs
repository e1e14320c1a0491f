//! `kvbench overhead`: what kvbench adds to a cached read.
//!
//! It runs a workload of reads, then a bare loop that makes requests of the same distribution with
//! keys drawn ahead of time, and looks at nothing but each value's length. The difference is all that
//! kvbench does: choosing, spelling the key, fetching and checking the value, counting and timing.

use std::hint::black_box;
use std::io::{Write, stdout};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::{catch_interrupts, status};
use crate::cli::TrialArguments;
use crate::generate::{Chooser, Key, stream};
use crate::report::Columns;
use crate::run::{Setup, Site, run};
use crate::units::GIB;
use crate::workload::Workload;

const RECORDS: u64 = 1_000_000;
const READS: u64 = 3_000_000;
const ROUNDS: usize = 3;

/// A name, the number of fields and their length.
const SHAPES: [(&str, u32, u32); 2] = [("128 bytes", 1, 128), ("10 × 100 bytes", 10, 100)];

pub fn overhead(arguments: &TrialArguments) -> Result<ExitCode> {
    let interrupt = catch_interrupts()?;
    let mut table = Columns::new(["value", "bare read ns", "in kvbench ns", "added ns", "added"]);
    for (name, fields, length) in SHAPES {
        let mut workload = workload(fields, length)?;
        workload.scale(arguments.scale);
        let site = Site::new(None, None)?;
        let setup = site.setup(&workload.engine, &interrupt);
        // Other work on the machine only ever adds time, so the least of each is the best estimate.
        let (mut bare, mut whole) = (f64::INFINITY, f64::INFINITY);
        for _ in 0..ROUNDS {
            let outcome = run(&workload, &setup)?;
            if outcome.errors > 0 || outcome.interrupted {
                return Ok(status(&outcome));
            }
            whole = whole.min(1e9 / outcome.ops.per_sec());
            bare = bare.min(bare_read_nanos(&workload, &setup)?);
        }
        let added = whole - bare;
        let figures = [bare, whole, added].map(|nanos| format!("{nanos:.0}"));
        table.row(name, figures.into_iter().chain([format!("{:.0}%", 100.0 * added / bare)]));
    }
    write!(stdout(), "{table}")?;
    Ok(ExitCode::SUCCESS)
}

fn workload(fields: u32, length: u32) -> Result<Workload> {
    let settings = [
        format!("recordcount={RECORDS}"),
        format!("operationcount={READS}"),
        format!("fieldcount={fields}"),
        format!("fieldlength={length}"),
    ];
    let mut workload = Workload::builtin("ycsb-c", &settings)?;
    workload.engine.cache_size = 2 * GIB;
    workload.load.preload = true;
    Ok(workload)
}

fn bare_read_nanos(workload: &Workload, setup: &Setup) -> Result<f64> {
    let (main, reads) = (&workload.data.main, workload.run.operations.unwrap_or(0));
    let mut chooser = Chooser::new(workload.groups[0].requests, main.records, 0, 1);
    let (mut key, mut random) = (Key::new(workload.data.keys), stream(workload.seed, &[]));
    // End to end in one buffer, so that fetching the next key costs next to nothing.
    let (mut keys, mut ends) = (Vec::new(), vec![0]);
    for _ in 0..reads {
        keys.extend_from_slice(key.of(chooser.draw(&mut random, main.records)));
        ends.push(keys.len());
    }

    let db = setup.options.open(&setup.dir)?;
    let table = db.open_table(&main.name)?;
    table.scan(..).try_for_each(|row| row.map(drop))?;
    let start = Instant::now();
    for bounds in ends.windows(2) {
        let length = table.get_with(&keys[bounds[0]..bounds[1]], <[u8]>::len)?;
        ensure!(black_box(length).is_some(), "a loaded record is missing");
    }
    Ok(start.elapsed().as_nanos() as f64 / reads as f64)
}
