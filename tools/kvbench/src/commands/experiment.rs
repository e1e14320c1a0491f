//! `kvbench experiment`: runs experiments, and writes their files as each one ends.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tierstone::Medium;

use super::{INTERRUPTED, catch_interrupts, warn};
use crate::cli::ExperimentArguments;
use crate::experiment::results::Report;
use crate::experiment::{Interrupted, Lab, Name, Plan, Purchase};
use crate::output::Stdout;
use crate::report::{FindingsPage, Plot, Verdicts};
use crate::units::{self, GIB, MIB};
use crate::workload::Workload;

/// Small enough for a tier to fill within seconds from a disk that does 10,000 reads in one.
const SCALE: f64 = 0.0002;

/// Table 4's budget, and the price of its tier where DRAM's is 1.
const MEMORY: u64 = 96 * GIB;
const PRICE_RATIO: f64 = 0.38;

/// That of flash, from Kassa et al.'s Table 1.
const SSD_PRICE_RATIO: f64 = 0.017;

fn plan(arguments: &ExperimentArguments) -> Result<Plan> {
    let ExperimentArguments { quick, purchase, .. } = arguments;
    let asks =
        purchase.workload.is_some() || purchase.memory.is_some() || purchase.dram_price.is_some();
    ensure!(
        arguments.name == Name::Cost || !asks,
        "--workload, --memory and the prices are for `kvbench experiment cost` alone"
    );
    ensure!(
        arguments.name == Name::Cost || purchase.medium.is_none(),
        "--medium is for `kvbench experiment cost` alone"
    );
    let is_ssd = purchase.medium == Some(Medium::Ssd);
    ensure!(
        purchase.medium != Some(Medium::Memory),
        "--medium must be optane or ssd: for memory, name a directory on it with --tier"
    );
    ensure!(
        arguments.disk.is_none() || is_ssd || [Name::Cloud, Name::All].contains(&arguments.name),
        "--disk is for `kvbench experiment cloud`, and for `cost --medium ssd`"
    );
    let open = |path: &Path| {
        let workload = Workload::open(path, &[])?;
        ensure!(
            workload.threads() > 0,
            "workload {}: it has no threads to measure",
            path.display()
        );
        warn(&workload.warnings);
        Ok(workload)
    };
    let workload = purchase.workload.as_deref().map(open).transpose()?;
    // A buyer's own workload runs at its own size, and so needs longer.
    let (scale, seconds) = match (&workload, quick) {
        (None, false) => (SCALE, 2.0),
        (None, true) => (SCALE, 1.0),
        (Some(_), false) => (1.0, 15.0),
        (Some(_), true) => (1.0, 3.0),
    };
    let (scale, memory) = (arguments.scale.unwrap_or(scale), purchase.memory.unwrap_or(MEMORY));
    if let Some(workload) = workload.as_ref() {
        let least = 6 * MIB * u64::from(workload.data.databases);
        ensure!(
            memory as f64 * scale >= least as f64,
            "--memory {} is too little to split: after --scale it must be {} or more",
            units::size(memory),
            units::size(least)
        );
    }
    Ok(Plan {
        scale,
        seconds: arguments.seconds.unwrap_or(seconds),
        repeats: arguments.repeats.map_or(if *quick { 1 } else { 5 }, usize::from),
        tier: arguments.tier.clone(),
        disk: arguments.disk.clone(),
        purchase: Purchase {
            workload,
            memory,
            is_ssd,
            dram_price: purchase.dram_price.unwrap_or(1.0),
            tier_price: purchase.tier_price.unwrap_or(if is_ssd {
                SSD_PRICE_RATIO
            } else {
                PRICE_RATIO
            }),
        },
    })
}

pub fn experiment(arguments: &ExperimentArguments) -> Result<ExitCode> {
    let (plan, out) = (plan(arguments)?, &arguments.out);
    let mut lab = Lab::new(plan, catch_interrupts()?)?;
    fs::create_dir_all(out)
        .and_then(|()| tempfile::tempfile_in(out))
        .with_context(|| format!("cannot write to --out {}", out.display()))?;
    check_no_foreign_files(out)?;
    if !lab.conditions.direct_io {
        warn(&["the temporary directory has no direct I/O, so no tier will gain much; set TMPDIR"
            .into()]);
    }
    let conditions = &lab.conditions;
    writeln!(
        Stdout,
        "{}; {}; {}",
        conditions.machine,
        conditions.medium_description,
        conditions.extent()
    )?;

    let page = page_of(arguments.name);
    let mut reports = Vec::new();
    for experiment in arguments.name.experiments() {
        let mut report = match experiment(&mut lab) {
            Err(error) if error.is::<Interrupted>() => return Ok(INTERRUPTED.into()),
            other => other?,
        };
        report.unsteady_runs = lab.take_unsteady_runs();
        if report.unsteady_runs > 0 {
            let runs = units::counted(report.unsteady_runs as u64, "run");
            report.answers.push(format!("{runs} had not reached a steady state: raise --seconds."));
        }
        reports.push(report);
        save(out, &page, &reports)?;
        write!(Stdout, "\n{}", Verdicts(&reports[reports.len() - 1]))?;
    }
    writeln!(Stdout, "\nThe page is {}", out.join(page).display())?;
    Ok(ExitCode::SUCCESS)
}

/// One experiment's page does not replace that of them all.
fn page_of(name: Name) -> String {
    if name == Name::All { "experiments.html".into() } else { format!("{name}.html") }
}

/// Earlier results are replaced, but not somebody's own `cost.json`.
fn check_no_foreign_files(out: &Path) -> Result<()> {
    let sign_of = |file: &str| {
        Name::value_variants().iter().find_map(|&name| match file {
            _ if file == format!("{name}.json") => Some("\"findings\""),
            _ if file == page_of(name) => Some("<title>kvbench: "),
            _ if file.starts_with(&format!("{name}-")) && file.ends_with(".svg") => {
                Some(Plot::SIGN)
            }
            _ => None,
        })
    };
    for entry in fs::read_dir(out).into_iter().flatten().flatten() {
        let (path, sign) = (entry.path(), sign_of(&entry.file_name().to_string_lossy()));
        let has = |sign| fs::read_to_string(&path).is_ok_and(|text| text.contains(sign));
        ensure!(sign.is_none_or(has), "{} is not kvbench's: name another --out", path.display());
    }
    Ok(())
}

/// Writes the last report's files, and the page of them all.
fn save(out: &Path, page: &str, reports: &[Report]) -> Result<()> {
    let write = |name: &str, text: String| {
        let path = out.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    let report = &reports[reports.len() - 1];
    write(&format!("{}.json", report.name), serde_json::to_string_pretty(report)? + "\n")?;
    for figure in &report.figures {
        let plot = Plot { figure, conditions: &report.conditions };
        write(&format!("{}-{}.svg", report.name, figure.name), plot.to_string())?;
    }
    write(page, FindingsPage(reports).to_string())
}
