//! `kvctl`: inspects, copies and repairs Tierstone databases. `docs/kvctl.md` is its manual.
//!
//! | Module | Job |
//! | --- | --- |
//! | `cli` | The flags |
//! | `access` | Opening a database with no more rights than a command needs |
//! | `input` | Opening files of rows and values, and checking their limits |
//! | `rows`, `tables`, `database` | The commands on rows, on tables, and on the data file |
//! | `dump`, `load`, `backup`, `salvage` | The commands that move data in and out |
//! | `escape`, `record` | Any bytes as terminal text, and as JSON |
//! | `frame` | Telling a whole dump from a cut one |
//! | `output`, `failure` | Results, progress, errors and exit codes |

mod access;
mod backup;
mod cli;
mod database;
mod dump;
mod escape;
mod failure;
mod frame;
mod input;
mod load;
mod output;
mod record;
mod rows;
mod salvage;
mod tables;

use std::process::ExitCode;

use crate::access::Access;
use crate::cli::{Cli, Command};
use crate::failure::Result;
use crate::output::Output;

fn main() -> ExitCode {
    let cli = Cli::read();
    let mut out = Output::new(&cli);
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
        Command::DeleteRange(delete) => rows::delete_range(access, &delete.range, out),
        Command::Count(range) => rows::count(access, range, out),
        Command::Scan(scan) => rows::scan(access, scan, out),
        Command::Tables { dir } => tables::list(&access.read(dir)?, out),
        Command::DropTable { dir, table } => tables::drop(&access.write(dir, false)?, table, out),
        Command::RenameTable { dir, from, to } => {
            tables::rename(&access.write(dir, false)?, from, to, out)
        }
        Command::Dump(dump) => dump::dump(access, dump, out),
        Command::Load(load) => load::load(access, load, out),
        Command::Stats { dir } => database::stats(&access.read(dir)?, out),
        Command::Verify { dir } => database::verify(&access.read(dir)?, out),
        Command::Compact { dir } => database::compact(&access.write(dir, false)?, out),
        Command::Backup { dir, to } => backup::backup(&access.read(dir)?, to, out),
        Command::Copy(copy) => backup::copy(access, copy, out),
        Command::Salvage { dir, to } => salvage::salvage(access, dir, to, out),
    }
}
