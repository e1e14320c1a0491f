//! `kvbench` runs YCSB, wtperf and power-law workloads on Tierstone, and checks every value it
//! reads.
//!
//! - [`workload`] reads a file of any format into one description.
//! - [`generate`] makes keys, values and the order of requests.
//! - [`run`] runs a workload on the engine and gives its outcome, which [`report`] presents.
//! - [`trace`] replays block traces through the tier alone, and has its own flags and output.
//! - [`experiment`] repeats the experiments of the papers behind the tier.
//! - [`machine`] says what the results were measured on.
//! - [`cli`] holds the flags, and [`commands`] puts the parts together and writes to [`output`].
//!
//! The exit status is 0 on success, 1 on any error, 2 for a wrong flag and 130 after Ctrl-C.

#![forbid(unsafe_code)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod cli;
mod commands;
mod experiment;
mod generate;
mod machine;
mod output;
mod report;
mod run;
mod trace;
mod units;
mod workload;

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
        output::complain(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}
