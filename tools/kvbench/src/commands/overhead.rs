//! `kvbench overhead`: what kvbench adds to a cached read.
//!
//! It runs a workload of reads, then bare loops that make requests of the same distribution with
//! keys drawn ahead of time. One loop takes only each value's length. The other reads every byte,
//! as a caller would, and what kvbench takes beyond that is its own: choosing, spelling the key,
//! checking, counting and timing.

use std::hint::black_box;
use std::io::Write;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, ensure};
use tierstone::{Db, Table};

use super::{catch_interrupts, status};
use crate::cli::TrialArguments;
use crate::generate::{Chooser, Key, stream};
use crate::output::Stdout;
use crate::report::Columns;
use crate::run::{Setup, Site, run};
use crate::units::GIB;
use crate::workload::Workload;

const RECORDS: u64 = 1_000_000;
const READS: u64 = 2_000_000;
const ROUNDS: usize = 3;

/// A name, the number of fields and their length.
const SHAPES: [(&str, u32, u32); 2] = [("128 bytes", 1, 128), ("10 × 100 bytes", 10, 100)];

pub fn overhead(arguments: &TrialArguments) -> Result<ExitCode> {
    let interrupt = catch_interrupts()?;
    let mut table = Columns::new([
        "value",
        "finding ns",
        "and reading ns",
        "in kvbench ns",
        "added ns",
        "added",
    ]);
    for (name, fields, length) in SHAPES {
        let mut workload = workload(fields, length)?;
        workload.scale(arguments.scale);
        let site = Site::new(None, None)?;
        let setup = site.setup(&workload.engine, &interrupt);
        // Other work on the machine only ever adds time, so the least of each is the best estimate.
        let [mut finding, mut reading, mut whole] = [f64::INFINITY; 3];
        for _ in 0..ROUNDS {
            let outcome = run(&workload, &setup)?;
            if outcome.errors > 0 || outcome.interrupted {
                return Ok(status(&outcome));
            }
            whole = whole.min(1e9 / outcome.ops.per_sec());
            let bare = BareLoop::new(&workload, &setup)?;
            finding = finding.min(bare.nanos(<[u8]>::len)?);
            reading =
                reading.min(bare.nanos(|value| value.iter().fold(0, |sum, byte| sum ^ byte))?);
        }
        let added = whole - reading;
        let figures = [finding, reading, whole, added].map(|nanos| format!("{nanos:.0}"));
        table.row(name, figures.into_iter().chain([format!("{:.0}%", 100.0 * added / reading)]));
    }
    write!(Stdout, "{table}")?;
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

/// The workload's data, all cached, and its requests.
struct BareLoop {
    _db: Db,
    table: Table,
    /// End to end in one buffer, so that fetching the next key costs next to nothing.
    keys: Vec<u8>,
    bounds: Vec<usize>,
}

impl BareLoop {
    fn new(workload: &Workload, setup: &Setup) -> Result<Self> {
        let main = &workload.data.main;
        let mut chooser = Chooser::new(workload.groups[0].requests, main.records, 0, 1);
        let (mut key, mut random) = (Key::new(workload.data.keys), stream(workload.seed, &[]));
        let (mut keys, mut bounds) = (Vec::new(), vec![0]);
        for _ in 0..workload.run.operations.unwrap_or(0) {
            keys.extend_from_slice(key.of(chooser.draw(&mut random, main.records)));
            bounds.push(keys.len());
        }
        let db = setup.options.open(&setup.dir)?;
        let table = db.open_table(&main.name)?;
        table.scan(..).try_for_each(|row| row.map(drop))?;
        Ok(Self { _db: db, table, keys, bounds })
    }

    /// The mean time of a read that does `look` with the value.
    fn nanos<T>(&self, look: impl Fn(&[u8]) -> T) -> Result<f64> {
        let requests = self.bounds.windows(2);
        let (count, start) = (requests.len(), Instant::now());
        for bounds in requests {
            let found = self.table.get_with(&self.keys[bounds[0]..bounds[1]], &look)?;
            ensure!(black_box(found).is_some(), "a loaded record is missing");
        }
        Ok(start.elapsed().as_nanos() as f64 / count as f64)
    }
}
