//! What a tier costs where it cannot help.
//!
//! A few percent is far below the machine's drift. So two databases, with a tier and without, take
//! turns at short, equal slices of work, and several such pairs are made afresh.

use std::time::{Duration, Instant};

use tierstone::{Db, Options, Tier};

const PAIRS: usize = 16;
/// Student's t for 95% and one degree of freedom fewer than there are pairs.
const T: f64 = 2.131;
const SLICES: u64 = 16;
const THREADS: u64 = 2;
const RECORDS: u64 = 100_000;

struct Case {
    name: &'static str,
    cache_size: u64,
    direct_io: bool,
    /// Whether the tier is on the disk too, as an SSD, and not in memory.
    on_ssd: bool,
    writes_percent: u32,
    /// Of each thread in a slice.
    operations: u32,
}

const CASES: [Case; 6] = [
    Case {
        name: "in DRAM, reads",
        cache_size: 256 << 20,
        direct_io: true,
        on_ssd: false,
        writes_percent: 0,
        operations: 80_000,
    },
    Case {
        name: "in DRAM, half writes",
        cache_size: 256 << 20,
        direct_io: false,
        on_ssd: false,
        writes_percent: 50,
        operations: 15_000,
    },
    Case {
        name: "writes only",
        cache_size: 4 << 20,
        direct_io: false,
        on_ssd: false,
        writes_percent: 100,
        operations: 4000,
    },
    Case {
        name: "writes only, direct I/O",
        cache_size: 4 << 20,
        direct_io: true,
        on_ssd: false,
        writes_percent: 100,
        operations: 1000,
    },
    Case {
        name: "SSD, in OS cache, reads",
        cache_size: 2 << 20,
        direct_io: false,
        on_ssd: true,
        writes_percent: 0,
        operations: 8000,
    },
    Case {
        name: "SSD, in OS cache, half",
        cache_size: 4 << 20,
        direct_io: false,
        on_ssd: true,
        writes_percent: 50,
        operations: 4000,
    },
];

fn value(rng: &mut fastrand::Rng) -> [u8; 200] {
    let mut value = [0; 200];
    rng.fill(&mut value[..100]);
    value
}

/// It ends in a checkpoint, so that none of its work is left for the other's turn.
fn slice(db: &Db, case: &Case, seed: u64) -> Duration {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for mut rng in (0..THREADS).map(|thread| fastrand::Rng::with_seed(seed * THREADS + thread))
        {
            scope.spawn(move || {
                for _ in 0..case.operations {
                    let key = rng.u64(..RECORDS).to_be_bytes();
                    match rng.u32(..100) < case.writes_percent {
                        true => db.put(key, value(&mut rng)).unwrap(),
                        false => assert_eq!(db.get_with(key, <[u8]>::len).unwrap(), Some(200)),
                    }
                }
            });
        }
    });
    if case.writes_percent > 0 {
        db.checkpoint().unwrap();
    }
    started.elapsed()
}

/// The logarithm of the throughput with a tier over that without, in the median slice.
fn pair(case: &Case, tier_first: bool) -> f64 {
    let dir = tempfile::tempdir().unwrap();
    let medium =
        tempfile::tempdir_in(if case.on_ssd { dir.path() } else { "/dev/shm".as_ref() }).unwrap();
    let mut dbs = [tier_first, !tier_first].map(|has_tier| {
        let (path, mut rng) = (dir.path().join(has_tier.to_string()), fastrand::Rng::with_seed(0));
        let rows = (0..RECORDS).map(|n| (n.to_be_bytes(), value(&mut rng)));
        Db::open(&path).and_then(|db| db.bulk_load(rows)).unwrap();
        let options = Options::new().cache_size(case.cache_size).direct_io(case.direct_io);
        let tier = has_tier.then(|| Tier::new(medium.path().join("tier"), 64 << 20));
        let db = tier.into_iter().fold(options, Options::tier).open(path).unwrap();
        slice(&db, case, SLICES);
        db
    });
    dbs.rotate_left(tier_first.into());
    let ratio = |seed: u64| {
        let (first, mut times) = (seed as usize % 2, [0.0; 2]);
        for which in [first, 1 - first] {
            times[which] = slice(&dbs[which], case, seed).as_secs_f64();
        }
        (times[0] / times[1]).ln()
    };
    let mut ratios: Vec<f64> = (0..SLICES).map(ratio).collect();
    ratios.sort_by(f64::total_cmp);
    ratios[ratios.len() / 2 - 1].midpoint(ratios[ratios.len() / 2])
}

fn main() {
    println!("Throughput with a tier over that without, and its 95% interval");
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with("--")).unwrap_or_default();
    for case in CASES.iter().filter(|case| case.name.contains(&wanted)) {
        let pairs: Vec<f64> = (0..PAIRS).map(|n| pair(case, n % 2 == 0)).collect();
        let mean = pairs.iter().sum::<f64>() / PAIRS as f64;
        let variance = pairs.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (PAIRS - 1) as f64;
        let margin = T * (variance / PAIRS as f64).sqrt();
        let [low, mean, high] = [mean - margin, mean, mean + margin].map(f64::exp);
        println!("{:24} {mean:.3}  ({low:.3} to {high:.3})", case.name);
    }
}
