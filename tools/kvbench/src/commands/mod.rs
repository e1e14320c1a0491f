//! The subcommands. Results go to standard output; warnings and progress to standard error.

mod demo;
mod experiment;
mod overhead;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::cli::{RunArguments, WorkloadArguments};
use crate::output::{Stdout, complain};
use crate::report;
use crate::run::{Outcome, Site};
use crate::workload::builtin;
pub use demo::demo;
pub use experiment::experiment;
pub use overhead::overhead;

/// What a shell reports for a process that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

pub fn run(arguments: &RunArguments) -> Result<ExitCode> {
    let workload = arguments.workload.resolve()?;
    warn(&workload.warnings);
    let interrupt = catch_interrupts()?;
    let site = Site::new(arguments.dir.as_deref(), workload.engine.tier.as_ref())?;
    if let Some(path) = &arguments.report {
        ensure_writable(path)?;
    }
    let origin = report::Origin::now();
    let outcome = crate::run::run(&workload, &site.setup(&workload.engine, &interrupt))?;

    warn(&outcome.warnings[workload.warnings.len()..]);
    // Neither result is lost because the other cannot be written.
    let reported = arguments.report.iter().try_for_each(|path| {
        fs::write(path, report::Page(&outcome, &origin).to_string())
            .with_context(|| cannot_write(path))
    });
    if arguments.json {
        print_json(&outcome)?;
    } else {
        write!(Stdout, "{}", report::Summary(&outcome))?;
    }
    reported.map(|()| status(&outcome))
}

pub fn check(arguments: &WorkloadArguments) -> Result<ExitCode> {
    let workload = arguments.resolve()?;
    warn(&workload.warnings);
    print_json(&workload)?;
    Ok(ExitCode::SUCCESS)
}

pub fn list() -> Result<ExitCode> {
    let width = builtin::ALL.iter().map(|builtin| builtin.name().len()).max().unwrap_or(0);
    for builtin in builtin::ALL {
        writeln!(Stdout, "{:width$}  {}", builtin.name(), builtin.summary())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A flag that the first Ctrl-C sets. A second one ends the process at once.
fn catch_interrupts() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register_conditional_shutdown(
        SIGINT,
        INTERRUPTED.into(),
        Arc::clone(&flag),
    )?;
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(flag)
}

/// Finds out before a long run, and without changing the file, whether its report can be written.
fn ensure_writable(path: &Path) -> Result<()> {
    let is_page = path.extension().is_some_and(|ending| ending == "html" || ending == "htm");
    ensure!(is_page || !path.exists(), "{}: it exists and is not named .html", cannot_write(path));
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(".".as_ref());
    let probe = match path.exists() {
        true => OpenOptions::new().append(true).open(path),
        false => tempfile::tempfile_in(dir),
    };
    probe.map(drop).with_context(|| cannot_write(path))
}

fn cannot_write(report: &Path) -> String {
    format!("cannot write the report {}", report.display())
}

fn warn(warnings: &[String]) {
    for warning in warnings {
        complain(format_args!("warning: {warning}"));
    }
}

fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(Stdout, "{}", serde_json::to_string_pretty(value)?)?)
}

/// Prints the outcome's errors, and gives the exit status that it calls for.
fn status(outcome: &Outcome) -> ExitCode {
    for message in &outcome.error_messages {
        complain(format_args!("error: {message}"));
    }
    match (outcome.errors, outcome.interrupted) {
        (1.., _) => ExitCode::FAILURE,
        (0, true) => INTERRUPTED.into(),
        (0, false) => ExitCode::SUCCESS,
    }
}
