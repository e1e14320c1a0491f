//! `kvctl`: inspects, copies and repairs Tierstone databases. `docs/kvctl.md` is its manual.
//!
//! | Module | Job |
//! | --- | --- |
//! | `cli` | The flags |
//! | `access` | Opening a database with no more rights than a command needs |
//! | `input` | Opening files of rows and values, and checking their limits |
//! | `rows`, `dump`, `load`, `upkeep` | The commands |
//! | `escape`, `record` | Any bytes as terminal text, and as JSON |
//! | `frame` | Telling a whole dump from a cut one |
//! | `output`, `failure` | Results, progress, errors and exit codes |

mod access;
mod cli;
mod dump;
mod escape;
mod failure;
mod frame;
mod input;
mod load;
mod output;
mod record;
mod rows;
mod upkeep;

use std::process::ExitCode;

use clap::Parser;

use crate::access::Access;
use crate::cli::{Cli, Command};
use crate::failure::Result;
use crate::output::Output;

fn main() -> ExitCode {
    let cli = Cli::parse();
    let mut out = Output::new(cli.json, cli.quiet);
    let result = run(&cli, &mut out);
    match result.and(out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(cli.json),
    }
}

fn run(cli: &Cli, out: &mut Output) -> Result {
    if let Command::Dump(dump) = &cli.command {
        dump::begin(dump, out)?;
    }
    let access = &Access::new(cli)?;
    match &cli.command {
        Command::Get { row, raw } => rows::get(access, row, *raw, out),
        Command::Put(put) => rows::put(access, put, out),
        Command::Delete(row) => rows::delete(access, row, out),
        Command::Scan(scan) => rows::scan(access, scan, out),
        Command::Tables { dir } => rows::tables(&access.read(dir)?, out),
        Command::Dump(dump) => dump::dump(access, dump, out),
        Command::Load(load) => load::load(access, load, out),
        Command::Stats { dir } => upkeep::stats(&access.read(dir)?, out),
        Command::Verify { dir } => upkeep::verify(&access.read(dir)?, out),
        Command::Compact { dir } => upkeep::compact(&access.write(dir, false)?, out),
        Command::Backup { dir, to } => upkeep::backup(&access.read(dir)?, to, out),
        Command::Copy(copy) => upkeep::copy(access, copy, out),
        Command::Salvage { dir, to } => upkeep::salvage(access, dir, to, out),
    }
}
