//! Many threads in the same leaves. Each owns some of the keys, and knows what they must hold.

use std::collections::BTreeMap;

use fastrand::Rng;
use tierstone::{Bytes, Db, Result, Scan};
use tierstone_tests::data::noise;

use crate::fixture::{MIB, TestDb, small, while_running};

const THREADS: u8 = 6;

/// Rows sort by group, then by owner, so that every leaf is shared but a range can be one's own.
fn key(group: u16, owner: u8, n: u8) -> Bytes {
    [group.to_be_bytes(), [owner, n]].concat().into()
}

fn own_rows(scan: Scan, owner: u8, backward: bool) -> BTreeMap<Bytes, Bytes> {
    let rows: Vec<_> = if backward { scan.rev().collect() } else { scan.collect() };
    let rows: Vec<_> = rows.into_iter().map(Result::unwrap).collect();
    assert!(rows.is_sorted_by(|a, b| a.0 != b.0 && (a.0 < b.0) != backward));
    rows.into_iter().filter(|(key, _)| key[2] == owner).collect()
}

fn work(db: &Db, owner: u8) -> Result<usize> {
    let (mut rng, mut rows) = (Rng::with_seed(owner.into()), BTreeMap::new());
    let mut old = (db.snapshot(), rows.clone());
    for step in 0..2500 {
        // The threads move along together, so that they keep splitting each other's leaves.
        let group = (step / 10 + rng.u16(..4)) % 120;
        let value = Bytes::from(noise(
            rng.u64(..),
            if step % 200 == 0 { 17_000 } else { rng.usize(..150) },
        ));
        let one = key(group, owner, rng.u8(..40));
        match rng.u32(..100) {
            0..25 => {
                let keys: Vec<_> =
                    (0..rng.u8(..60)).map(|n| key(group + u16::from(n % 3), owner, n)).collect();
                let value = value.slice(..value.len().min(150));
                db.transact(|txn| keys.iter().try_for_each(|key| txn.put(db, key, &value)))?;
                rows.extend(keys.into_iter().map(|key| (key, value.clone())));
            }
            25..35 => {
                let range = key(group, owner, 0)..key(group, owner, 50);
                db.transact(|txn| {
                    txn.delete_range(db, range.clone()).and(txn.put(db, &one, &value))
                })?;
                rows.extract_if(range, |_, _| true).for_each(drop);
                rows.insert(one.clone(), value);
            }
            35..50 => drop((db.delete(&one)?, rows.remove(&one))),
            50..70 => drop((db.put(&one, &value)?, rows.insert(one.clone(), value))),
            70..99 => {
                let range = key(group, 0, 0)..key(group + 3, 0, 0);
                let (snapshot, expected) =
                    if rng.bool() { (&old.0, &old.1) } else { (&db.snapshot(), &rows) };
                let found = own_rows(snapshot.scan(db, range.clone()), owner, rng.bool());
                assert!(found.iter().eq(expected.range(range)), "wrong rows at step {step}");
            }
            _ => old = (db.snapshot(), rows.clone()),
        }
        assert!(db.get(&one)?.as_ref() == rows.get(&one), "a wrong value at step {step}");
    }
    assert!(own_rows(db.scan(..), owner, false) == rows);
    Ok(rows.len())
}

#[test]
fn commits_of_many_rows_land_in_the_right_leaves_while_others_split_them() {
    for (cache, page_size) in [(MIB, 1 << 10), (64 * MIB, 4 << 10)] {
        let db = TestDb::with(small().cache_size(cache).page_size(page_size));
        let chores = |n: u64| {
            std::thread::sleep(std::time::Duration::from_millis(40));
            if n % 8 == 7 { db.compact() } else { db.checkpoint() }.unwrap();
        };
        let rows: usize = while_running(chores, || {
            std::thread::scope(|scope| {
                let db = &db;
                let threads: Vec<_> =
                    (0..THREADS).map(|owner| scope.spawn(move || work(db, owner))).collect();
                threads.into_iter().map(|thread| thread.join().unwrap().unwrap()).sum()
            })
        });
        assert_eq!(db.verify().unwrap().rows, rows as u64);
    }
}
