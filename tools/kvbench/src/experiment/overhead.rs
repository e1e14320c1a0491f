//! Workloads that fit in DRAM, which a tier can only slow.

use anyhow::Result;
use nvcache::{Admission, Eviction};

use super::Lab;
use super::lab::speed_up;
use super::results::{Claim, Figure, Report, Shape, extremes};

/// Each with the size of its data in Table 2, in gigabytes.
const WORKLOADS: [(&str, f64); 3] =
    [(READS, 120.0), ("evict-bt-stress-multi-lg", 250.0), (UPDATES, 134.0)];
const READS: &str = "evict-btree-large";
const UPDATES: &str = "chkpt-stress-lg";

const DATA_GB: f64 = 12.0;
const DRAM_GB: f64 = 16.0;

const POLICIES: [Admission; 5] = [
    Admission::Always,
    Admission::NoWriteAllocate,
    Admission::SmallBypass,
    Admission::Paper,
    Admission::Adaptive,
];

const ADMITTING_ALL_COSTS: Claim = Claim {
    id: "admitting_all_costs",
    claim: "Admitting every block slows small workloads.",
    paper: "By about 20% if they only read, and by up to 91%.",
    test: "`always` costs some workload 20% or more.",
};
const THROTTLING_IS_FREE: Claim = Claim {
    id: "throttling_is_free",
    claim: "Small-bypass with the overhead bypass removes that cost.",
    paper: "Completely.",
    test: "`paper` costs no workload over 10%.",
};
const WRITERS_FREE_BLOCKS: Claim = Claim {
    id: "writers_free_blocks",
    claim: "Workloads that overwrite free most of the blocks that were admitted.",
    paper: "Those are the ones that small-bypass alone does not help.",
    test: "Under `always`, the workload of updates frees over half.",
};

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "overhead",
        "What does each admission policy cost small workloads? How many admitted blocks are freed?",
        "Writes Hurt, Figures 4 and 5",
        "Three of Table 2's workloads, cut to 12 GB so that they fit the OS cache of a 16 GB machine, \
         with buffered I/O, a cache of half the data and a 180 GB tier that never evicts. A run \
         is measured from its start, since filling the tier is the cost in question.",
    );
    let mut kept =
        Figure::new(Shape::Bars, "throughput", "Throughput relative to no tier", "workload")
            .marking_one();
    let mut freed =
        Figure::new(Shape::Bars, "freed", "Blocks freed, % of those admitted", "workload");
    for (name, gigabytes) in WORKLOADS {
        let mut workload = lab.wtperf(name)?;
        let records = &mut workload.data.main.records;
        *records = ((*records as f64 * DATA_GB / gigabytes) as u64).max(1);
        workload.engine.cache_size = lab.size(DATA_GB / 2.0);
        workload.engine.direct_io = false;
        // Admissions start at once, and would otherwise be over before they are measured.
        workload.run.warmup_seconds = 0.0;
        lab.load(&workload)?;
        for _ in lab.repeats() {
            let baseline = lab.run(&workload, None)?;
            for policy in POLICIES {
                let tier = lab.tier(lab.size(180.0), policy)?.eviction(Eviction::Never);
                let outcome = lab.run(&workload, Some(tier.os_cache_size(lab.size(DRAM_GB))))?;
                let (policy, tier) = (policy.to_string(), outcome.activity.tier);
                kept.add(&policy, lab.basis(), name, speed_up(&outcome, &baseline));
                freed.add(
                    &policy,
                    lab.basis(),
                    name,
                    100.0 * tier.removals as f64 / tier.inserts as f64,
                );
            }
        }
    }

    let worst = |pick, policy| 100.0 * (1.0 - extremes(kept.across(pick, policy)).0);
    let why = "A free writes nothing here, and each block that is read is written only once.";
    report.judge(ADMITTING_ALL_COSTS, lab.basis(), why, |pick| {
        let reads = 100.0 * (1.0 - kept.at(pick, "always", READS));
        let worst = worst(pick, "always");
        (vec![worst - 20.0], format!("It costs the reads {reads:.0}%, and at most {worst:.0}%."))
    });
    let why = "Little or nothing is admitted, so this is the noise of short runs, which the whiskers show.";
    report.judge(THROTTLING_IS_FREE, lab.basis(), why, |pick| {
        let [paper, ours] = ["paper", "adaptive"].map(|policy| worst(pick, policy));
        (
            kept.across(pick, "paper").map(|kept| kept - 0.9).collect(),
            format!("At most {paper:.0}%, and {ours:.0}% under `adaptive`."),
        )
    });
    let why = "Overlays absorb many updates for each block that is rewritten.";
    report.judge(WRITERS_FREE_BLOCKS, lab.basis(), why, |pick| {
        let [updates, reads] = [UPDATES, READS].map(|name| freed.at(pick, "always", name));
        (vec![updates - 50.0], format!("Updates free {updates:.0}%, and reads {reads:.0}%."))
    });
    report.figures = vec![kept, freed];
    Ok(report)
}
