//! Days of work on a moved clock, which show what an SSD's write budget sustains.
//!
//! These are counts, which no device's speed changes. One thread does everything, so that a seed
//! gives the same result on any machine.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use nvcache::{Admission, Backing, Cache, Medium};
use rand::{Rng, RngExt};
use tierstone::{Db, Options, testing};

use super::Lab;
use super::disk::Speeds;
use super::lab::GB;
use super::results::{Basis::Measured, Claim, Figure, Pick, Report, Shape};
use crate::generate::{Chooser, Popularity, Random, stream};
use crate::units::MIB;

/// This experiment's scale, over that of the others.
const LARGER: f64 = 2.5;

/// Before scaling.
const TIER_GB: f64 = 100.0;
const DATA_GB: f64 = 64.0;
const CACHE_GB: f64 = 4.0;
const OPERATIONS_A_SECOND: f64 = 10_000.0;

/// Half of a value is zeros, so it takes about half of this on disk.
const VALUE: usize = 1000;

const HOUR: u64 = 3600;

/// The hours that each point of a figure covers.
const STEP: u64 = 4;

/// At a tiny scale, checkpoints come no oftener than once in so many operations.
const FEWEST_BETWEEN_CHECKPOINTS: f64 = 100.0;

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    updates: f64,
    popularity: Popularity,
    /// The budget, in tiers' bytes a day.
    budget: u64,
}

const FEW_UPDATES: Case = Case {
    name: "5% updates, 3 tiers a day",
    updates: 0.05,
    popularity: Popularity::Uniform,
    budget: 3,
};
const HALF_UPDATES: Case = Case {
    name: "half updates, 10 tiers a day",
    updates: 0.5,
    popularity: Popularity::Zipfian { expected_inserts: 0 },
    budget: 10,
};
const READS: Case = Case { name: "reads", updates: 0.0, ..FEW_UPDATES };

const LASTS_WITH_FEW_UPDATES: Claim = Claim {
    id: "lasts_with_few_updates",
    claim: "Under a few uniform updates, three tiers' bytes a day keep most reads off the disk.",
    paper: "In none of the papers.",
    test: "On the second day the tier saves 85% of the disk's reads, within that day's budget.",
};
const LASTS_WITH_HALF_UPDATES: Claim = Claim {
    id: "lasts_with_half_updates",
    claim: "Under half updates with a Zipfian skew, ten tiers' bytes a day still pay.",
    paper: "In none of the papers.",
    test: "On the second day the tier saves 60% of the disk's reads, within that day's budget.",
};
const FOLLOWS_A_MOVE: Claim = Claim {
    id: "follows_a_move",
    claim: "The budget does not keep the tier from following a hot set that moves.",
    paper: "In none of the papers.",
    test: "In the fourth hour after the move, `adaptive` is within 5 points of `always`.",
};

/// A database whose time passes only as it is used.
struct Replay {
    db: Db,
    tier: Option<Cache>,
    seconds: Arc<AtomicU64>,
    case: Case,
    /// The records that are in use at one time.
    records: u64,
    chooser: Chooser,
    random: Random,
    rate: f64,
    done: u64,
}

/// What some hours have cost.
#[derive(Clone, Copy, Default)]
struct Cost {
    disk_reads: f64,
    lookups: f64,
    hits: f64,
    tier_bytes: f64,
}

fn size(lab: &Lab, gigabytes: f64) -> u64 {
    (gigabytes * GB * lab.conditions.scale * LARGER) as u64
}

fn value(random: &mut Random) -> [u8; VALUE] {
    let mut value = [0; VALUE];
    random.fill_bytes(&mut value[..VALUE / 2]);
    value
}

impl Replay {
    /// `sets` is how many times the data in use there is in all.
    fn new(
        lab: &Lab,
        case: Case,
        admission: Option<Admission>,
        sets: u64,
        seed: usize,
    ) -> Result<Self> {
        let (records, dir) =
            ((2 * size(lab, DATA_GB) / VALUE as u64).max(100), lab.empty_dir("days")?);
        let options = Options::new().cache_size(size(lab, CACHE_GB).max(MIB)).direct_io(true);
        let options = testing::without_background(Speeds::INSTANT.under(options));
        let mut random = stream(seed as u64, &[]);
        let db = options.clone().open(&dir)?;
        db.bulk_load((0..sets * records).map(|n| (n.to_be_bytes(), value(&mut random))))?;
        db.close()?;

        let (seconds, tier_size) = (Arc::new(AtomicU64::new(0)), size(lab, TIER_GB).max(MIB));
        let shown = seconds.clone();
        let tier = admission.map(|admission| {
            let tier = nvcache::lab::private(tier_size).medium(Medium::Ssd).admission(admission);
            let clock = move || Duration::from_secs(shown.load(Relaxed));
            nvcache::lab::clocked(tier.bytes_per_day(case.budget * tier_size), clock)
        });
        Ok(Self {
            db: tier.iter().cloned().fold(options, Options::tier).open(&dir)?,
            tier: tier.map(|tier| tier.open(Backing::Direct)).transpose()?,
            seconds,
            case,
            records,
            chooser: Chooser::new(case.popularity, records, 0, 1),
            random,
            rate: OPERATIONS_A_SECOND * lab.conditions.scale * LARGER,
            done: 0,
        })
    }

    /// Works for `hours` on the records of the `set`.
    fn run(&mut self, lab: &Lab, hours: u64, set: u64) -> Result<Cost> {
        let (before, start) = (self.db.stats(), self.seconds.load(Relaxed));
        let between_checkpoints = (FEWEST_BETWEEN_CHECKPOINTS / self.rate).max(60.0) as u64;
        // A step has at least one operation, so a tiny scale does not spend its time idle.
        let step =
            [1, 10, 60].into_iter().find(|&step| step as f64 * self.rate >= 1.0).unwrap_or(60);
        for second in (start + step..=start + hours * HOUR).step_by(step as usize) {
            while (self.done as f64) < second as f64 * self.rate {
                let record = self.chooser.draw(&mut self.random, self.records);
                let key = (set * self.records + record).to_be_bytes();
                match self.random.random_bool(self.case.updates) {
                    true => self.db.put(key, value(&mut self.random))?,
                    false => drop(self.db.get_with(key, |_| ())?),
                }
                self.done += 1;
            }
            self.seconds.store(second, Relaxed);
            testing::run_background(&self.db)?;
            if second % between_checkpoints < step {
                lab.check_interrupt()?;
                self.db.checkpoint()?;
            }
            self.tier.iter().for_each(Cache::settle);
        }
        let after = self.db.stats();
        Ok(Cost {
            disk_reads: (after.io.blocks_read - before.io.blocks_read) as f64,
            lookups: (after.tier.lookups - before.tier.lookups) as f64,
            hits: (after.tier.hits - before.tier.hits) as f64,
            tier_bytes: (after.tier.bytes_written - before.tier.bytes_written) as f64,
        })
    }
}

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "days",
        "What does an SSD tier still save on the second day, within its write budget?",
        "This project's own",
        "A 100 GB tier, 64 GB of data, a 4 GB cache, 10,000 operations a second and a checkpoint a minute, \
         all but the minute at 2.5 times the scale, on a clock that the operations move. For the move, a \
         read-only hot set of 64 GB is replaced by another after a day.",
    );
    report.conditions.describe_as_ssd("a moved clock");
    let figure = |name, title, over| Figure::new(Shape::Lines, name, title, over);
    let mut saved = figure("saved", "Reads of the disk that the tier saves, %", "hour");
    let mut written =
        figure("written", "Bytes written to the tier, % of the budget's rate", "hour");
    let mut second_day = Figure::new(Shape::Bars, "second-day", "The second day, %", "case");
    let mut moved = figure("move", "Tier hit ratio after the hot set has moved, %", "hour");
    let mut move_cost = figure("move-written", "Tiers' bytes written since the move", "hour");
    let tier_size = size(lab, TIER_GB).max(MIB) as f64;
    for seed in lab.repeats() {
        for case in [FEW_UPDATES, HALF_UPDATES] {
            let two_days = |admission| -> Result<Vec<Cost>> {
                let mut replay = Replay::new(lab, case, admission, 1, seed)?;
                (0..48 / STEP).map(|_| replay.run(lab, STEP, 0)).collect()
            };
            let (without, with) = (two_days(None)?, two_days(Some(Admission::Adaptive))?);
            let shares = |steps: std::ops::Range<usize>| {
                let sum = |costs: &[Cost], of: fn(&Cost) -> f64| {
                    costs[steps.clone()].iter().map(of).sum::<f64>()
                };
                let budget =
                    case.budget as f64 * tier_size * (steps.len() as u64 * STEP) as f64 / 24.0;
                let left = sum(&with, |it| it.disk_reads) / sum(&without, |it| it.disk_reads);
                (100.0 * (1.0 - left), 100.0 * sum(&with, |it| it.tier_bytes) / budget)
            };
            for step in 0..with.len() {
                let (hour, (saves, writes)) =
                    (((step as u64 + 1) * STEP).to_string(), shares(step..step + 1));
                saved.add(case.name, Measured, &hour, saves);
                written.add(case.name, Measured, &hour, writes);
            }
            let (saves, writes) = shares(with.len() / 2..with.len());
            second_day.add("reads saved", Measured, case.name, saves);
            second_day.add("budget spent", Measured, case.name, writes);
        }
        for admission in [Admission::Adaptive, Admission::Always] {
            let (mut replay, mut bytes) = (Replay::new(lab, READS, Some(admission), 2, seed)?, 0.0);
            replay.run(lab, 24, 0)?;
            for hour in 1..=4 {
                let (cost, name, hour) =
                    (replay.run(lab, 1, 1)?, admission.to_string(), hour.to_string());
                bytes += cost.tier_bytes;
                moved.add(&name, Measured, &hour, 100.0 * cost.hits / cost.lookups);
                move_cost.add(&name, Measured, &hour, bytes / tier_size);
            }
        }
    }

    let why = "Blocks are rewritten faster than the budget lets the tier follow.";
    for (claim, case, least) in
        [(LASTS_WITH_FEW_UPDATES, FEW_UPDATES, 85.0), (LASTS_WITH_HALF_UPDATES, HALF_UPDATES, 60.0)]
    {
        report.judge(claim, Measured, why, |pick| {
            let [saves, spent] =
                ["reads saved", "budget spent"].map(|it| second_day.at(pick, it, case.name));
            (
                vec![saves - least, 100.0 - spent],
                format!("It saves {saves:.1}%, on {spent:.0}% of the budget."),
            )
        });
    }
    let last =
        |figure: &Figure, pick: Pick| ["adaptive", "always"].map(|name| figure.at(pick, name, "4"));
    report.judge(
        FOLLOWS_A_MOVE,
        Measured,
        "The old hot set still counts as worth keeping.",
        |pick| {
            let ([ours, always], [wrote, theirs]) = (last(&moved, pick), last(&move_cost, pick));
            let seen = format!(
                "{ours:.1}% against {always:.1}%, for {wrote:.2} tiers' bytes against {theirs:.2}."
            );
            (vec![ours - always + 5.0], seen)
        },
    );
    report.figures = vec![saved, written, second_day, moved, move_cost];
    Ok(report)
}
