//! Work beside idle readers, parked threads and other databases, against the same work alone.

use std::collections::VecDeque;
use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use tierstone::{Db, Options};

use crate::{Case, Scratch, key, scattered_key, seconds, value};

const RATE_AND_BYTES: &str = "rate and bytes written, of those alone";
const TIME: &str = "time, of that alone";

pub const CASES: &[Case] = &[
    ("a queue beside snapshots of 200 ms", RATE_AND_BYTES, || {
        beside(Idle::Snapshots(200, 1), 256, 400_000, queue)
    }),
    ("appends of 1 KB beside snapshots of 100 ms", RATE_AND_BYTES, || {
        beside(Idle::Snapshots(100, 1), 256, 400_000, append)
    }),
    ("random puts beside four snapshots of 200 ms", RATE_AND_BYTES, || {
        beside(Idle::Snapshots(50, 4), 16, 400_000, put)
    }),
    ("random puts beside an idle transaction", RATE_AND_BYTES, || {
        beside(Idle::Transaction, 256, 500_000, put)
    }),
    ("gets beside a snapshot from a bulk load", TIME, gets_after_a_load),
    ("misses beside 2,000 parked threads", TIME, misses_beside_threads),
    ("gets beside 1,000 open databases", TIME, gets_beside_databases),
];

#[derive(Clone, Copy, PartialEq)]
enum Idle {
    Nobody,
    /// One is taken every so many milliseconds, and so many are kept.
    Snapshots(u64, usize),
    Transaction,
}

fn queue(db: &Db, n: u64) {
    db.put(key(n), value::<100>(n)).unwrap();
    if n >= 1000 {
        db.delete(db.first().unwrap().unwrap().0).unwrap();
    }
}

fn append(db: &Db, n: u64) {
    db.put(key(n), value::<1000>(n)).unwrap();
}

fn put(db: &Db, n: u64) {
    db.put(scattered_key(n), value::<100>(n)).unwrap();
}

/// The closing checkpoint counts too, so that nothing is gained by leaving work undone.
fn beside(idle: Idle, cache_mib: u64, steps: u64, step: fn(&Db, u64)) -> Vec<f64> {
    let [alone, beside] = [Idle::Nobody, idle].map(|idle| {
        let db = Scratch::new(Options::new().cache_size(cache_mib << 20));
        let time = seconds(|| {
            let transaction = (idle == Idle::Transaction).then(|| db.begin());
            let (mut snapshots, mut next) = (VecDeque::new(), Instant::now());
            for n in 0..steps {
                if let Idle::Snapshots(every, kept) = idle
                    && n % 64 == 0
                    && Instant::now() >= next
                {
                    snapshots.push_front(db.snapshot());
                    snapshots.truncate(kept);
                    next = Instant::now() + Duration::from_millis(every);
                }
                step(&db, n);
            }
            drop((transaction, snapshots));
            db.checkpoint().unwrap();
        });
        (time, (db.stats().io.bytes_written + db.stats().log.bytes_written) as f64)
    });
    vec![alone.0 / beside.0, beside.1 / alone.1]
}

fn time_gets(db: &Db, rows: u64, gets: u64) -> f64 {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut get = || black_box(db.get_with(key(rng.u64(..rows)), <[u8]>::len).unwrap().unwrap());
    (0..gets / 4).for_each(|_| _ = get());
    seconds(|| (0..gets).for_each(|_| _ = get()))
}

fn gets_after_a_load() -> Vec<f64> {
    let (db, mut snapshot) = (Scratch::new(Options::new()), None);
    let rows = (0..10_000).map(|n| (key(n), value::<100>(n)));
    db.bulk_load(rows.inspect(|_| _ = snapshot.get_or_insert_with(|| db.snapshot()))).unwrap();
    let beside = time_gets(&db, 10_000, 1_000_000);
    drop(snapshot);
    db.checkpoint().unwrap();
    vec![beside / time_gets(&db, 10_000, 1_000_000)]
}

fn misses_beside_threads() -> Vec<f64> {
    const ROWS: u64 = 400_000;
    let db = Scratch::loaded(Options::new().cache_size(4 << 20), ROWS);
    let (alone, meeting) = (time_gets(&db, ROWS, 50_000), Barrier::new(2001));
    std::thread::scope(|scope| {
        for n in 0..2000 {
            let (db, meeting) = (&db, &meeting);
            scope.spawn(move || db.get(key(n)).map(|_| [meeting.wait(), meeting.wait()]).unwrap());
        }
        meeting.wait();
        let beside = time_gets(&db, ROWS, 50_000);
        meeting.wait();
        vec![beside / alone]
    })
}

fn gets_beside_databases() -> Vec<f64> {
    let open = || Scratch::loaded(Options::new(), 100);
    let (empty, alone) = (Scratch::new(Options::new()), time_gets(&open(), 100, 2_000_000));
    empty.put("k", "v").and_then(|()| empty.close()).unwrap();
    let other = |_| {
        let dir = tempfile::tempdir().unwrap();
        std::fs::copy(empty.dir.path().join("data.tierstone"), dir.path().join("data.tierstone"))
            .unwrap();
        let db = Options::new().read_only(true).open(dir.path()).unwrap();
        db.get("k").unwrap();
        Scratch { db, dir }
    };
    let _others = Vec::from_iter((1..1000).map(other));
    vec![time_gets(&open(), 100, 2_000_000) / alone]
}
