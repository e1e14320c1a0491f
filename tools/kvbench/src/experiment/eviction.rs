//! A tier that admits everything, with eviction and without.

use anyhow::Result;
use nvcache::{Admission, Eviction};

use super::Lab;
use super::lab::{hit_percent, insert_percent};
use super::results::{Claim, Figure, Report, Shape, extremes};

const WORKLOADS: [&str; 3] = ["evict-btree-large", "evict-btree-scan", "medium-btree-large"];

const MORE_HITS: Claim = Claim {
    id: "more_hits",
    claim: "Eager eviction raises the hit ratio.",
    paper: "By 4 to 9 points.",
    test: "It is higher on all three workloads.",
};
const LESS_THROUGHPUT: Claim = Claim {
    id: "less_throughput",
    claim: "It lowers throughput all the same.",
    paper: "To between 0.38 and 0.73 of that without eviction.",
    test: "It is over a tenth lower on all three.",
};

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "eviction",
        "Does eager eviction raise the hit ratio and still lower throughput?",
        "Writes Hurt, Table 1",
        "Table 1's workloads with a 64 GB tier, which holds a quarter to a half of their data, and \
         admits every block that it has room for.",
    );
    let figure = |name, title| Figure::new(Shape::Bars, name, title, "workload");
    let mut rates = figure("rate", "Thousands of operations a second");
    let mut hits = figure("hits", "Tier hit ratio, %");
    let mut writes = figure("writes", "Blocks admitted for 100 lookups");
    for name in WORKLOADS {
        let workload = lab.wtperf(name)?;
        lab.load(&workload)?;
        for _ in lab.repeats() {
            for eviction in [Eviction::Eager, Eviction::Never] {
                let tier = lab.tier(lab.size(64.0), Admission::Always)?.eviction(eviction);
                let (outcome, eviction) = (lab.run(&workload, Some(tier))?, eviction.to_string());
                rates.add(&eviction, lab.basis(), name, outcome.ops.per_sec() / 1e3);
                hits.add(&eviction, lab.basis(), name, hit_percent(&outcome));
                writes.add(&eviction, lab.basis(), name, insert_percent(&outcome));
            }
        }
    }

    let why = "Reads are uniform, so any blocks of the same number are hit as often, and eviction leaves some space unused.";
    report.judge(MORE_HITS, lab.basis(), why, |pick| {
        let gains =
            WORKLOADS.map(|name| hits.at(pick, "eager", name) - hits.at(pick, "never", name));
        let (least, most) = extremes(gains);
        (gains.into(), format!("By {least:+.1} to {most:+.1} points."))
    });
    let why =
        "Misses set the pace more than the tier's writes do, since a removal here writes nothing.";
    report.judge(LESS_THROUGHPUT, lab.basis(), why, |pick| {
        let ratios =
            WORKLOADS.map(|name| rates.at(pick, "eager", name) / rates.at(pick, "never", name));
        let (least, most) = extremes(ratios);
        (ratios.map(|ratio| 0.9 - ratio).into(), format!("To between {least:.2} and {most:.2}."))
    });
    report.figures = vec![rates, hits, writes];
    Ok(report)
}
