//! The overhead bypass's threshold, from strict to absent.

use anyhow::Result;
use tierstone::Admission;

use super::Lab;
use super::lab::{hit_percent, insert_percent, speed_up};
use super::results::{Claim, Figure, Pick, Report, Shape, extremes};

const WORKLOADS: [&str; 2] = ["evict-btree-large", "evict-bt-stress-multi-lg"];

const THRESHOLDS: [(&str, f64); 6] = [
    ("1%", 0.01),
    ("5%", 0.05),
    ("10%", 0.1),
    ("30%", 0.3),
    ("100%", 1.0),
    ("none", f64::INFINITY),
];
const ADAPTIVE: &str = "adaptive";

const TEN_IS_BEST: Claim = Claim {
    id: "ten_is_best",
    claim: "A threshold of 10% works best.",
    paper: "Found by experiment; no figures are given.",
    test: "On both workloads it has 95% of the best threshold's throughput.",
};
const NEARBY_WILL_DO: Claim = Claim {
    id: "nearby_will_do",
    claim: "Anything from 5% to 30% is acceptable.",
    paper: "Likewise.",
    test: "On both, 5%, 10% and 30% have 80% of the best.",
};

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "obp",
        "How does the threshold matter, from 1% to none? Where does Adaptive land?",
        "Writes Hurt, section 3.2.3",
        "A workload of reads and one with a fifth of updates, with a 180 GB tier that starts empty, \
         under `paper` at each threshold and under `adaptive` on its defaults.",
    );
    let figure = |name, title| Figure::new(Shape::Bars, name, title, "threshold");
    let mut gain = figure("throughput", "Throughput relative to no tier").marking_one();
    let mut hits = figure("hits", "Tier hit ratio, %");
    let mut writes = figure("writes", "Blocks admitted for 100 lookups");
    for name in WORKLOADS {
        let workload = lab.wtperf(name)?;
        lab.load(&workload)?;
        for _ in lab.repeats() {
            let baseline = lab.run(&workload, None)?;
            let limits = THRESHOLDS.map(|(label, limit)| (label, Some(limit)));
            for (label, limit) in limits.into_iter().chain([(ADAPTIVE, None)]) {
                let tier = match limit {
                    Some(limit) => {
                        lab.tier(lab.size(180.0), Admission::Paper)?.overhead_limit(limit)
                    }
                    None => lab.tier(lab.size(180.0), Admission::Adaptive)?,
                };
                let outcome = lab.run(&workload, Some(tier))?;
                gain.add(name, lab.basis(), label, speed_up(&outcome, &baseline));
                hits.add(name, lab.basis(), label, hit_percent(&outcome));
                writes.add(name, lab.basis(), label, insert_percent(&outcome));
            }
        }
    }

    let of_best = |pick, labels: &[&str]| {
        let shares = WORKLOADS.iter().flat_map(|name| {
            let best = extremes(THRESHOLDS.map(|(label, _)| gain.at(pick, name, label))).1;
            let gain = &gain;
            labels.iter().map(move |label| 100.0 * gain.at(pick, name, label) / best)
        });
        let shares = Vec::from_iter(shares);
        let (least, most) = extremes(shares.iter().copied());
        (shares, format!("{least:.0}% to {most:.0}% of the best threshold's throughput."))
    };
    let why =
        "Where a miss costs far more than a read that a write has slowed, admitting more pays.";
    for (claim, labels, needed) in
        [(TEN_IS_BEST, &["10%"][..], 95.0), (NEARBY_WILL_DO, &["5%", "10%", "30%"], 80.0)]
    {
        report.judge(claim, lab.basis(), why, |pick| {
            let (shares, seen) = of_best(pick, labels);
            (shares.into_iter().map(|share| share - needed).collect(), seen)
        });
    }
    report.answers.push(format!(
        "`adaptive` ({}): {}",
        lab.basis(),
        of_best(Pick::Median, &[ADAPTIVE]).1
    ));
    report.figures = vec![gain, hits, writes];
    Ok(report)
}
