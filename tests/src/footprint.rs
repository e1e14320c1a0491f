//! Workloads whose memory is watched. Each runs in a process of its own, on the system allocator,
//! and fails if its anonymous memory ever passes the limit.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tierstone::{Admission, Db, Options, Result, Tier, Transaction};

use crate::data::{key, noise, scattered_key};
use crate::files;

const MIB: u64 = 1 << 20;

/// The promise for a cache of this size.
fn promised(cache: u64) -> u64 {
    cache + cache / 4 + 32 * MIB
}

/// Zero where there is no `/proc`.
pub fn anonymous_memory() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(0u64) << 10
}

/// Runs `work`, and returns the most memory and disk seen meanwhile.
fn watch(dir: &Path, limit: u64, work: impl FnOnce() -> Result<()> + Send) -> (u64, u64) {
    let (mut memory, mut disk) = (0, 0);
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            (memory, disk) = (memory.max(anonymous_memory()), disk.max(files::size(dir)));
            std::thread::sleep(Duration::from_millis(5));
        }
        worker.join().unwrap().unwrap();
    });
    println!("peak memory {} MiB, peak disk {} MiB", memory / MIB, disk / MIB);
    assert!(memory < limit, "the memory is over its limit of {} MiB", limit / MIB);
    (memory, disk)
}

/// What [`churn`] does.
#[derive(Clone, Copy, clap::Args)]
pub struct Churn {
    /// How many records to load
    #[arg(long, default_value_t = 10_000_000)]
    records: u64,
    /// Bytes in each value
    #[arg(long, default_value_t = 100)]
    len: usize,
    /// How many of them do not compress
    #[arg(long, default_value_t = 50)]
    random: usize,
    /// Load in key order, which is far quicker than in random order
    #[arg(long)]
    ordered: bool,
    /// Update one record in this many, in random order
    #[arg(long, default_value_t = 1)]
    update_every: u64,
}

/// Loads records under a 32 MiB cache, updates them, and scans them.
pub fn churn(dir: &Path, Churn { records, len, random, ordered, update_every }: Churn) {
    let value = |n: u64, round: u8| {
        let mut value = noise(n ^ u64::from(round) << 56, random);
        value.resize(len, round);
        value
    };
    let put_all = |db: &Db, every: u64, step: u64, round: u8| {
        let count = records.div_ceil(every);
        let put = |i: u64| {
            let n = i * step % count * every;
            db.put(key(n), value(n, round)).unwrap();
        };
        std::thread::scope(|scope| {
            for half in [0..count / 2, count / 2..count] {
                scope.spawn(|| half.for_each(put));
            }
        });
    };
    // A prime above any count, so that stepping by it visits every record once.
    const SCATTER: u64 = 2_654_435_761;
    watch(dir, promised(32 * MIB), || {
        let db = Options::new().cache_size(32 * MIB).open(dir)?;
        put_all(&db, 1, if ordered { 1 } else { SCATTER }, 1);
        put_all(&db, update_every, SCATTER, 2);
        let (mut rows, mut n) = (db.scan(..), 0);
        while let Some(row) = rows.next_ref().transpose()? {
            assert!(
                row == (key(n).as_bytes(), &value(n, if n % update_every == 0 { 2 } else { 1 }))
            );
            n += 1;
        }
        assert_eq!((n, db.verify()?.rows), (records, records));
        Ok(())
    });
}

/// Puts four times the cache in random order, and then turns to gets and to short scans. What the puts
/// have freed lies all over the heap, in pieces that are too small for pages.
pub fn turn_to_reads(dir: &Path, cache: u64) {
    let rows = 4 * cache * MIB / 150;
    watch(dir, promised(cache * MIB), || {
        let db = Options::new().cache_size(cache * MIB).open(dir)?;
        (0..rows).try_for_each(|n| db.put(scattered_key(n), noise(n, 128)))?;
        for n in (0..rows).step_by(16) {
            assert_eq!(db.get(scattered_key(n))?.unwrap(), noise(n, 128));
        }
        for n in (0..rows).step_by(32) {
            let rows = db.scan(scattered_key(n)..).take(50).collect::<Result<Vec<_>>>()?;
            assert_eq!(rows[0].1, noise(n, 128));
        }
        Ok(())
    });
}

/// Holds one scan open while 57 MiB are rewritten 25 times under a 16 MiB cache.
pub fn old_scan(dir: &Path) {
    const ROWS: u64 = 57 * MIB / 1000;
    let rewrite = |db: &Db, round: u64| {
        (0..ROWS).try_for_each(|n| db.put(key(n), noise(n + round * ROWS, 1000)))
    };
    let (_, disk) = watch(dir, promised(16 * MIB), || {
        let db = Options::new().cache_size(16 * MIB).open(dir)?;
        rewrite(&db, 0)?;
        let mut scan = db.scan(..);
        let first = scan.next();
        (1..=25).try_for_each(|round| rewrite(&db, round))?;
        let mut count = 0;
        for row in first.into_iter().chain(scan) {
            assert!(row? == (key(count).into(), noise(count, 1000).into()));
            count += 1;
        }
        assert_eq!((count, db.verify()?.rows), (ROWS, ROWS));
        Ok(())
    });
    assert!(disk < 400 * MIB, "the disk use is over its limit");
}

/// Appends rows of 1 KB beside idle readers: first under the last five scans, then under snapshots.
pub fn idle_readers(dir: &Path, cache: u64) {
    watch(dir, promised(cache * MIB), || {
        let db = Options::new().cache_size(cache * MIB).open(dir)?;
        let (mut scans, rows) = (VecDeque::new(), 2000 * cache.max(64));
        for n in 0..rows {
            db.put(key(n), noise(n, 1000))?;
            if n % 20_000 == 19_999 {
                let mut scan = db.scan(..).rev();
                scan.by_ref().take(1 + scans.len()).try_for_each(|row| row.map(drop))?;
                scans.push_front((n - 1 - scans.len() as u64, scan));
                scans.truncate(5);
            }
        }
        for (n, mut scan) in scans {
            assert!(scan.next().transpose()? == Some((key(n).into(), noise(n, 1000).into())));
        }
        let mut snapshot = (db.snapshot(), Instant::now());
        for n in rows..2 * rows {
            db.put(key(n), noise(n, 1000))?;
            if snapshot.1.elapsed() > Duration::from_millis(100) {
                snapshot = (db.snapshot(), Instant::now());
            }
        }
        Ok(())
    });
}

/// Reads 200 values of 1 MB through a read-only open of a log that patches each.
pub fn patches(dir: &Path) {
    let (live, crashed) = (dir.join("live"), dir.join("crashed"));
    let options = Options::new().cache_size(16 * MIB).checkpoint_log_size(0);
    watch(dir, promised(16 * MIB), || {
        let db = options.open(&live)?;
        db.bulk_load((0..200).map(|n| (key(n), vec![n as u8; 1_000_000])))?;
        (0..200).try_for_each(|n| db.modify(key(n), 500, "patch"))?;
        files::copy(&live, &crashed);
        drop(db);
        let db = options.read_only(true).open(&crashed)?;
        assert_eq!(
            db.scan(..).filter(|row| &row.as_ref().unwrap().1[500..505] == b"patch").count(),
            200
        );
        Ok(())
    });
}

/// Commits 194 MiB of rows with values of `len` bytes in random order, under an old snapshot.
pub fn one_transaction(dir: &Path, len: usize) {
    let (size, rows) = (194 * MIB, 194 * MIB / (8 + len as u64));
    watch(dir, size * 3 / 2 + promised(8 * MIB), || {
        let db = Options::new().cache_size(8 * MIB).open(dir)?;
        db.put("older", "")?;
        let snapshot = db.snapshot();
        db.transact(|txn| {
            (0..rows).try_for_each(|n| txn.put(&db, scattered_key(n), noise(n, len)))
        })?;
        assert_eq!((db.len()?, snapshot.len(&db)?), (rows + 1, 1));
        Ok(())
    });
}

/// Commits ten times the cache in one transaction, twice: into one leaf, then all over the tree.
pub fn large_commits(dir: &Path) {
    const ROWS: u64 = 160 * MIB / 4000;
    let db = Options::new().cache_size(16 * MIB).open(dir).unwrap();
    for round in 0..2 {
        let write = |txn: &mut Transaction| {
            (0..ROWS).try_for_each(|n| txn.put(&db, key(n), noise(n + round, 4000)))
        };
        db.transact(write).unwrap();
        let cache = db.stats().cache;
        println!(
            "{} MiB in the cache, {} MiB in all",
            cache.used_bytes / MIB,
            anonymous_memory() / MIB
        );
        assert!(anonymous_memory() < promised(cache.size_bytes));
        assert!(
            db.scan(..).map(|row| row.unwrap().1).eq((0..ROWS).map(|n| noise(n + round, 4000)))
        );
    }
    assert_eq!(db.verify().unwrap().rows, ROWS);
}

/// Has `threads` write and read back on a 4 MiB cache with a tier. Returns the slowest call.
pub fn crowd(dir: &Path, threads: u64, rounds: u64) -> Duration {
    let (slowest, started) = (AtomicU64::new(0), AtomicBool::new(false));
    let timed = |call: &mut dyn FnMut() -> Result<()>| {
        let start = Instant::now();
        call().unwrap();
        slowest.fetch_max(start.elapsed().as_micros() as u64, Relaxed);
    };
    let work = |db: &Db, thread: u64| {
        while !started.load(Relaxed) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let row = |round: u64| {
            (scattered_key(round * threads + thread), noise(round ^ thread << 32, 400))
        };
        for round in 0..rounds {
            let ((key, value), (old_key, old_value)) =
                (row(round), row(round * 7919 % (round + 1)));
            match round % 8 {
                0 => timed(&mut || db.transact(|txn| txn.put(db, key, &value))),
                _ => timed(&mut || db.put(key, &value)),
            }
            timed(&mut || db.get(key).map(|found| assert!(found.unwrap() == value)));
            match round % 8 {
                1 => timed(&mut || {
                    db.scan(old_key..).next().unwrap().map(|row| assert!(row.1 == old_value))
                }),
                _ => {
                    timed(&mut || db.get(old_key).map(|found| assert!(found.unwrap() == old_value)))
                }
            }
        }
    };
    watch(dir, if threads <= 100 { 64 * MIB } else { u64::MAX }, || {
        let tier = Tier::new(dir.join("tier"), 64 * MIB).admission(Admission::Always);
        let db = Options::new().cache_size(4 * MIB).tier(tier).open(dir.join("db"))?;
        std::thread::scope(|scope| {
            for thread in 0..threads {
                let (db, work) = (&db, &work);
                scope.spawn(move || work(db, thread));
            }
            started.store(true, Relaxed);
        });
        assert!(db.stats().tier.hits > 0);
        assert_eq!(db.verify()?.rows, threads * rounds);
        Ok(())
    });
    Duration::from_micros(slowest.into_inner())
}
