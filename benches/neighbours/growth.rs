//! The time of 100,000 of something, against that of 25,000.

use tierstone::{Options, Transaction};

use crate::{Case, Scratch, key, scattered_key, seconds, value};

const MEANING: &str = "time for four times the work, and its seconds";

pub const CASES: &[Case] = &[
    ("a checkpoint under open snapshots", MEANING, || growth(checkpoint)),
    ("taking the first row in one transaction", MEANING, || growth(pop)),
    ("writing under a transaction's own scan", MEANING, || growth(write_under_scan)),
    ("deleting ranges in one transaction", MEANING, || growth(delete_ranges)),
    ("a read-only open of deleted ranges, and a scan", MEANING, || growth(open_read_only)),
    ("committing transactions that were all open", MEANING, || growth(commit_all)),
];

fn growth(time: fn(u64) -> f64) -> Vec<f64> {
    let [few, many] = [25_000, 100_000].map(time);
    vec![many / few, many]
}

/// It takes no checkpoint of its own accord.
fn quiet() -> Options {
    Options::new().cache_size(1 << 30).checkpoint_log_size(0)
}

fn checkpoint(count: u64) -> f64 {
    let db = Scratch::new(quiet());
    let take = |n| {
        (10 * n..10 * n + 10).for_each(|n| db.put(scattered_key(n), value::<100>(n)).unwrap());
        db.snapshot()
    };
    let snapshots = Vec::from_iter((0..count).map(take));
    seconds(|| db.checkpoint().map(|()| drop(snapshots)).unwrap())
}

fn in_transaction(
    db: &Scratch,
    work: impl FnOnce(&mut Transaction) -> tierstone::Result<()>,
) -> f64 {
    let mut txn = db.begin();
    seconds(|| work(&mut txn).and_then(|()| txn.commit()).unwrap())
}

fn pop(count: u64) -> f64 {
    let db = Scratch::loaded(quiet(), count);
    in_transaction(&db, |txn| {
        (0..count).try_for_each(|_| txn.delete(&db, txn.first(&db)?.unwrap().0))
    })
}

fn write_under_scan(count: u64) -> f64 {
    let db = Scratch::loaded(quiet(), count);
    in_transaction(&db, |txn| {
        for n in 0..count {
            for row in txn.scan(&db, key(n)..key(n + 1)) {
                txn.put(&db, row?.0, value::<100>(!n))?;
            }
        }
        Ok(())
    })
}

fn delete_ranges(count: u64) -> f64 {
    let db = Scratch::new(quiet());
    in_transaction(&db, |txn| {
        (0..count).try_for_each(|n| txn.delete_range(&db, scattered_key(n)..=scattered_key(n)))
    })
}

fn open_read_only(count: u64) -> f64 {
    let (db, crashed) = (Scratch::loaded(quiet(), 2 * count), tempfile::tempdir().unwrap());
    // It keeps the sweeps from changing the files while they are copied.
    let _snapshot = db.snapshot();
    (0..count).for_each(|n| db.delete_range(key(2 * n)..key(2 * n + 1)).unwrap());
    for file in std::fs::read_dir(db.dir.path()).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), crashed.path().join(file.file_name())).unwrap();
    }
    seconds(|| {
        assert_eq!(quiet().read_only(true).open(crashed.path()).unwrap().len().unwrap(), count)
    })
}

fn commit_all(count: u64) -> f64 {
    let db = Scratch::new(quiet());
    let begin = |n| {
        let mut txn = db.begin();
        txn.put(&db, scattered_key(n), value::<100>(n)).map(|()| txn).unwrap()
    };
    let transactions = Vec::from_iter((0..count).map(begin));
    seconds(|| transactions.into_iter().try_for_each(Transaction::commit).unwrap())
}
