//! An SSD tier in trouble, and after a reboot. Each needs a `mock-disk`, which `tests/kernel/sick-tier`
//! provides. Rates are gets a second.
//!
//! - `sick`: the tier is on the mock disk, which turns slow, hangs and heals.
//! - `reboot`: the data is on the mock disk, under buffered I/O, and the OS cache is emptied.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nvcache::Condition;
use tierstone::{Db, Options, Tier};

const RECORDS: u64 = 60_000;
const THREADS: u64 = 4;

fn load(path: &Path) {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut value = || std::array::from_fn::<u8, 1000, _>(|_| rng.u8(..));
    let rows = (0..RECORDS).map(|n| (n.to_be_bytes(), value()));
    Db::open(path).and_then(|db| db.bulk_load(rows)).unwrap();
}

/// The rate of random gets for a second, and the longest of them.
fn second(db: &Db) -> (u64, Duration) {
    let (start, done) = (Instant::now(), AtomicU64::new(0));
    let get_for_a_second = || {
        let mut longest = Duration::ZERO;
        while start.elapsed().as_secs() < 1 {
            let began = Instant::now();
            let key = fastrand::u64(..RECORDS).to_be_bytes();
            assert_eq!(db.get_with(key, <[u8]>::len).unwrap(), Some(1000));
            longest = longest.max(began.elapsed());
            done.fetch_add(1, Relaxed);
        }
        longest
    };
    let longest = std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..THREADS).map(|_| scope.spawn(get_for_a_second)));
        threads.into_iter().map(|thread| thread.join().unwrap()).max().unwrap()
    });
    ((done.into_inner() as f64 / start.elapsed().as_secs_f64()) as u64, longest)
}

fn show(what: &str, db: &Db, seconds: usize) -> Vec<u64> {
    let (rates, longest): (Vec<_>, Vec<_>) = (0..seconds).map(|_| second(db)).unzip();
    let (longest, condition) = (longest.iter().max().unwrap(), db.stats().tier.condition);
    println!("{what:24} {rates:?}, the longest {longest:.0?}, {condition}");
    rates
}

fn sick(mock: &Path, local: &Path) {
    let control = PathBuf::from(std::env::var("DISK_CONTROL").unwrap()).join("latency");
    let slow_to = |millis: u64| fs::write(&control, (millis * 1000).to_string()).unwrap();
    let (path, options) = (local.join("db"), Options::new().cache_size(4 << 20).direct_io(true));
    load(&path);
    let bare = show("no tier", &options.clone().open(&path).unwrap(), 2)[1];
    let db = options.tier(Tier::new(mock.join("tier"), 256 << 20)).open(&path).unwrap();
    show("a healthy tier", &db, 2);
    for millis in [20, 200, 10_000] {
        slow_to(millis);
        let rates = show(&format!("{millis} ms a request"), &db, 5);
        assert!(db.stats().tier.condition == Condition::Slow && rates[4] * 2 >= bare);
        if millis < 10_000 {
            slow_to(0);
            let start = Instant::now();
            while db.stats().tier.condition != Condition::Healthy {
                assert!(start.elapsed().as_secs() < 60, "the tier has not come back");
                second(&db);
            }
            println!("{:24} after {:.0?}", "healed", start.elapsed());
        }
    }
    let start = Instant::now();
    db.close().unwrap();
    println!("{:24} in {:.1?}", "closed", start.elapsed());
    assert!(start.elapsed().as_secs() < 5);
    slow_to(0);
    // The reads that were given up keep the file open, and so the disk mounted, until they end.
    std::thread::sleep(Duration::from_secs(11));
}

fn reboot(mock: &Path, local: &Path) {
    let (path, options) = (mock.join("db"), Options::new().cache_size(4 << 20));
    load(&path);
    let tiered = options.clone().tier(Tier::new(local.join("tier"), 256 << 20));
    for (name, options) in [("no tier", options), ("a tier", tiered)] {
        let data = path.join("data.tierstone");
        fs::read(&data).unwrap();
        show(&format!("{name}, warm"), &options.clone().open(&path).unwrap(), 2);
        let data = fs::File::open(data).unwrap();
        rustix::fs::fadvise(data, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        show(&format!("{name}, rebooted"), &options.open(&path).unwrap(), 8);
    }
}

fn main() {
    let Some(mock) = std::env::var_os("DISK").map(PathBuf::from) else {
        return println!("skipped: tests/kernel/sick-tier runs this");
    };
    let local = tempfile::tempdir_in("/var/tmp").unwrap();
    let run = if std::env::args().any(|word| word == "reboot") { reboot } else { sick };
    run(&mock, local.path());
}
