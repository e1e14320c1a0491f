//! The share of a call's time that is spent under a lock which all threads share, and the most that
//! more cores could therefore give.
//!
//! One thread makes the calls while another samples which locks it holds. Several threads take that
//! turn, and a lock counts as shared if each of them is seen to hold it. One that is only ever tried
//! does not count, since nobody waits for it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fastrand::Rng;
use nvcache::os::locks::watch;
use tierstone::{Db, Options};

const TURNS: usize = 4;
const TURN: Duration = Duration::from_millis(400);
const SAMPLED_EVERY: Duration = Duration::from_micros(10);

/// A lock that a thread holds less than this share of its time is one of many, such as a leaf's.
const LEAST_SHARE: f64 = 0.0005;

const ROWS: u64 = 1_000_000;

type Call = fn(&Db, &mut Rng);

/// A name, the cache in MiB, and the call.
const CASES: [(&str, u64, Call); 5] = [
    ("a get", 1024, get),
    ("a miss", 8, get),
    ("a scan of 10 rows", 1024, scan),
    ("a put", 1024, |db, rng| db.put(key(rng), [rng.u8(..); 100]).unwrap()),
    ("a transaction of 2 gets and 2 puts", 1024, transaction),
];

fn key(rng: &mut Rng) -> [u8; 8] {
    rng.u64(..ROWS).to_be_bytes()
}

fn get(db: &Db, rng: &mut Rng) {
    db.get_with(key(rng), |_| ()).unwrap().unwrap();
}

fn scan(db: &Db, rng: &mut Rng) {
    let mut rows = db.scan(key(rng)..);
    (0..10).for_each(|_| _ = rows.next_ref().transpose().unwrap());
}

fn transaction(db: &Db, rng: &mut Rng) {
    let mut txn = db.begin();
    for key in [key(rng), key(rng)] {
        let value = txn.get(db, key).unwrap().unwrap();
        txn.put(db, key, value).unwrap();
    }
    txn.commit().unwrap();
}

/// The locks that a new thread held at each sample, and its calls a second.
fn take_turn(db: &Db, call: Call) -> (Vec<Vec<usize>>, f64) {
    let started = Instant::now();
    std::thread::scope(|scope| {
        let caller = scope.spawn(|| {
            let mut rng = Rng::new();
            watch::this_thread();
            let batches = (0..)
                .take_while(|_| started.elapsed() < TURN)
                .inspect(|_| (0..100).for_each(|_| call(db, &mut rng)));
            100.0 * batches.count() as f64 / TURN.as_secs_f64()
        });
        let mut samples = Vec::new();
        while started.elapsed() < TURN {
            samples.push(watch::held().collect());
            let sampled = Instant::now();
            while sampled.elapsed() < SAMPLED_EVERY {}
        }
        (samples, caller.join().unwrap())
    })
}

fn shares(samples: &[Vec<usize>]) -> BTreeMap<usize, f64> {
    let mut shares = BTreeMap::new();
    samples
        .iter()
        .flatten()
        .for_each(|&lock| *shares.entry(lock).or_default() += 1.0 / samples.len() as f64);
    shares
}

fn main() {
    println!(
        "{:<36} {:>8} {:>12} {:>12} {:>9} {:>9}",
        "", "ns", "shared locks", "the busiest", "16 cores", "64 cores"
    );
    for (name, cache_mib, call) in CASES {
        let dir = tempfile::tempdir().unwrap();
        let db = Options::new().cache_size(cache_mib << 20).open(dir.path()).unwrap();
        let row = |n: u64| (n.to_be_bytes(), [n.to_le_bytes(); 12].concat());
        db.bulk_load((0..ROWS).map(row)).unwrap();
        take_turn(&db, call);
        let (turns, rates): (Vec<_>, Vec<f64>) = (0..TURNS).map(|_| take_turn(&db, call)).unzip();

        let often_held = |samples| {
            BTreeSet::from_iter(
                shares(samples).into_iter().filter(|lock| lock.1 >= LEAST_SHARE).map(|lock| lock.0),
            )
        };
        let shared =
            turns.iter().map(|samples| often_held(samples)).reduce(|a, b| &a & &b).unwrap();
        let samples = turns.concat();
        let under_any =
            samples.iter().filter(|held| held.iter().any(|lock| shared.contains(lock))).count();
        let busiest = shares(&samples)
            .into_iter()
            .filter(|lock| shared.contains(&lock.0))
            .map(|lock| lock.1)
            .fold(0.0, f64::max);
        let [at_16, at_64] = [16.0, 64.0].map(|cores: f64| cores.min(1.0 / busiest));
        let (nanos, any) = (
            1e9 * TURNS as f64 / rates.iter().sum::<f64>(),
            under_any as f64 / samples.len() as f64,
        );
        println!(
            "{name:<36} {nanos:>8.0} {:>11.1}% {:>11.1}% {at_16:>8.0}× {at_64:>8.0}×",
            100.0 * any,
            100.0 * busiest
        );
    }
}
