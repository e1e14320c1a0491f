//! A DRAM level above the tier, shared by several databases under power-law traffic.

use anyhow::Result;
use nvcache::{Admission, Placement};

use super::Lab;
use super::lab::speed_up;
use super::results::{Basis, Claim, Figure, Report, Shape, extremes};
use crate::run::Outcome;
use crate::units::MIB;
use crate::workload::Workload;

/// Table 4's servers: a name, and the gigabytes of DRAM and of tier for blocks.
const SERVERS: [(&str, f64, f64); 3] =
    [("64-128", 40.0, 100.0), ("32-128", 12.0, 100.0), ("32-256", 12.0, 200.0)];
const BASELINE_GB: f64 = 40.0;
const DATA_GB: f64 = 400.0;
const SHARDS: u64 = 4;

/// A key, the mean value and their slot.
const RECORD: u64 = 90;

const DRAM_ONLY: &str = "DRAM only (64-0)";
const TIER_ONLY: &str = "tier only";
const DRAM_FIRST: &str = "dram-first";
const PLACEMENTS: [Placement; 3] =
    [Placement::DramFirst, Placement::TierFirst, Placement::Bidirectional];

const DRAM_FIRST_WINS: Claim = Claim {
    id: "dram_first_wins",
    claim: "DRAM-first is the fastest placement.",
    paper: "On every server.",
    test: "It has the highest throughput of the three on every server.",
};
const TIER_PAYS: Claim = Claim {
    id: "tier_pays",
    claim: "A large tier is worth half of the DRAM.",
    paper: "32-256 has 1.5 to 1.8 times the throughput of 64-0.",
    test: "With DRAM-first it has 1.5 times or more.",
};
const TAILS_SHRINK: Claim = Claim {
    id: "tails_shrink",
    claim: "DRAM-first shortens the tail of reads.",
    paper: "p95 by about 20%, and p99 by 10%.",
    test: "On 64-128, both are lower than on 64-0.",
};
const TIER_ALONE_SLOWS_THE_MEDIAN: Claim = Claim {
    id: "tier_alone_slows_the_median",
    claim: "Without a DRAM level the median read is slower.",
    paper: "2 to 4 times.",
    test: "On 64-128, p50 is at least twice that of 64-0.",
};

fn note_latencies(
    figures: &mut [Figure; 3],
    series: &str,
    basis: Basis,
    server: &str,
    outcome: &Outcome,
) {
    let read = outcome.ops.get("read").expect("reads are a kind of operation");
    for (figure, micros) in figures.iter_mut().zip([read.p50_us, read.p95_us, read.p99_us]) {
        figure.add(series, basis, server, micros);
    }
}

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "hybrid",
        "How do the three placements fare on the power-law workload?",
        "Hybrid cache, Figures 9 and 10",
        "ZippyDB's published traffic model on four databases, 400 GB in all, that share a tier which \
         admits every block read. Each has the smallest cache, so that the DRAM level does its work; \
         the baseline gives that DRAM to the caches. Servers are named for their gigabytes of DRAM and \
         of tier. The paper's own workloads are not public.",
    );
    let mut gain = Figure::new(Shape::Bars, "throughput", "Throughput relative to 64-0", "server")
        .marking_one();
    let mut latencies = ["p50", "p95", "p99"]
        .map(|name| Figure::new(Shape::Bars, name, format!("Read latency, {name}, µs"), "server"));
    let settings =
        [format!("shards={SHARDS}"), format!("num={}", lab.size(DATA_GB) / SHARDS / RECORD)];
    let mut workload = lab.fit(Workload::builtin("mixgraph", &settings)?)?;
    workload.run.sample_rate = 1;
    lab.load(&workload)?;
    for _ in lab.repeats() {
        workload.engine.cache_size = MIB + lab.size(BASELINE_GB) / SHARDS;
        let baseline = lab.run(&workload, None)?;
        workload.engine.cache_size = MIB;
        for (server, dram, size) in SERVERS {
            note_latencies(&mut latencies, DRAM_ONLY, Basis::Measured, server, &baseline);
            for placement in [None].into_iter().chain(PLACEMENTS.map(Some)) {
                let tier = lab.tier(lab.size(size), Admission::NoWriteAllocate)?;
                let (name, tier) = match placement {
                    Some(placement) => {
                        (placement.to_string(), tier.dram(lab.size(dram), placement))
                    }
                    None => (TIER_ONLY.into(), tier),
                };
                let outcome = lab.run(&workload, Some(tier))?;
                gain.add(&name, lab.basis(), server, speed_up(&outcome, &baseline));
                note_latencies(&mut latencies, &name, lab.basis(), server, &outcome);
            }
        }
    }

    let why = "All three hold nearly the same blocks, and a miss costs far more than either level's hit, so noise decides.";
    report.judge(DRAM_FIRST_WINS, lab.basis(), why, |pick| {
        let ratios = SERVERS.map(|(server, ..)| {
            let others =
                PLACEMENTS[1..].iter().map(|other| gain.at(pick, &other.to_string(), server));
            gain.at(pick, DRAM_FIRST, server) / extremes(others).1
        });
        let (least, most) = extremes(ratios);
        (
            ratios.map(|ratio| ratio - 1.0).into(),
            format!("It has {least:.2} to {most:.2} times the better of the others."),
        )
    });
    let why = "The baseline's DRAM holds decoded hot rows, which serve this traffic better than as many bytes of blocks.";
    report.judge(TIER_PAYS, lab.basis(), why, |pick| {
        let gain = gain.at(pick, DRAM_FIRST, "32-256");
        (vec![gain - 1.5], format!("{gain:.2} times."))
    });
    let relative = |pick, series| {
        latencies
            .each_ref()
            .map(|figure| figure.at(pick, series, "64-128") / figure.at(pick, DRAM_ONLY, "64-128"))
    };
    let why = "The slowest reads go to the disk in either case, and wait there behind the writes.";
    report.judge(TAILS_SHRINK, lab.basis(), why, |pick| {
        let [_, p95, p99] = relative(pick, DRAM_FIRST);
        (
            vec![1.0 - p95, 1.0 - p99],
            format!("p95 is {p95:.2} times that of 64-0, and p99 {p99:.2} times."),
        )
    });
    let why = "The engine's own cache, even at its smallest, still answers the median read.";
    report.judge(TIER_ALONE_SLOWS_THE_MEDIAN, lab.basis(), why, |pick| {
        let [p50, ..] = relative(pick, TIER_ONLY);
        (vec![p50 - 2.0], format!("{p50:.2} times."))
    });
    report.figures = [gain].into_iter().chain(latencies).collect();
    Ok(report)
}
