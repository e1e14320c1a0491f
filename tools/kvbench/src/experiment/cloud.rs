//! A local SSD as the tier in front of a network volume, beside the data on that SSD itself.

use anyhow::Result;

use super::Lab;
use super::lab::{GB, hit_percent};
use super::results::{Claim, Figure, Pick, Report, Shape};
use crate::run::Outcome;
use crate::units::MIB;
use crate::workload::Workload;

const LETTERS: [&str; 4] = ["C", "E", "B", "A"];

/// Before scaling: the data, the cache and the tier.
const GIGABYTES: (f64, f64, f64) = (1500.0, 84.0, 2700.0);

const BARE: &str = "cloud disk";
const TIERED: &str = "cloud disk, SSD tier";
const LOCAL: &str = "local disk";

const READS_ARE_LOCAL: Claim = Claim {
    id: "reads_are_local",
    claim: "With the tier, reads are about as fast as from the local disk.",
    paper: "In none of the papers.",
    test: "C and E have 85% of the local disk's throughput.",
};
const WRITERS_GAIN: Claim = Claim {
    id: "writers_gain",
    claim: "Workloads that write gain too, though every write goes to the cloud disk.",
    paper: "In none of the papers.",
    test: "B and A have twice the throughput of no tier.",
};

pub fn run(lab: &mut Lab) -> Result<Report> {
    let (cloud, basis, description) = lab.cloud_drive();
    let mut report = lab.conditions.report(
        "cloud",
        "How near does an SSD tier bring a network volume to a local SSD?",
        "This project's own",
        "YCSB's C, E, B and A on 1,000-byte records, with 16 threads and a cache of a twentieth of the \
         data. The tier holds all the data, starts empty, and has no limit on its writes.",
    );
    report.conditions.describe_as_ssd(&description);
    let figure = |name, title| Figure::new(Shape::Bars, name, title, "workload");
    let mut rates = figure("rate", "Thousands of operations a second");
    let mut share = figure("share", "Throughput relative to the local disk").marking_one();
    let mut hits = figure("hits", "Tier hit ratio, %");

    let records = ((GIGABYTES.0 * GB * lab.conditions.scale / 1000.0) as u64).max(1000);
    let settings = [&format!("recordcount={records}"), "threadcount=16", "operationcount=0"];
    let mut workloads = Vec::new();
    for letter in LETTERS {
        let name = format!("ycsb-{}", letter.to_lowercase());
        let mut workload = lab.timed(Workload::builtin(&name, &settings.map(String::from))?);
        workload.engine.cache_size = lab.size(GIGABYTES.1);
        workloads.push(workload);
    }
    let tier_size = lab.size(GIGABYTES.2).max(4 * MIB);
    let local = lab.local_drive();
    for drive in [&cloud, &local] {
        lab.on(drive, |lab| lab.load(&workloads[0]))?;
    }
    for _ in lab.repeats() {
        for (letter, workload) in LETTERS.into_iter().zip(&workloads) {
            let on_local = lab.on(&local, |lab| lab.run(workload, None))?;
            let bare = lab.on(&cloud, |lab| lab.run(workload, None))?;
            let tiered = lab.on(&cloud, |lab| lab.run(workload, Some(lab.ssd_tier(tier_size)?)))?;
            let rate = |outcome: &Outcome| outcome.ops.per_sec() / 1e3;
            for (name, outcome) in [(BARE, &bare), (TIERED, &tiered)] {
                rates.add(name, basis, letter, rate(outcome));
                share.add(name, basis, letter, rate(outcome) / rate(&on_local));
            }
            rates.add(LOCAL, super::results::Basis::Measured, letter, rate(&on_local));
            hits.add(TIERED, basis, letter, hit_percent(&tiered));
        }
    }

    let why = "The tier's file is on a slower disk than the local data, or runs were too short to fill it.";
    report.judge(READS_ARE_LOCAL, basis, why, |pick| {
        let [c, e] = ["C", "E"].map(|letter| share.at(pick, TIERED, letter));
        (vec![c - 0.85, e - 0.85], format!("C has {c:.2} of it, and E {e:.2}."))
    });
    let gain = |pick: Pick, letter| rates.at(pick, TIERED, letter) / rates.at(pick, BARE, letter);
    let why =
        "The volume's bandwidth goes to the log and to checkpoints, which no tier can take over.";
    report.judge(WRITERS_GAIN, basis, why, |pick| {
        let [b, a] = ["B", "A"].map(|letter| gain(pick, letter));
        (vec![b - 2.0, a - 2.0], format!("B has {b:.1} times, and A {a:.1}."))
    });
    report.figures = vec![rates, share, hits];
    Ok(report)
}
