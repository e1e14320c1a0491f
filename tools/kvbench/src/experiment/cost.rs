//! One memory budget, split in several ways between the DRAM cache and the tier.

use anyhow::Result;
use tierstone::Admission;

use super::Lab;
use super::lab::{hit_percent, speed_up};
use super::results::{Basis, Claim, Figure, Pick, Recommendation, Report, Shape, extremes};
use crate::units::{self, GIB, MIB};
use crate::workload::Workload;

/// What is being bought, and for what.
#[derive(Clone)]
pub struct Purchase {
    /// Without one, the paper's are run.
    pub workload: Option<Workload>,
    /// DRAM and tier together, in bytes, before scaling.
    pub memory: u64,
    /// Whether the tier would be a local SSD, before a network volume.
    pub is_ssd: bool,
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

/// An SSD tier is this many times the size of the data, which keeps cleaning cheap.
const SSD_ROOM: f64 = 1.5;

/// One way to spend the money. Sizes are before scaling.
struct Split {
    label: String,
    dram: u64,
    tier: u64,
}

impl Split {
    fn label(sixths: u64) -> String {
        format!("{:.0}%", sixths as f64 / 6.0 * 100.0)
    }

    /// So many sixths of the memory go to the tier.
    fn of_memory(memory: u64, sixths: u64) -> Self {
        let tier = memory / 6 * sixths;
        Self { label: Self::label(sixths), dram: memory - tier, tier }
    }

    /// Flash is so cheap that it may as well hold all the data. What varies is the DRAM beside it.
    fn with_ssd(memory: u64, tier: u64) -> Vec<Self> {
        let beside = |sixths| Self {
            label: Self::label(6 - sixths),
            tier,
            ..Self::of_memory(memory, sixths)
        };
        let alone = Self { label: "100%, no tier".into(), dram: memory, tier: 0 };
        [alone].into_iter().chain([0, 2, 4, 5].map(beside)).collect()
    }

    fn price(&self, purchase: &Purchase) -> f64 {
        (self.dram as f64 * purchase.dram_price + self.tier as f64 * purchase.tier_price)
            / GIB as f64
    }
}

pub fn run(lab: &mut Lab) -> Result<Report> {
    if !lab.purchase.is_ssd {
        return compare(lab, lab.basis());
    }
    let (drive, basis, description) = lab.cloud_drive();
    let mut report = lab.on(&drive, |lab| compare(lab, basis))?;
    report.conditions.describe_as_ssd(&description);
    Ok(report)
}

fn compare(lab: &mut Lab, basis: Basis) -> Result<Report> {
    let (purchase, scale) = (lab.purchase.clone(), lab.conditions.scale);
    // The paper's runs are of its own design. A buyer's are of the default.
    let (workloads, policy, most_sixths) = match purchase.workload.clone() {
        Some(mut own) => {
            own.scale(scale);
            (vec![(own.name.clone(), lab.timed(own))], Admission::Adaptive, 5)
        }
        None => {
            let named = |letter: char| Ok((letter.to_string(), lab.ycsb(letter)?));
            (('A'..='C').map(named).collect::<Result<_>>()?, Admission::Paper, 4)
        }
    };
    let (spending, over) = match purchase.is_ssd {
        true => (
            format!(
                "as the most DRAM, beside an SSD tier of {SSD_ROOM} times the data with no limit on its writes"
            ),
            "DRAM bought",
        ),
        false => (
            format!("split between the cache and a tier under `{policy}`"),
            "tier's share of the memory",
        ),
    };
    let method = format!(
        "A budget of {}, {spending}, where the tier costs {:.3} of what DRAM does. The price is that of \
         the DRAM and the tier alone.",
        units::size(purchase.memory),
        purchase.tier_price / purchase.dram_price
    );
    let mut report = lab.conditions.report(
        "cost",
        "What is the throughput per dollar as DRAM is traded for tier?",
        "Writes Hurt, Table 4 and Figure 8",
        method,
    );
    let figure = |name, title| Figure::new(Shape::Lines, name, title, over);
    let mut value = figure("value", "Throughput per dollar, relative to DRAM alone").marking_one();
    let mut speed = figure("throughput", "Throughput, relative to DRAM alone").marking_one();
    let mut hits = figure("hits", "Tier hit ratio, %");
    let mut wear = figure("wear", "Bytes written to the tier, in tiers a day");
    let scaled = |bytes: u64| (bytes as f64 * scale) as u64;
    for (name, mut workload) in workloads {
        let data = lab.load(&workload)?.file_bytes as f64 / scale;
        let splits = match purchase.is_ssd {
            true => Split::with_ssd(purchase.memory, (SSD_ROOM * data) as u64),
            false => (0..=most_sixths).map(|it| Split::of_memory(purchase.memory, it)).collect(),
        };
        for _ in lab.repeats() {
            let mut outcomes = Vec::new();
            for split in &splits {
                let (databases, size) =
                    (u64::from(workload.data.databases), scaled(split.tier).max(MIB));
                workload.engine.cache_size = (scaled(split.dram) / databases).max(MIB);
                let tier =
                    || if purchase.is_ssd { lab.ssd_tier(size) } else { lab.tier(size, policy) };
                outcomes.push(lab.run(&workload, (split.tier > 0).then(tier).transpose()?)?);
            }
            for (split, outcome) in splits.iter().zip(&outcomes) {
                let (label, gain) = (&split.label, speed_up(outcome, &outcomes[0]));
                let saving = splits[0].price(&purchase) / split.price(&purchase);
                let daily = outcome.activity.tier.bytes_written as f64 / outcome.seconds * 86_400.0;
                value.add(&name, basis, label, gain * saving);
                speed.add(&name, basis, label, gain);
                hits.add(&name, basis, label, hit_percent(outcome));
                wear.add(&name, basis, label, daily / split.tier as f64);
            }
        }
        let best = |pick| {
            let worth = |split: &&Split| value.at(pick, &name, &split.label).max(0.0);
            splits.iter().max_by(|a, b| worth(a).total_cmp(&worth(b))).expect("there are splits")
        };
        let split = best(Pick::Median);
        let daily = wear.at(Pick::Median, &name, &split.label) * split.tier as f64;
        let is_best = |&run: &usize| best(Pick::Run(run)).label == split.label;
        report.recommendations.push(Recommendation {
            basis,
            dram_bytes: split.dram,
            tier_bytes: split.tier,
            price: split.price(&purchase),
            relative_throughput: speed.at(Pick::Median, &name, &split.label),
            relative_throughput_per_price: value.at(Pick::Median, &name, &split.label),
            best_in_repeats: lab.repeats().filter(is_best).count(),
            tier_bytes_per_day: (purchase.is_ssd && split.tier > 0).then_some(daily as u64),
            workload: name,
        });
    }

    report.answers =
        report.recommendations.iter().map(|it| advice(it, lab.conditions.repeats)).collect();
    if purchase.workload.is_none() && !purchase.is_ssd {
        judge(&mut report, lab, &value, &speed);
    }
    report.figures =
        [value, speed, hits].into_iter().chain(purchase.is_ssd.then_some(wear)).collect();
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
    let wear = it.tier_bytes_per_day.map_or(String::new(), |bytes| {
        let size = units::size(bytes);
        format!(" At this rate the tier is written {size} a day, which its budget and the drive must allow.")
    });
    format!(
        "For {} ({}), buy {what}. That was best in {} of {runs}.{wear}",
        it.workload, it.basis, it.best_in_repeats
    )
}

fn judge(report: &mut Report, lab: &Lab, value: &Figure, speed: &Figure) {
    let third = Split::label(4);
    let why = "A full cache here keeps hot rows and the tier whole blocks, so a byte of DRAM saves more misses than a byte of tier.";
    report.judge(READERS_GAIN, lab.basis(), why, |pick| {
        let [b, c] = ["B", "C"].map(|name| extremes(value.across(pick, name).skip(1)).1);
        (vec![b - 1.0, c - 1.0], format!("At best {b:.2} times as much for B, and {c:.2} for C."))
    });
    report.judge(C_IS_FASTER, lab.basis(), why, |pick| {
        let ratio = speed.at(pick, "C", &third);
        (vec![ratio - 1.0], format!("It has {ratio:.2} times the throughput."))
    });
    let why = "Overlays absorb updates, so A depends less on DRAM than in WiredTiger.";
    report.judge(A_LOSES, lab.basis(), why, |pick| {
        let ratio = value.at(pick, "A", &third);
        (vec![1.0 - ratio], format!("It gets {ratio:.2} times as much."))
    });
}
