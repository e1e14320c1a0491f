//! Serializable transactions: each anomaly by name, then random histories against a serial model.

use std::collections::BTreeMap;
use std::thread;

use fastrand::Rng;
use tierstone::{Bytes, Db, Error, Transaction};

use crate::fixture::{TestDb, assert_fails, number, small};

#[test]
fn two_that_each_find_a_prefix_empty_cannot_both_insert() {
    let db = TestDb::new();
    let book = |guest: &str| {
        let mut txn = db.begin_serializable();
        assert!(txn.scan_prefix(&db, "room/").next().is_none());
        txn.put(&db, format!("room/{guest}"), "").unwrap();
        txn
    };
    let (first, second) = (book("ada"), book("bo"));
    first.commit().unwrap();
    assert_fails!(second.commit(), Error::Conflict { .. });
}

#[test]
fn each_kind_of_read_conflicts_with_a_write_to_what_it_covered_and_with_no_other() {
    let db = TestDb::new();
    type Read = fn(&Transaction, &Db);
    let reads: [(Read, &str, &str); 9] = [
        (|txn, db| drop(txn.get(db, "c")), "c", "cc"),
        (|txn, db| drop(txn.contains_key(db, "c")), "c", "d"),
        (|txn, db| drop(txn.get_many(db, ["c", "e"])), "e", "d"),
        (|txn, db| drop(txn.get_async(db, "c")), "c", "d"),
        (|txn, db| drop(txn.first(db)), "a", "c"),
        (|txn, db| drop(txn.last(db)), "z", "e"),
        (|txn, db| assert_eq!(txn.scan(db, "c".."g").keys().count(), 2), "ff", "g"),
        (|txn, db| assert_eq!(txn.scan(db, ..).take(2).count(), 2), "d", "dd"),
        (
            |txn, db| {
                let mut scan = txn.scan(db, ..);
                scan.seek("e");
                assert!(scan.next().is_some());
            },
            "ee",
            "d",
        ),
    ];
    let other = db.table("other").unwrap();
    for (read, covered, beyond) in reads {
        for (written, conflicts) in [(covered, true), (beyond, false)] {
            db.delete_range(..).unwrap();
            ["b", "d", "f"].iter().for_each(|key| db.put(key, "").unwrap());
            let (mut writer, reader) = (db.begin_serializable(), db.begin_serializable());
            [&writer, &reader].iter().for_each(|txn| read(txn, &db));
            writer.put(&other, "k", "").and_then(|()| db.put(written, "new")).unwrap();
            assert_eq!(writer.commit().is_err(), conflicts, "a write to {written}");
            reader.commit().unwrap();
        }
    }
}

#[test]
fn reading_defeats_nobody() {
    let db = TestDb::new();
    let (mut reader, mut writer) = (db.begin_serializable(), db.begin_serializable());
    reader.len(&db).and_then(|_| reader.put(&db, "a", "")).and_then(|()| reader.commit()).unwrap();
    writer.put(&db, "b", "").and_then(|()| writer.commit()).unwrap();
}

type Rows = BTreeMap<u8, u64>;

/// One step of a transaction, with what it found.
#[derive(Debug)]
enum Step {
    Get(u8, Option<u64>),
    /// From a key, backward or not, at most so many rows.
    Scan(u8, bool, usize, Vec<(u8, u64)>),
    Put(u8, u64),
    Delete(u8, u8),
}

impl Step {
    fn take(txn: &mut Transaction, db: &Db, rng: &mut Rng) -> Self {
        let (key, value) = (rng.u8(..40), rng.u64(..));
        match rng.u32(..10) {
            0..3 => Self::Get(key, txn.get(db, [key]).unwrap().map(|found| number(Some(found)))),
            3..6 => {
                let (backward, most) = (rng.bool(), rng.usize(1..4));
                let row = |row: tierstone::Result<(Bytes, Bytes)>| {
                    row.map(|(k, v)| (k[0], number(Some(v)))).unwrap()
                };
                let found = match backward {
                    true => txn.scan(db, ..[key]).rev().take(most).map(row).collect(),
                    false => txn.scan(db, [key]..).take(most).map(row).collect(),
                };
                Self::Scan(key, backward, most, found)
            }
            6..8 => {
                txn.put(db, [key], value.to_be_bytes()).map(|()| Self::Put(key, value)).unwrap()
            }
            8 => txn.delete(db, [key]).map(|()| Self::Delete(key, key + 1)).unwrap(),
            _ => {
                txn.delete_range(db, [key]..[key + 3]).map(|()| Self::Delete(key, key + 3)).unwrap()
            }
        }
    }

    /// Whether it finds the same in `rows`, which it changes as it did.
    fn replay(&self, rows: &mut Rows) -> bool {
        match *self {
            Self::Get(key, found) => return rows.get(&key).copied() == found,
            Self::Scan(key, backward, most, ref found) => {
                let all: Vec<_> = if backward {
                    rows.range(..key).rev().collect()
                } else {
                    rows.range(key..).collect()
                };
                return all.into_iter().take(most).map(|(&k, &v)| (k, v)).eq(found.iter().copied());
            }
            Self::Put(key, value) => drop(rows.insert(key, value)),
            Self::Delete(start, end) => rows.retain(|key, _| !(start..end).contains(key)),
        }
        true
    }
}

#[test]
fn random_histories_have_the_effect_of_their_commits_one_at_a_time() {
    for seed in 0..20 {
        let (db, mut rng) = (TestDb::new(), Rng::with_seed(seed));
        let (mut rows, mut open, mut outcomes) = (Rows::new(), Vec::new(), [0, 0]);
        for _ in 0..3000 {
            open.resize_with(4, || (db.begin_serializable(), Vec::new(), rows.clone()));
            let which = rng.usize(..4);
            let (txn, steps, _) = &mut open[which];
            steps.push(Step::take(txn, &db, &mut rng));
            if rng.u32(..3) == 0 {
                let (txn, steps, mut at_begin) = open.swap_remove(which);
                let writes =
                    steps.iter().any(|step| matches!(step, Step::Put(..) | Step::Delete(..)));
                let has_committed = txn.commit().is_ok();
                outcomes[usize::from(has_committed)] += 1;
                assert!(has_committed || writes, "one that only reads has lost");
                let serial = if writes && has_committed { &mut rows } else { &mut at_begin };
                assert!(steps.iter().all(|step| step.replay(serial)), "seed {seed}: {steps:?}");
            }
        }
        assert!(outcomes[0] > 20 && outcomes[1] > 500, "{outcomes:?}");
    }
}

#[test]
fn threads_that_each_keep_a_range_below_its_limit_do_so_together() {
    let db = TestDb::with(small());
    let client = |thread: u8| {
        for n in 0..1500u16 {
            let work = |txn: &mut Transaction| {
                let keys = txn.scan(&db, ..).keys().collect::<tierstone::Result<Vec<_>>>()?;
                assert!(keys.len() <= 3, "the limit was passed");
                match keys.len() {
                    3 => txn.delete(&db, &keys[usize::from(thread) % 3]),
                    _ => txn.put(&db, [n as u8, thread], ""),
                }
            };
            db.transact_serializable(work).unwrap();
        }
    };
    thread::scope(|scope| (0..6).for_each(|thread| drop(scope.spawn(move || client(thread)))));
}
