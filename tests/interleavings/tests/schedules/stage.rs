//! A small database whose few rows split and evict, and the schedulers that play scenes on it.

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, MaxSteps, Runner, thread};
use tierstone::{Bytes, Compression, Db, Durability, Options, Scan, testing};
use tierstone_tests::sim::Sim;

const SEED: u64 = 1;
/// Holds everything that a scene writes.
pub const ROOMY: u64 = 1 << 20;

/// Plays `scene` under `schedules` schedules of each of two kinds. Random ones switch threads all
/// the time. PCT's stall one thread for long at a few points, which random ones almost never do.
pub fn explore(schedules: usize, scene: fn()) {
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.max_steps = MaxSteps::FailAfter(2_000_000);
    config.silence_warnings = true;
    Runner::new(RandomScheduler::new_from_seed(SEED, schedules), config.clone()).run(scene);
    Runner::new(PctScheduler::new_from_seed(SEED, 5, schedules), config).run(scene);
}

/// A database with no threads but a scene's own.
pub fn open(sim: &Sim, durability: Durability, cache_size: u64) -> Db {
    let options = Options::new().page_size(1024).compression(Compression::None);
    let options = testing::with_tiny_cache(options.durability(durability), cache_size);
    sim.options(testing::with_usual_spills(options, 1)).open("/db").unwrap()
}

/// A database that has `keys` at version 0, and nothing in its cache.
pub fn with_rows(cache_size: u64, keys: impl IntoIterator<Item = u8>) -> Db {
    let sim = Sim::new(SEED);
    write(&open(&sim, Durability::Checkpoint, ROOMY), keys, 0);
    open(&sim, Durability::Checkpoint, cache_size)
}

/// Runs each actor on a thread of its own, and waits for them all.
pub fn together<const N: usize>(actors: [&(dyn Fn() + Sync); N]) {
    thread::scope(|scope| {
        for actor in actors {
            scope.spawn(actor);
        }
    });
}

/// About five fill a page.
pub fn value(key: u8, version: u8) -> Vec<u8> {
    [key, version].repeat(90)
}

/// Sets `keys` to `version`, in one commit.
pub fn write(db: &Db, keys: impl IntoIterator<Item = u8>, version: u8) {
    let mut txn = db.begin();
    for key in keys {
        txn.put(db, [key], value(key, version)).unwrap();
    }
    txn.commit().unwrap();
}

/// The version in a value, which must be whole and `key`'s own.
pub fn version_of(key: u8, found: &Bytes) -> u8 {
    assert_eq!(*found, value(key, found[1]));
    found[1]
}

pub fn version(db: &Db, key: u8) -> Option<u8> {
    db.get([key]).unwrap().map(|found| version_of(key, &found))
}

/// The key and version of each row.
pub fn versions(rows: impl Iterator<Item = <Scan as Iterator>::Item>) -> Vec<(u8, u8)> {
    rows.map(Result::unwrap).map(|(key, found)| (key[0], version_of(key[0], &found))).collect()
}

/// What [`versions`] gives for `keys`, all at `version`.
pub fn all_at(keys: impl IntoIterator<Item = u8>, version: u8) -> Vec<(u8, u8)> {
    keys.into_iter().map(|key| (key, version)).collect()
}
