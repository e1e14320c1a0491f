//! The long versions of the crash and memory tests.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::Parser;
use parking_lot::Mutex;
use tierstone::Options;
use tierstone_tests::specimens::SPECIMENS;
use tierstone_tests::{attached, footprint, kill, leaks, model, typed_specimen};

#[derive(Parser)]
enum Command {
    /// 100,000 simulated crashes, then 1,000 real kills
    All {
        #[arg(long, default_value_t = 0)]
        seed: u64,
    },
    /// The model test on a simulated disk, from one seed upwards
    Simulate {
        #[arg(long, default_value_t = 0)]
        seed: u64,
        #[arg(long, default_value_t = 100_000)]
        crashes: u64,
    },
    /// Kill real processes
    Kill {
        #[arg(long, default_value_t = 0)]
        seed: u64,
        #[arg(long, default_value_t = 1000)]
        kills: u64,
    },
    /// Kill a writer and the readers that are attached to it
    Attach {
        #[arg(long, default_value_t = 0)]
        seed: u64,
        #[arg(long, default_value_t = 1000)]
        kills: u64,
    },
    #[command(hide = true)]
    AttachedWriter { dir: PathBuf },
    #[command(hide = true)]
    AttachedReader { dir: PathBuf },
    /// The model test through real power cuts. tests/kernel/power-cuts runs this
    PowerCuts(model::PowerCuts),
    /// Load, update and scan under a 32 MiB cache, and watch the memory
    Churn(footprint::Churn),
    /// Turn from random puts to reads, and watch the memory
    TurnToReads {
        /// In MiB
        #[arg(long, default_value_t = 256)]
        cache: u64,
    },
    /// Rewrite everything under an open scan, and watch the memory and the disk
    OldScan,
    /// Append beside idle scans and snapshots, and watch the memory
    IdleReaders {
        /// In MiB
        #[arg(long, default_value_t = 256)]
        cache: u64,
    },
    /// Read large values through a log of patches, and watch the memory
    Patches,
    /// Commit 194 MiB at once, and watch the memory
    OneTransaction {
        /// Bytes in each value
        #[arg(long, default_value_t = 150)]
        len: usize,
    },
    /// Many threads on a small cache: watch the memory and the slowest call
    Crowd {
        #[arg(long, default_value_t = 100)]
        threads: u64,
        #[arg(long, default_value_t = 3000)]
        rounds: u64,
    },
    /// Commit far more than the cache holds, and see that the memory comes back
    LargeCommits,
    /// Open and drop 300 times, and look for leaks
    Reopen,
    /// Write the fixtures of a new format version, into a new directory
    Fixtures { dir: PathBuf },
    /// Write the fixture of typed tables, into a new directory
    TypedFixture { dir: PathBuf },
    #[command(hide = true)]
    Child { dir: PathBuf },
    /// Print how many rows a database has, or why it does not open
    #[command(hide = true)]
    Count {
        dir: PathBuf,
        #[arg(long)]
        read_only: bool,
    },
}

fn simulate(first_seed: u64, crashes: u64) {
    let (seed, total) = (AtomicU64::new(first_seed), Mutex::new(model::Tally::default()));
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(crashes as usize);
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                while total.lock().crashes < crashes {
                    let seed = seed.fetch_add(1, Relaxed);
                    let tally = std::panic::catch_unwind(|| model::crash_test(seed));
                    *total.lock() += tally.unwrap_or_else(|_| std::process::exit(1));
                }
            });
        }
    });
    println!("seeds {first_seed}..{}: nothing lost in {:?}", seed.into_inner(), total.into_inner());
}

fn kill(seed: u64, kills: u64) {
    println!(
        "nothing lost in {:?}",
        kill::kill_test(&std::env::current_exe().unwrap(), seed, kills)
    );
}

fn main() {
    let scratch = || tempfile::tempdir().unwrap();
    match Command::parse() {
        Command::All { seed } => {
            simulate(seed, 100_000);
            kill(seed, 1000);
        }
        Command::Simulate { seed, crashes } => simulate(seed, crashes),
        Command::Kill { seed, kills } => kill(seed, kills),
        Command::Attach { seed, kills } => {
            let tally = attached::kill_test(&std::env::current_exe().unwrap(), seed, kills);
            println!("nothing wrong in {tally:?}");
        }
        Command::AttachedWriter { dir } => attached::writer(&dir).unwrap(),
        Command::AttachedReader { dir } => attached::reader(&dir).unwrap(),
        Command::PowerCuts(cuts) => print!("{}", model::power_cut_test(cuts)),
        Command::Churn(churn) => footprint::churn(scratch().path(), churn),
        Command::TurnToReads { cache } => footprint::turn_to_reads(scratch().path(), cache),
        Command::OldScan => footprint::old_scan(scratch().path()),
        Command::IdleReaders { cache } => footprint::idle_readers(scratch().path(), cache),
        Command::Patches => footprint::patches(scratch().path()),
        Command::OneTransaction { len } => footprint::one_transaction(scratch().path(), len),
        Command::Crowd { threads, rounds } => {
            println!(
                "the slowest call took {:?}",
                footprint::crowd(scratch().path(), threads, rounds)
            );
        }
        Command::Reopen => leaks::reopen(scratch().path()),
        Command::Fixtures { dir } => {
            std::fs::create_dir(&dir).expect("fixtures are never written over");
            SPECIMENS.iter().for_each(|specimen| specimen.write(&dir.join(specimen.name)).unwrap());
        }
        Command::TypedFixture { dir } => {
            std::fs::create_dir(&dir).expect("fixtures are never written over");
            typed_specimen::write(&Options::new().open(dir).unwrap());
        }
        Command::Count { dir, read_only } => match Options::new().read_only(read_only).open(dir) {
            Ok(db) => println!("{} rows", db.scan(..).map(Result::unwrap).count()),
            Err(error) => println!("{error}"),
        },
        Command::LargeCommits => footprint::large_commits(scratch().path()),
        Command::Child { dir } => kill::child(&dir).unwrap(),
    }
}
