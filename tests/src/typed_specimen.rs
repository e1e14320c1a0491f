//! The typed tables of `tests/fixtures/typed`, which has every kind of key.

use std::collections::BTreeMap;
use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tierstone::typed::Key;
use tierstone::{Db, Error};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Status {
    Open,
    Sent { day: u16 },
    Refunded(i128),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Record {
    name: String,
    weight: f64,
    status: Vec<Status>,
    extras: BTreeMap<u8, Option<(bool, char)>>,
}

fn record(n: u8) -> Record {
    Record {
        name: format!("récord {n}"),
        weight: f64::from(n) / 3.0,
        status: vec![
            Status::Open,
            Status::Sent { day: 300 },
            Status::Refunded(i128::MIN + i128::from(n)),
        ],
        extras: [(n, Some((true, 'é'))), (255, None)].into(),
    }
}

/// Writes the ascending `keys` to the table `name`, or checks that it has just those.
fn table<K: Key + PartialEq + Debug, V: Serialize + DeserializeOwned + PartialEq + Debug>(
    (db, writes): (&Db, bool),
    name: &str,
    keys: impl IntoIterator<Item = K>,
    value: fn(u8) -> V,
) {
    let rows = Vec::from_iter(keys.into_iter().zip((0..).map(value)));
    if writes {
        db.typed::<K, V>(name).unwrap().bulk_append(rows).unwrap();
    } else {
        assert!(matches!(db.typed::<[u8; 99], V>(name), Err(Error::WrongTypes { .. })));
        assert_eq!(
            Vec::from_iter(db.typed::<K, V>(name).unwrap().scan(..).map(Result::unwrap)),
            rows
        );
    }
}

fn tables(db: (&Db, bool)) {
    table(db, "unsigned", [(0u8, 0u16, 0u32, 0u64, 0u128), (1, 2, 3, 4, u128::MAX)], record);
    table(
        db,
        "signed",
        [(-1i8, i16::MIN, -3i32, -4i64, i128::MIN), (0, 1, 2, i64::MAX, 4)],
        u64::from,
    );
    table(db, "strings", ["", "\0", "a", "a\0b", "é"].map(String::from), |_| ());
    table(db, "bytes", [vec![], vec![0u8], vec![0, 255], vec![255]], |n| vec![n; 3]);
    table(db, "nested", [((false, [0u8, 1]), 7u8), ((true, [0, 0]), 0)], |n| n.to_string());
}

/// Gives an empty database the tables.
pub fn write(db: &Db) {
    tables((db, true));
}

/// Checks that a database has them, with their types.
pub fn check(db: &Db) {
    tables((db, false));
}
