//! What a crash costs a cache that forgets, and one that does not; and what remembering costs.
//!
//! These are counts, which no medium's speed changes, so they are measured without the model.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use nvcache::LookAside;
use nvcache::lab::{Access, hooked};
use rand::RngExt;
use tierstone::{Admission, Tier};

use super::Lab;
use super::lab::hit_percent;
use super::results::{Basis::Measured, Claim, Figure, Report, Shape, extremes};
use crate::generate::{Chooser, Popularity, Random, stream};

/// The shares of sets and of deletes in the paper's Table 1.
const TRACES: [(&str, f64, f64); 4] = [
    ("APP", 0.0464, 0.1131),
    ("USR", 0.0017, 0.0011),
    ("ETC", 0.0203, 0.2384),
    ("SYS", 0.5309, 0.0003),
];

const CACHE_GB: f64 = 64.0;
const VALUE: usize = 300;

/// Windows of requests: those that are left out, those before the crash, and those after it.
const WINDOWS: (i32, i32, i32) = (24, 4, 12);

const VOLATILE: &str = "volatile";
const PERSISTENT: &str = "persistent";
const NEW_KEYS: &str = "new keys only";

const FORGETTING_COSTS: Claim = Claim {
    id: "forgetting_costs",
    claim: "A volatile cache misses far more after a crash.",
    paper: "A significant increase on APP, USR and ETC.",
    test: "On each, the first window misses 5 points more than the last before.",
};
const REMEMBERING_DOES_NOT: Claim = Claim {
    id: "remembering_does_not",
    claim: "A persistent cache shows no disruption.",
    paper: "None is visible, on any of the four.",
    test: "On each, the first window is within 2 points of the last before.",
};
const INSERTS_NEED_NO_FLUSH: Claim = Claim {
    id: "inserts_need_no_flush",
    claim: "Inserts need no flush, and replacements share one.",
    paper: "Only deletes and updates are flushed.",
    test: "Setting new keys in a full cache takes under 0.1 flushes each.",
};

/// Zipfian requests for four times as many keys as the cache holds.
struct Client {
    keys: u64,
    chooser: Chooser,
    random: Random,
    value: Vec<u8>,
}

impl Client {
    fn new(cache_size: u64, value_len: usize, seed: usize) -> Self {
        let keys = 4 * cache_size / value_len as u64;
        let chooser = Chooser::new(Popularity::Zipfian { expected_inserts: 0 }, keys, 0, 1);
        Self { keys, chooser, random: stream(seed as u64, &[]), value: vec![1; value_len] }
    }

    /// Returns the percentage of gets that missed. A miss is followed by a set if `refill`.
    fn serve(
        &mut self,
        cache: &LookAside,
        requests: u64,
        (sets, deletes): (f64, f64),
        refill: bool,
    ) -> Result<f64> {
        let (mut gets, mut misses) = (0.0, 0.0);
        for _ in 0..requests {
            let key = self.chooser.draw(&mut self.random, self.keys).to_le_bytes();
            match self.random.random::<f64>() {
                draw if draw < sets => cache.set(key, &self.value)?,
                draw if draw < sets + deletes => drop(cache.delete(key)?),
                _ => {
                    let missed = cache.get(key).is_none();
                    (gets, misses) = (gets + 1.0, misses + f64::from(missed));
                    if missed && refill {
                        cache.set(key, &self.value)?;
                    }
                }
            }
        }
        Ok(100.0 * misses / gets)
    }
}

/// A tier whose process can be killed: once the flag is set, nothing more reaches the medium.
fn mortal(tier: Tier) -> (Tier, Arc<AtomicBool>) {
    let dead = Arc::new(AtomicBool::new(false));
    let flag = dead.clone();
    let tier = hooked(tier, move |access, perform| match access {
        Access::Write { .. } | Access::Flush { .. } if flag.load(Relaxed) => Ok(()),
        _ => perform(),
    });
    (tier, dead)
}

fn around_a_crash(lab: &Lab, trace: &str, mix: (f64, f64)) -> Result<Figure> {
    let title = format!("Miss ratio with {trace}'s mix, %");
    let mut figure = Figure::new(
        Shape::Lines,
        trace.to_lowercase(),
        title,
        "windows of requests since the crash",
    );
    let size = lab.size(CACHE_GB);
    let window = size / VALUE as u64 / 3;
    for (repeat, kind) in
        lab.repeats().flat_map(|repeat| [(repeat, VOLATILE), (repeat, PERSISTENT)])
    {
        let (mut client, (tier, dead)) =
            (Client::new(size, VALUE, repeat), mortal(lab.bare_tier(size)?));
        let mut cache = tier.open_look_aside()?;
        for number in -WINDOWS.0 - WINDOWS.1..WINDOWS.2 {
            lab.check_interrupt()?;
            if number == 0 {
                dead.store(true, Relaxed);
                drop(cache);
                dead.store(false, Relaxed);
                cache = if kind == VOLATILE { lab.bare_tier(size)? } else { tier.clone() }
                    .open_look_aside()?;
            }
            let missed = client.serve(&cache, window, mix, true)?;
            if number >= -WINDOWS.1 {
                figure.add(kind, Measured, &number.to_string(), missed);
            }
        }
    }
    Ok(figure)
}

fn flushes(lab: &Lab) -> Result<Figure> {
    let mut figure =
        Figure::new(Shape::Bars, "flushes", "Flushes for each operation", "share of sets");
    let size = lab.size(CACHE_GB);
    for (repeat, len) in
        lab.repeats().flat_map(|repeat| [100, 1000, 10_000].map(|len| (repeat, len)))
    {
        let (mut client, cache) =
            (Client::new(size, len, repeat), lab.bare_tier(size)?.open_look_aside()?);
        let requests = client.keys / 4;
        client.serve(&cache, 2 * requests, (1.0, 0.0), false)?;
        let mut flushed = cache.stats().flushes;
        let mut note = |category: &str| {
            let before = std::mem::replace(&mut flushed, cache.stats().flushes);
            figure.add(
                &format!("{len} B values"),
                Measured,
                category,
                (flushed - before) as f64 / requests as f64,
            );
            lab.check_interrupt()
        };
        for percent in [5, 50, 100] {
            client.serve(&cache, requests, (f64::from(percent) / 100.0, 0.0), false)?;
            note(&format!("{percent}%"))?;
        }
        (0..requests)
            .try_for_each(|n| cache.set((client.keys + n).to_le_bytes(), &client.value))?;
        note(NEW_KEYS)?;
    }
    Ok(figure)
}

/// The same question of the engine's own tier, whose close writes nothing that a kill would lose.
fn under_the_engine(lab: &mut Lab) -> Result<Figure> {
    let mut figure =
        Figure::new(Shape::Bars, "engine", "The engine's tier under YCSB C: miss ratio, %", "time");
    let workload = lab.ycsb('C')?;
    let mut first_moments = workload.clone();
    (first_moments.run.warmup_seconds, first_moments.run.seconds) =
        (0.0, Some(lab.conditions.seconds / 4.0));
    lab.load(&workload)?;
    for _ in lab.repeats() {
        let new = || lab.tier(lab.size(252.0), Admission::Always);
        let tier = new()?;
        let before = lab.run(&workload, Some(tier.clone()))?;
        let after = [lab.run(&first_moments, Some(tier))?, lab.run(&first_moments, Some(new()?))?];
        for (kind, after) in [(VOLATILE, &after[1]), (PERSISTENT, &after[0])] {
            figure.add(kind, lab.basis(), "before", 100.0 - hit_percent(&before));
            figure.add(kind, lab.basis(), "just after reopening", 100.0 - hit_percent(after));
        }
    }
    Ok(figure)
}

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "restart",
        "What is the miss ratio before and after a crash? How many flushes does an operation take?",
        "NVMcached, Figures 3 and 4",
        "A 64 GB look-aside cache under Zipfian requests in the mixes of the paper's traces, which are \
         not public. A window has a third as many requests as the cache has values. The crash is a \
         kill: the medium keeps what was written, and DRAM is lost. The volatile cache starts again empty.",
    );
    let crashes = TRACES.map(|(trace, sets, deletes)| around_a_crash(lab, trace, (sets, deletes)));
    let crashes = crashes.into_iter().collect::<Result<Vec<_>>>()?;
    let flushes = flushes(lab)?;

    let jumps = |pick, kind, traces: &[Figure]| {
        let jumps = Vec::from_iter(
            traces.iter().map(|it| it.at(pick, kind, "0") - it.at(pick, kind, "-1")),
        );
        let (least, most) = extremes(jumps.iter().copied());
        (jumps.into_iter(), format!("It changes by {least:+.1} to {most:+.1} points."))
    };
    let why =
        "Deletes keep the miss ratio high anyway, and the hottest keys are back within a window.";
    report.judge(FORGETTING_COSTS, Measured, why, |pick| {
        let (jumps, seen) = jumps(pick, VOLATILE, &crashes[..3]);
        (jumps.map(|jump| jump - 5.0).collect(), seen)
    });
    let why = "The write cache is lost, and at this scale its 1,024 hot keys are a large part of the traffic.";
    report.judge(REMEMBERING_DOES_NOT, Measured, why, |pick| {
        let (jumps, seen) = jumps(pick, PERSISTENT, &crashes);
        (jumps.flat_map(|jump| [jump + 2.0, 2.0 - jump]).collect(), seen)
    });
    let why = "At this scale a zone holds only a few large values, which then share its flushes.";
    report.judge(INSERTS_NEED_NO_FLUSH, Measured, why, |pick| {
        let (least, most) =
            extremes(flushes.series.iter().map(|it| flushes.at(pick, &it.name, NEW_KEYS)));
        (vec![0.1 - most], format!("{least:.3} to {most:.3}, by the size of values."))
    });
    report.figures = crashes.into_iter().chain([flushes, under_the_engine(lab)?]).collect();
    Ok(report)
}
