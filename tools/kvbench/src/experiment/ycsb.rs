//! YCSB under the paper's policy, OpenCAS's and ours.

use anyhow::Result;
use tierstone::Admission;

use super::Lab;
use super::lab::{hit_percent, insert_percent, speed_up};
use super::results::{Claim, Figure, Pick, Report, Shape, extremes, median};

const TIERS_GB: [u32; 3] = [64, 128, 252];
const POLICIES: [Admission; 3] = [Admission::WriteAround, Admission::Paper, Admission::Adaptive];

const UNTHROTTLED_GAINS_NOTHING: Claim = Claim {
    id: "unthrottled_gains_nothing",
    claim: "Write-around, as in OpenCAS, gains nothing from the tier.",
    paper: "No benefit on any workload.",
    test: "Its median gain over the 15 cases is under a tenth, though the paper's policy gains on C.",
};
const THROTTLED_WINS: Claim = Claim {
    id: "throttled_wins",
    claim: "The paper's policy beats write-around.",
    paper: "In all cases.",
    test: "It is faster in all 15.",
};
const UNTHROTTLED_WRITES_MORE: Claim = Claim {
    id: "unthrottled_writes_more",
    claim: "Write-around writes far more to the tier.",
    paper: "Two orders of magnitude more.",
    test: "The median over the 15 cases is 30 times or more.",
};
const A_IS_UNCHANGED: Claim = Claim {
    id: "a_is_unchanged",
    claim: "The paper's policy leaves A as it is.",
    paper: "Unchanged.",
    test: "A is within a fifth of no tier at each size, though C gains.",
};
const MEMORY_MODE: Claim = Claim {
    id: "memory_mode",
    claim: "Memory Mode wins when NVRAM is ample, and loses when it is scarce.",
    paper: "It loses by 30% to 169% at 64 GB.",
    test: "None.",
};

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "ycsb",
        "How do A to E fare with no tier, write-around, the paper's policy and ours?",
        "Writes Hurt, Figure 7",
        "YCSB's own mixes, with Table 3's data and a 32 GB cache. Write-around is OpenCAS's policy in \
         our tier, not OpenCAS itself.",
    );
    let mut gains = TIERS_GB.map(|gb| {
        let title = format!("Throughput relative to no tier, with a tier of {gb} GB");
        Figure::new(Shape::Bars, format!("throughput-{gb}"), title, "workload").marking_one()
    });
    let mut hits = Figure::new(Shape::Bars, "hits", "Tier hit ratio, %", "workload and tier");
    let mut writes =
        Figure::new(Shape::Bars, "writes", "Blocks admitted for 100 lookups", "workload and tier");
    for letter in 'A'..='E' {
        let workload = lab.ycsb(letter)?;
        lab.load(&workload)?;
        for _ in lab.repeats() {
            let baseline = lab.run(&workload, None)?;
            for (gb, gain) in TIERS_GB.into_iter().zip(&mut gains) {
                for policy in POLICIES {
                    let outcome =
                        lab.run(&workload, Some(lab.tier(lab.size(gb.into()), policy)?))?;
                    let (policy, case) = (policy.to_string(), format!("{letter}, {gb} GB"));
                    gain.add(
                        &policy,
                        lab.basis(),
                        &letter.to_string(),
                        speed_up(&outcome, &baseline),
                    );
                    hits.add(&policy, lab.basis(), &case, hit_percent(&outcome));
                    writes.add(&policy, lab.basis(), &case, insert_percent(&outcome));
                }
            }
        }
    }

    let cases = |pick, policy| gains.iter().flat_map(move |gain| gain.across(pick, policy));
    let summary = |pick, policy| {
        let ((least, most), median) = (extremes(cases(pick, policy)), median(cases(pick, policy)));
        (median, format!("{least:.2} to {most:.2} times no tier, and {median:.2} at the median."))
    };
    // A tier that does nothing must not pass for one that leaves some workloads alone.
    let c_gains = |pick| gains[gains.len() - 1].at(pick, "paper", "C") - 1.0;
    let why = "With few writers at once, even a read that writes have slowed beats a miss.";
    report.judge(UNTHROTTLED_GAINS_NOTHING, lab.basis(), why, |pick| {
        let (median, seen) = summary(pick, "write-around");
        (vec![1.1 - median, c_gains(pick)], seen)
    });
    report.judge(THROTTLED_WINS, lab.basis(), why, |pick| {
        let pairs = cases(pick, "paper").zip(cases(pick, "write-around"));
        let leads = Vec::from_iter(pairs.map(|(paper, around)| paper - around));
        let wins = leads.iter().filter(|&&lead| lead > 0.0).count();
        (leads, format!("It is faster in {wins}."))
    });
    let why = "A full tier that holds most of the reads has few misses left to admit.";
    report.judge(UNTHROTTLED_WRITES_MORE, lab.basis(), why, |pick| {
        let pairs = writes.across(pick, "write-around").zip(writes.across(pick, "paper"));
        let ratio = median(pairs.map(|(around, paper)| around / paper));
        (vec![ratio - 30.0], format!("{ratio:.1} times as many blocks for each lookup."))
    });
    let why = "An update here reads its record first, and those reads can hit the tier.";
    report.judge(A_IS_UNCHANGED, lab.basis(), why, |pick| {
        let a = gains.iter().map(|gain| gain.at(pick, "paper", "A"));
        let (least, most) = extremes(a.clone());
        (
            a.flat_map(|it| [it - 0.8, 1.2 - it]).chain([c_gains(pick)]).collect(),
            format!("{least:.2} to {most:.2} times no tier."),
        )
    });
    report.pass_over(MEMORY_MODE, "Memory Mode needs the hardware, and was not run.");
    for policy in ["paper", "adaptive"] {
        report.answers.push(format!(
            "`{policy}` ({}): {}",
            lab.basis(),
            summary(Pick::Median, policy).1
        ));
    }
    report.figures = gains.into_iter().chain([hits, writes]).collect();
    Ok(report)
}
