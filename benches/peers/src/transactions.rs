//! Large transactions, each with one synced commit. Rates are in thousands of rows a second.

use std::time::Instant;

use fastrand::Rng;

use crate::stores::{Store, Writer};

const KEY_LEN: usize = 24;
const VALUE_LEN: usize = 150;

/// Runs `step` so many times in one transaction, on a thread that `perf` shows under `name`.
fn rate(
    store: &dyn Store,
    name: &str,
    rows: u64,
    mut step: impl FnMut(&mut dyn Writer, u64) + Send,
) -> f64 {
    let started = Instant::now();
    std::thread::scope(|scope| {
        crate::phases::spawn(scope, name, || {
            store.transaction(&mut |writer| (0..rows).for_each(|n| step(writer, n)))
        });
    });
    rows as f64 / started.elapsed().as_secs_f64() / 1e3
}

/// Puts `records` random rows, appends a fifth as many, and takes a tenth from each end.
pub fn run(store: &dyn Store, records: u64) -> Vec<f64> {
    let (mut rng, mut key, mut value) = (Rng::with_seed(0), [0; KEY_LEN], [0; VALUE_LEN]);
    let random = rate(store, "random", records, |writer, _| {
        rng.fill(&mut key);
        rng.fill(&mut value);
        writer.put(&key, &value);
    });
    store.checkpoint();
    key = [0xff; KEY_LEN];
    let ascending = rate(store, "ascending", records / 5, |writer, n| {
        key[KEY_LEN - 8..].copy_from_slice(&n.to_be_bytes());
        rng.fill(&mut value);
        writer.append(&key, &value);
    });
    let [first, last] = [("first", false), ("last", true)].map(|(name, last)| {
        store.checkpoint();
        rate(store, name, records / 10, |writer, _| assert_eq!(writer.take(last), VALUE_LEN))
    });
    let left =
        store.client().scan(&[0], usize::MAX, &|_, value| assert_eq!(value.len(), VALUE_LEN));
    assert_eq!(left as u64, records + records / 5 - 2 * (records / 10));
    vec![random, ascending, first, last]
}
