//! A database in a temporary directory, verified when its test ends.

use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tempfile::TempDir;
use tierstone::{Bytes, Db, Durability, Options, Scan, Stats, Table};
use tierstone_tests::data::{key, noise};
pub use tierstone_tests::files::{copy as copy_files, read as files, size as size_of_files};
use tierstone_tests::sim::Sim;

pub const MIB: u64 = 1 << 20;
pub const DATA_FILE: &str = "data.tierstone";
/// Where a database is on a simulated disk.
pub const DIR: &str = "/db";
pub const TORTURE: &str = env!("CARGO_BIN_EXE_torture");

/// Asserts that a call fails with an error of this shape, and gives its message.
macro_rules! assert_fails {
    ($call:expr, $pattern:pat) => {
        match $call {
            Err(error @ $pattern) => error.to_string(),
            other => panic!("expected {}, got {:?}", stringify!($pattern), other.map(drop)),
        }
    };
}
pub(crate) use assert_fails;

pub struct TestDb {
    db: Db,
    pub options: Options,
    dir: TempDir,
}

pub fn small() -> Options {
    Options::new().cache_size(MIB)
}

/// A small database on a simulated disk, without threads.
pub fn open(sim: &Sim, durability: Durability) -> Db {
    sim.options(small().durability(durability)).open(DIR).unwrap()
}

impl TestDb {
    pub fn new() -> Self {
        Self::with(small())
    }

    pub fn with(options: Options) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { db: options.open(dir.path().join("db")).unwrap(), options, dir }
    }

    pub fn path(&self) -> PathBuf {
        self.sibling("db")
    }

    /// A path that does not exist yet.
    pub fn sibling(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Closes it, calls `between`, and opens it with its present options.
    pub fn reopen_after(&mut self, between: impl FnOnce(&Path)) {
        self.db.close().unwrap();
        between(&self.path());
        self.db = self.options.open(self.path()).unwrap();
    }

    pub fn reopen(&mut self) {
        self.reopen_after(|_| {});
    }
}

impl Deref for TestDb {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl Drop for TestDb {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.db.verify().unwrap();
            self.db.close().unwrap();
        }
    }
}

/// Puts the numbered rows, with values of `len` bytes.
pub fn fill(table: &Table, numbers: Range<u64>, len: usize) {
    numbers.for_each(|n| table.put(key(n), noise(n, len)).unwrap());
}

/// Deletes every tenth row by a range of its own, in one commit.
pub fn delete_one_in_ten(db: &Db, numbers: Range<u64>) -> tierstone::Result<()> {
    let mut txn = db.begin();
    numbers.step_by(10).try_for_each(|n| txn.delete_range(db, key(n)..key(n + 1)))?;
    txn.commit()
}

/// Whether a scan yields exactly the rows that [`fill`] puts.
pub fn holds(scan: Scan, numbers: impl Iterator<Item = u64>, len: usize) -> bool {
    scan.map(Result::unwrap).eq(numbers.map(|n| (Bytes::from(key(n)), noise(n, len).into())))
}

pub fn find(haystack: &[u8], needle: &[u8]) -> Option<usize> {
    haystack.windows(needle.len()).position(|window| window == needle)
}

/// Calls `background` with rising numbers, on another thread, for as long as `work` runs.
pub fn while_running<R>(mut background: impl FnMut(u64) + Send, work: impl FnOnce() -> R) -> R {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..).take_while(|_| !stop.load(Relaxed)).for_each(&mut background));
        let _stop = Stop(&stop);
        work()
    })
}

pub fn number(value: Option<Bytes>) -> u64 {
    value.map_or(0, |value| u64::from_be_bytes(value[..8].try_into().unwrap()))
}

/// The leaves that reads visit, the deletions that they step over and the blocks that are written,
/// all added up, while `work` runs.
pub fn work_of(db: &Db, work: impl FnOnce()) -> u64 {
    let done = |Stats { cache, io, .. }| {
        cache.hits + cache.misses + cache.rows_skipped + io.blocks_written
    };
    let before = done(db.stats());
    work();
    done(db.stats()) - before
}
