//! `kvbench` runs YCSB, wtperf and power-law workloads on Tierstone, and checks every value it
//! reads.
//!
//! - [`workload`] reads a file of any format into one description.
//! - [`generate`] makes keys, values and the order of requests.
//! - [`run`] runs a workload on the engine and gives its outcome, which [`report`] presents.
//! - [`trace`] replays block traces through the tier alone, and has its own flags and output.
//! - [`experiment`] repeats the experiments of the papers behind the tier.
//! - [`cli`] holds the flags, and [`commands`] puts the parts together.
//!
//! The exit status is 0 on success, 1 on any error, 2 for a wrong flag and 130 after Ctrl-C.

#![forbid(unsafe_code)]

mod cli;
mod commands;
mod experiment;
mod generate;
mod report;
mod run;
mod trace;
mod units;
mod workload;

use std::io;
use std::process::ExitCode;

use clap::Parser;

use cli::Command;

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(arguments) => commands::run(&arguments),
        Command::Check(arguments) => commands::check(&arguments),
        Command::List => commands::list(),
        Command::Demo(arguments) => commands::demo(&arguments),
        Command::Experiment(arguments) => commands::experiment(&arguments),
        Command::Trace(arguments) => trace::run(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Overhead(arguments) => commands::overhead(&arguments),
    };
    result.unwrap_or_else(|error| {
        // Whoever reads the output, `head` perhaps, has seen enough.
        let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
        if kind != Some(io::ErrorKind::BrokenPipe) {
            eprintln!("error: {error:#}");
        }
        ExitCode::FAILURE
    })
}
