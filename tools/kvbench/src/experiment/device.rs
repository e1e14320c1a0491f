//! Readers and writers on the bare medium, with no cache between.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use nvcache::lab::Raw;
use tierstone::{Admission, Tier};

use super::Lab;
use super::lab::GB;
use super::results::{Basis, Claim, Figure, Pick, Report, Shape};
use crate::units::MIB;

const ACCESS: usize = 1 << 20;
const READERS: usize = 8;
const WRITERS: [usize; 5] = [0, 1, 2, 4, 8];

const MEDIUM: &str = "medium";
const DRAM: &str = "DRAM";

const WRITES_HURT: Claim = Claim {
    id: "writes_hurt",
    claim: "One writer takes most of the medium's read bandwidth.",
    paper: "12 GB/s falls to 3.4 with one writer, and to 0.8 with eight.",
    test: "Reads lose over half with one writer.",
};
const WRITES_DO_NOT_SCALE: Claim = Claim {
    id: "writes_do_not_scale",
    claim: "More writers write less.",
    paper: "A DIMM writes 0.6 to 2.3 GB/s, and less with more threads.",
    test: "The most writers that ran write less than one does.",
};
const DRAM_SUFFERS_LITTLE: Claim = Claim {
    id: "dram_suffers_little",
    claim: "On DRAM a writer costs readers little.",
    paper: "18% with one writer, and 35% with eight.",
    test: "Reads lose under 35% with one writer.",
};

/// How much of the medium is used. At the default scale it is well beyond a processor's caches.
pub fn span(scale: f64) -> u64 {
    ((1300.0 * GB * scale) as u64).clamp(4 * MIB, 1024 * MIB)
}

/// The gigabytes a second that are read, and that are written.
fn bandwidths(raw: &Raw, readers: usize, writers: usize, seconds: f64) -> Result<[f64; 2]> {
    let (stop, moved) = (&AtomicBool::new(false), &[0, 0].map(AtomicU64::new));
    let pieces = raw.capacity() / ACCESS as u64;
    let work = |thread: usize| {
        let (writes, mut buffer) = (thread >= readers, vec![1; ACCESS]);
        let first = pieces * thread as u64 / (readers + writers) as u64;
        for piece in (first..).take_while(|_| !stop.load(Relaxed)) {
            let offset = piece % pieces * ACCESS as u64;
            if writes { raw.write(offset, &buffer) } else { raw.read(offset, &mut buffer) }?;
            moved[usize::from(writes)].fetch_add(ACCESS as u64, Relaxed);
        }
        anyhow::Ok(())
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..readers + writers).map(|n| scope.spawn(move || work(n))).collect();
        let [(before, start), (after, end)] = [0.2, 1.0].map(|share| {
            std::thread::sleep(Duration::from_secs_f64(share * seconds));
            (moved.each_ref().map(|moved| moved.load(Relaxed)), Instant::now())
        });
        stop.store(true, Relaxed);
        threads.into_iter().try_for_each(|thread| thread.join().expect("an access panicked"))?;
        Ok([0, 1].map(|i| (after[i] - before[i]) as f64 / (end - start).as_secs_f64() / 1e9))
    })
}

pub fn run(lab: &mut Lab) -> Result<Report> {
    let mut report = lab.conditions.report(
        "device",
        "How much do writers slow readers on this medium? What write budget follows?",
        "Writes Hurt, Figures 1 and 2",
        "Up to eight threads read the medium in order, 1 MiB at a time, while others write it. A \
         measured point gives each thread a core, so a small machine has few. An SSD's writers take \
         turns, as in a tier.",
    );
    let figure = |name, title| Figure::new(Shape::Lines, name, title, "writers");
    let mut share = figure("share", "Read bandwidth, % of that with no writer");
    let mut reads = figure("reads", "Read bandwidth, GB/s");
    let mut writes = figure("writes", "Write bandwidth beside the readers, GB/s");

    let size = span(lab.conditions.scale);
    let media = [
        (MEDIUM, lab.basis(), lab.tier(size, Admission::Always)?),
        (DRAM, Basis::Measured, nvcache::lab::private(size)),
    ];
    for (name, basis, tier) in media {
        let raw = filled(&tier)?;
        let readers =
            if basis == Basis::Modelled { READERS } else { (lab.cores / 2).clamp(1, READERS) };
        let has_cores = |&writers: &usize| {
            basis == Basis::Modelled || writers <= 1 || readers + writers <= lab.cores
        };
        for _ in lab.repeats() {
            let mut alone = None;
            for writers in WRITERS.into_iter().filter(has_cores) {
                lab.check_interrupt()?;
                let [read, written] = bandwidths(&raw, readers, writers, lab.conditions.seconds)?;
                let (any, writers) = (writers > 0, writers.to_string());
                share.add(name, basis, &writers, 100.0 * read / *alone.get_or_insert(read));
                reads.add(name, basis, &writers, read);
                if any {
                    writes.add(name, basis, &writers, written);
                }
            }
        }
    }

    let loss = |pick, name| 100.0 - share.at(pick, name, "1");
    let lost =
        |loss: f64| format!("With one writer, reads keep {:.0}% of their bandwidth.", 100.0 - loss);
    let most = writes.series[0].points.last().map_or("1", |point| &point.category);
    if lab.basis() == Basis::Modelled {
        let why = "The model is built from this curve, and so cannot confirm it.";
        report.pass_over(WRITES_HURT, why);
        report.pass_over(WRITES_DO_NOT_SCALE, why);
    } else {
        let why = "This medium is not Optane, or not as the paper set it up.";
        report.judge(WRITES_HURT, Basis::Measured, why, |pick| {
            (vec![loss(pick, MEDIUM) - 50.0], lost(loss(pick, MEDIUM)))
        });
        match most {
            "1" => report.pass_over(WRITES_DO_NOT_SCALE, "There are no cores for a second writer."),
            _ => report.judge(WRITES_DO_NOT_SCALE, Basis::Measured, why, |pick| {
                let [one, all] = ["1", most].map(|writers| writes.at(pick, MEDIUM, writers));
                (vec![one - all], format!("One writes {one:.2} GB/s, and {most} write {all:.2}."))
            }),
        }
    }
    let why = "Readers and writers share few cores, or a virtual machine's memory channels.";
    report.judge(DRAM_SUFFERS_LITTLE, Basis::Measured, why, |pick| {
        (vec![35.0 - loss(pick, DRAM)], lost(loss(pick, DRAM)))
    });

    let [alone, disturbed] = ["0", "1"].map(|writers| reads.at(Pick::Median, MEDIUM, writers));
    report.answers.push(budget(
        lab.basis(),
        alone - disturbed,
        writes.at(Pick::Median, MEDIUM, "1"),
    ));
    report.figures = vec![share, reads, writes];
    Ok(report)
}

/// Every page is written first, so that no measurement pays for its first use.
fn filled(tier: &Tier) -> Result<Raw> {
    let (raw, piece) = (Raw::open(tier)?, vec![1; ACCESS]);
    (0..raw.capacity() / ACCESS as u64).try_for_each(|n| raw.write(n * ACCESS as u64, &piece))?;
    Ok(raw)
}

/// Reads run slower by `lost` for as long as a write takes, so each byte written costs the time of
/// `lost / written` bytes read.
fn budget(basis: Basis, lost: f64, written: f64) -> String {
    let [tenth, quarter] = [0.10, 0.25].map(|longer| 100.0 * longer * written / lost);
    match (0.0..100.0).contains(&tenth) {
        true => format!(
            "Write budget ({basis}): reads take a tenth longer at {tenth:.1} blocks written for 100 read, \
             and a quarter longer at {quarter:.1}. Since a replacement counts twice, that is an \
             overhead limit of {:.0}% to {:.0}%.",
            2.0 * tenth,
            2.0 * quarter
        ),
        false => format!(
            "Write budget ({basis}): none is needed. Writing every block read costs reads under a tenth."
        ),
    }
}
