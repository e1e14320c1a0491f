//! Typed tables: the order of their keys, their stored bytes, and what happens under other types.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::path::Path;

use serde::{Deserialize, Serialize};
use tierstone::typed::{Codec, CodecError, Key};
use tierstone::{Db, Error, Options};
use tierstone_tests::typed_specimen;

use crate::asynchronous::poll_once;
use crate::fixture::{TestDb, assert_fails, copy_files, files};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    item: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
}

fn order(item: &str) -> Order {
    Order { item: item.into(), note: None }
}

struct Text;

impl Codec<String> for Text {
    const NAME: &str = "text";

    fn encode(value: &String) -> Result<Vec<u8>, CodecError> {
        if value.is_ascii() { Ok(value.clone().into()) } else { Err("it is not ASCII".into()) }
    }

    fn decode(bytes: &[u8]) -> Result<String, CodecError> {
        Ok(str::from_utf8(bytes)?.into())
    }
}

fn assert_sorts<K: Key + Ord + Clone + Debug>(db: &Db, keys: impl IntoIterator<Item = K>) {
    let table = db.typed::<K, usize>(K::name()).unwrap();
    let model = BTreeMap::from_iter(keys.into_iter().zip(0..));
    model.iter().for_each(|(key, value)| table.put(key, value).unwrap());
    for (i, key) in model.keys().enumerate().step_by(model.len() / 8 + 1) {
        let rest = || model.clone().into_iter().skip(i);
        assert!(table.scan(key..).map(Result::unwrap).eq(rest()), "from {key:?}");
        assert_eq!(table.scan(..=key).keys().next_back().unwrap().unwrap(), *key);
    }
}

#[test]
fn keys_sort_as_their_values_do() {
    let db = TestDb::new();
    let strings = ["", "\0", "\0\0", "\0a", "\u{1}", "a", "a\0", "a\0\u{ff}", "ab", "\u{ff}"]
        .map(String::from);
    let bytes = [&[][..], &[0], &[0, 0], &[0, 255], &[0, 255, 0], &[1], &[255], &[255, 0]]
        .map(<[u8]>::to_vec);
    assert_sorts(&db, [0, 1, 255, 256, u64::MAX]);
    assert_sorts(&db, [i128::MIN, -256, -1, 0, 1, i128::MAX]);
    assert_sorts(&db, i8::MIN..=i8::MAX);
    assert_sorts(&db, strings.clone());
    assert_sorts(&db, bytes.clone());
    let pairs = strings.iter().flat_map(|a| bytes.iter().map(|b| (a.clone(), b.clone())));
    assert_sorts(
        &db,
        pairs.clone().flat_map(|pair| [-1i32, 0].map(|n| (pair.clone(), n, n < 0, [n as u8; 2]))),
    );
}

#[test]
fn a_prefix_is_the_first_parts_of_a_tuple_or_the_start_of_a_string() {
    let db = TestDb::new();
    let orders = db.typed::<(u64, String, u8), Order>("orders").unwrap();
    for key in [(6, "z"), (7, ""), (7, "a"), (7, "ab"), (8, ""), (u64::MAX, "a")] {
        orders.put(&(key.0, key.1.into(), 255), &order(key.1)).unwrap();
    }
    assert_eq!(orders.scan_prefix(&(7,)).count(), 3);
    assert_eq!(orders.scan_prefix(&(u64::MAX,)).count(), 1);
    let found = Vec::from_iter(orders.scan_prefix(&(7, "a".into())).map(Result::unwrap));
    assert_eq!(found, [((7, "a".into(), 255), order("a"))]);

    let names = db.typed::<String, ()>("names").unwrap();
    assert_eq!(
        names.bulk_append(["a", "a\0b", "ab", "b"].map(|name| (String::from(name), ()))).unwrap(),
        4
    );
    assert_eq!(["a", "a\0", ""].map(|start| names.scan_prefix(start).count()), [3, 1, 4]);
}

#[test]
fn the_same_calls_work_within_a_transaction_a_batch_and_a_snapshot() {
    let db = TestDb::new();
    let orders = db.typed::<u32, Order>("orders").unwrap();
    let mut batch = db.batch();
    (0..10).for_each(|n| orders.within(&mut batch).put(&n, &order("old")).unwrap());
    orders.within(&mut batch).delete_range(5..).and_then(|()| batch.commit()).unwrap();

    let (snapshot, mut txn) = (db.snapshot(), db.begin());
    let mut own = orders.within(&mut txn);
    own.put(&9, &order("new")).and_then(|()| own.delete(&0)).unwrap();
    assert_eq!(own.get_for_update(&1).unwrap(), Some(order("old")));
    assert_eq!(
        (own.first().unwrap().unwrap().0, own.last().unwrap()),
        (1, Some((9, order("new"))))
    );
    assert_eq!(orders.within(&txn).get_many([0, 9]).unwrap(), [None, Some(order("new"))]);
    txn.commit().unwrap();

    let old = orders.within(&snapshot);
    assert_eq!((old.len().unwrap(), old.contains_key(&9).unwrap()), (5, false));
    assert_eq!(poll_once(orders.get_async(&9)).unwrap().unwrap(), Some(order("new")));
    let noted = |old: Option<Order>| old.map(|old| Order { note: Some("urgent".into()), ..old });
    assert_eq!(orders.update(&9, noted).unwrap(), orders.get(&9).unwrap());
    assert_eq!(orders.estimate(2..).unwrap().rows, 4);
}

#[test]
fn other_key_types_or_another_codec_are_refused_even_after_a_rename_or_a_backup() {
    let db = TestDb::new();
    db.typed::<(u64, String), String>("old").unwrap().put(&(1, "a".into()), &"v".into()).unwrap();
    db.rename_table("old", "t").and_then(|()| db.backup(db.sibling("copy"))).unwrap();
    for db in [db.clone(), Options::new().read_only(true).open(db.sibling("copy")).unwrap()] {
        let message =
            assert_fails!(db.typed::<(i64, String), String>("t"), Error::WrongTypes { .. });
        assert!(
            message.contains("(u64, string)") && message.contains("(i64, string)"),
            "{message}"
        );
        let message =
            assert_fails!(db.typed_with::<(u64, String), _, Text>("t"), Error::WrongTypes { .. });
        assert!(message.contains("cbor") && message.contains("text"), "{message}");
        assert_eq!(db.typed::<(u64, String), String>("t").unwrap().len().unwrap(), 1);
    }
    db.drop_table("t").unwrap();
    assert!(db.typed::<u8, u8>("t").unwrap().is_empty().unwrap());
}

#[test]
fn a_table_of_bytes_takes_on_types_only_if_its_rows_decode() {
    let db = TestDb::new();
    db.table("t").unwrap().put(7u32.to_be_bytes(), "plain").unwrap();
    assert_fails!(db.typed_with::<u64, _, Text>("t"), Error::Encoding { .. });
    assert_fails!(db.typed::<u32, String>("t"), Error::Encoding { .. });
    assert_eq!(db.typed_with::<u32, _, Text>("t").unwrap().get(&7).unwrap().unwrap(), "plain");
    assert_fails!(db.typed_with::<i32, _, Text>("t"), Error::WrongTypes { .. });
}

#[test]
fn a_value_that_does_not_decode_or_encode_is_an_error_that_names_its_row() {
    let db = TestDb::new();
    let orders = db.typed::<String, Order>("orders").unwrap();
    ["a", "c"].iter().for_each(|&key| orders.put(&key.into(), &order(key)).unwrap());
    db.typed::<String, u64>("orders").unwrap().put(&"b".into(), &7).unwrap();
    let message = assert_fails!(orders.get(&"b".into()), Error::Encoding { .. });
    assert!(
        message.contains("\"b") && message.contains("\"orders\"") && message.contains("integer"),
        "{message}"
    );
    assert!(orders.scan(..).map(|row| row.is_ok()).eq([true, false, true]));
    assert_fails!(orders.update(&"b".into(), |old| old), Error::Encoding { .. });

    let text = db.typed_with::<u8, _, Text>("text").unwrap();
    assert_fails!(text.put(&1, &"é".into()), Error::Encoding { .. });
    let nested = db.typed::<u8, serde_json::Value>("nested").unwrap();
    let deep = (0..300).fold(serde_json::json!(1), |inner, _| vec![inner].into());
    assert_fails!(nested.put(&1, &deep), Error::Encoding { .. });
    assert!(text.is_empty().unwrap() && nested.is_empty().unwrap());
}

#[test]
fn the_encodings_are_those_of_the_format_page_and_of_the_fixture() {
    let db = TestDb::new();
    let table = db.typed::<(u16, i16, bool, String, [u8; 2]), Order>("t").unwrap();
    table.put(&(258, -2, true, "a\0".into(), [0, 9]), &order("x")).unwrap();
    let (key, value) = table.as_bytes().first().unwrap().unwrap();
    assert_eq!(key, b"\x01\x02\x7f\xfe\x01a\0\xff\0\0\0\x09"[..]);
    assert_eq!(value, b"\xa1\x64item\x61x"[..]);

    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/typed");
    assert_eq!(
        crc32fast::hash(&files(&fixture).into_values().flatten().collect::<Vec<_>>()),
        0xb0ac_998d
    );
    copy_files(&fixture, &db.sibling("fixture"));
    typed_specimen::check(&Db::open(db.sibling("fixture")).unwrap());
}
