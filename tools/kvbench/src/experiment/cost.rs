//! One memory budget, split in several ways between the DRAM cache and the tier.

use anyhow::Result;
use tierstone::Admission;

use super::Lab;
use super::lab::{hit_percent, speed_up};
use super::results::{Claim, Figure, Pick, Recommendation, Report, Shape, extremes};
use crate::units::{self, GIB, MIB};
use crate::workload::Workload;

/// What is being bought, and for what.
#[derive(Clone)]
pub struct Purchase {
    /// Without one, the paper's are run.
    pub workload: Option<Workload>,
    /// DRAM and tier together, in bytes, before scaling.
    pub memory: u64,
    /// Of a GiB.
    pub dram_price: f64,
    pub tier_price: f64,
}

const READERS_GAIN: Claim = Claim {
    id: "readers_gain",
    claim: "Read-mostly workloads get more for the money with a tier.",
    paper: "Throughput falls less than the price does.",
    test: "B and C do better than DRAM alone at some split.",
};
const C_IS_FASTER: Claim = Claim {
    id: "c_is_faster",
    claim: "C is even faster with a third of the DRAM.",
    paper: "32 GB of DRAM and 64 of tier beat 96 of DRAM.",
    test: "The same split is faster than DRAM alone.",
};
const A_LOSES: Claim = Claim {
    id: "a_loses",
    claim: "A gets less for the money.",
    paper: "Its throughput falls faster than the price.",
    test: "With a third of the DRAM it does worse than with DRAM alone.",
};

/// So many sixths of the budget go to the tier.
struct Split(u64);

impl Split {
    fn label(&self) -> String {
        format!("{:.0}%", self.0 as f64 / 6.0 * 100.0)
    }

    /// DRAM and tier.
    fn of(&self, memory: u64) -> (u64, u64) {
        let tier = memory / 6 * self.0;
        (memory - tier, tier)
    }

    fn price(&self, purchase: &Purchase) -> f64 {
        let (dram, tier) = self.of(purchase.memory);
        (dram as f64 * purchase.dram_price + tier as f64 * purchase.tier_price) / GIB as f64
    }
}

pub fn run(lab: &mut Lab) -> Result<Report> {
    let purchase = lab.purchase.clone();
    // The paper's runs are of its own design. A buyer's are of the default.
    let (workloads, policy, splits) = match purchase.workload.clone() {
        Some(mut own) => {
            own.scale(lab.conditions.scale);
            (vec![(own.name.clone(), lab.timed(own))], Admission::Adaptive, 0..=5)
        }
        None => {
            let named = |letter: char| Ok((letter.to_string(), lab.ycsb(letter)?));
            (('A'..='C').map(named).collect::<Result<_>>()?, Admission::Paper, 0..=4)
        }
    };
    let splits: Vec<Split> = splits.map(Split).collect();
    let method = format!(
        "A budget of {}, split between the cache and a tier under `{policy}`, where the tier costs {:.2} \
         of what DRAM does. The price is that of the memory alone.",
        units::size(purchase.memory),
        purchase.tier_price / purchase.dram_price
    );
    let mut report = lab.conditions.report(
        "cost",
        "What is the throughput per dollar as DRAM is traded for tier?",
        "Writes Hurt, Table 4 and Figure 8",
        method,
    );
    let figure = |name, title| Figure::new(Shape::Lines, name, title, "tier's share of the memory");
    let mut value = figure("value", "Throughput per dollar, relative to DRAM alone").marking_one();
    let mut speed = figure("throughput", "Throughput, relative to DRAM alone").marking_one();
    let mut hits = figure("hits", "Tier hit ratio, %");
    let memory = (purchase.memory as f64 * lab.conditions.scale) as u64;
    for (name, mut workload) in workloads {
        lab.load(&workload)?;
        for _ in lab.repeats() {
            let mut outcomes = Vec::new();
            for split in &splits {
                let (dram, tier) = split.of(memory);
                workload.engine.cache_size = (dram / u64::from(workload.data.databases)).max(MIB);
                let tier = (tier > 0).then(|| lab.tier(tier.max(MIB), policy)).transpose()?;
                outcomes.push(lab.run(&workload, tier)?);
            }
            for (split, outcome) in splits.iter().zip(&outcomes) {
                let (label, gain) = (split.label(), speed_up(outcome, &outcomes[0]));
                let saving = splits[0].price(&purchase) / split.price(&purchase);
                value.add(&name, lab.basis(), &label, gain * saving);
                speed.add(&name, lab.basis(), &label, gain);
                hits.add(&name, lab.basis(), &label, hit_percent(outcome));
            }
        }
        let best = |pick| {
            let worth = |split: &&Split| value.at(pick, &name, &split.label()).max(0.0);
            splits.iter().max_by(|a, b| worth(a).total_cmp(&worth(b))).expect("there are splits")
        };
        let split = best(Pick::Median);
        let (dram_bytes, tier_bytes) = split.of(purchase.memory);
        report.recommendations.push(Recommendation {
            basis: lab.basis(),
            dram_bytes,
            tier_bytes,
            price: split.price(&purchase),
            relative_throughput: speed.at(Pick::Median, &name, &split.label()),
            relative_throughput_per_price: value.at(Pick::Median, &name, &split.label()),
            best_in_repeats: lab.repeats().filter(|&run| best(Pick::Run(run)).0 == split.0).count(),
            workload: name,
        });
    }

    report.answers =
        report.recommendations.iter().map(|it| advice(it, lab.conditions.repeats)).collect();
    if purchase.workload.is_none() {
        judge(&mut report, lab, &value, &speed);
    }
    report.figures = vec![value, speed, hits];
    Ok(report)
}

fn advice(it: &Recommendation, repeats: usize) -> String {
    let what = match it.tier_bytes {
        0 => format!("{} of DRAM and no tier, for {:.2}", units::size(it.dram_bytes), it.price),
        _ => format!(
            "{} of DRAM and {} of tier, for {:.2}. Beside DRAM alone that gives {:.2} times the \
             throughput, and {:.2} times as much for the money",
            units::size(it.dram_bytes),
            units::size(it.tier_bytes),
            it.price,
            it.relative_throughput,
            it.relative_throughput_per_price
        ),
    };
    let runs = units::counted(repeats as u64, "run");
    format!(
        "For {} ({}), buy {what}. That was best in {} of {runs}.",
        it.workload, it.basis, it.best_in_repeats
    )
}

fn judge(report: &mut Report, lab: &Lab, value: &Figure, speed: &Figure) {
    let third = Split(4).label();
    let why = "A full cache here keeps hot rows and the tier whole blocks, so a byte of DRAM saves more misses than a byte of tier.";
    report.judge(READERS_GAIN, lab.basis(), why, |pick| {
        let [b, c] = ["B", "C"].map(|name| extremes(value.across(pick, name).skip(1)).1);
        (b > 1.0 && c > 1.0, format!("At best {b:.2} times as much for B, and {c:.2} for C."))
    });
    report.judge(C_IS_FASTER, lab.basis(), why, |pick| {
        let ratio = speed.at(pick, "C", &third);
        (ratio > 1.0, format!("It has {ratio:.2} times the throughput."))
    });
    let why = "Overlays absorb updates, so A depends less on DRAM than in WiredTiger.";
    report.judge(A_LOSES, lab.basis(), why, |pick| {
        let ratio = value.at(pick, "A", &third);
        (ratio < 1.0, format!("It gets {ratio:.2} times as much."))
    });
}
