//! The ten workloads that outgrow DRAM.

use anyhow::Result;
use tierstone::Admission;

use super::Lab;
use super::lab::{hit_percent, speed_up};
use super::results::{Claim, Figure, Report, Shape, extremes};

const READERS: [&str; 3] = ["evict-btree-large", "evict-btree-scan", "medium-btree-large"];
const MIXED: &str = "evict-bt-stress-multi-lg";
const WRITERS: [&str; 6] = [
    "500m-btree-50r50u",
    "chkpt-stress-lg",
    "overflow-130k-lg",
    "update-chkpt-btree-lg",
    "update-delta-mix1-lg",
    "update-grow-stress-lg",
];

const READERS_GAIN: Claim = Claim {
    id: "readers_gain",
    claim: "Read-dominant workloads gain a great deal.",
    paper: "Over 3 times, at a 97% hit ratio.",
    test: "Under `paper` all three gain, and one 3 times.",
};
const FEW_WRITES_LIMIT_IT: Claim = Claim {
    id: "few_writes_limit_it",
    claim: "A fifth of writes takes most of the gain away.",
    paper: "1.12 times, at a 20% hit ratio.",
    test: "Under `paper` it gains, but less than 1.5 times and less than every reader.",
};
const WRITERS_ARE_UNCHANGED: Claim = Claim {
    id: "writers_are_unchanged",
    claim: "Write-intensive workloads neither gain nor lose.",
    paper: "Hit ratios are 2% to 6%.",
    test: "Under `paper` all six are within a fifth of no tier, though the readers gain.",
};

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "large",
        "Which large workloads gain?",
        "Writes Hurt, Table 2 and Figure 6",
        "Table 2's workloads and caches, with a 180 GB tier that starts empty.",
    );
    let figure = |name, title| Figure::new(Shape::Bars, name, title, "workload");
    let mut gain = figure("throughput", "Throughput relative to no tier").marking_one();
    let mut hits = figure("hits", "Tier hit ratio, %");
    let mut removed = figure("removed", "Blocks removed, % of those inserted");
    for name in READERS.into_iter().chain([MIXED]).chain(WRITERS) {
        let workload = lab.wtperf(name)?;
        lab.load(&workload)?;
        for _ in lab.repeats() {
            let baseline = lab.run(&workload, None)?;
            for policy in [Admission::Paper, Admission::Adaptive] {
                let outcome = lab.run(&workload, Some(lab.tier(lab.size(180.0), policy)?))?;
                let (policy, tier) = (policy.to_string(), outcome.activity.tier);
                gain.add(&policy, lab.basis(), name, speed_up(&outcome, &baseline));
                hits.add(&policy, lab.basis(), name, hit_percent(&outcome));
                removed.add(
                    &policy,
                    lab.basis(),
                    name,
                    100.0 * tier.removals as f64 / tier.inserts as f64,
                );
            }
        }
    }

    let range = |figure: &Figure, pick, names: &[&str]| {
        extremes(names.iter().map(|name| figure.at(pick, "paper", name)))
    };
    let seen = |pick, names: &[&str]| {
        let ((least, most), (fewest, most_hits)) =
            (range(&gain, pick, names), range(&hits, pick, names));
        format!("{least:.2} to {most:.2} times, at hit ratios of {fewest:.0}% to {most_hits:.0}%.")
    };
    // A tier that does nothing changes no workload, and must not pass for one that leaves some alone.
    let readers_gain = |pick| READERS.map(|name| gain.at(pick, "paper", name) - 1.0);
    let why = "With few cores, the engine's own work for a miss is a large part of its time beside so fast a disk.";
    report.judge(READERS_GAIN, lab.basis(), why, |pick| {
        let most = range(&gain, pick, &READERS).1;
        (readers_gain(pick).into_iter().chain([most - 3.0]).collect(), seen(pick, &READERS))
    });
    let why = "Overlays absorb writes, so cached blocks live longer than WiredTiger's.";
    report.judge(FEW_WRITES_LIMIT_IT, lab.basis(), why, |pick| {
        let readers = range(&gain, pick, &READERS).0;
        let [gain, hits] = [&gain, &hits].map(|figure| figure.at(pick, "paper", MIXED));
        (
            vec![gain - 1.0, 1.5 - gain, readers - gain],
            format!("{gain:.2} times, at a {hits:.0}% hit ratio."),
        )
    });
    let why = "A short run holds only a few checkpoints, so throughput varies by this much with no tier too.";
    report.judge(WRITERS_ARE_UNCHANGED, lab.basis(), why, |pick| {
        let near = WRITERS.map(|name| gain.at(pick, "paper", name)).map(|it| [it - 0.8, 1.2 - it]);
        ([near.as_flattened(), &readers_gain(pick)].concat(), seen(pick, &WRITERS))
    });
    report.figures = vec![gain, hits, removed];
    Ok(report)
}
