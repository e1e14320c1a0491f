//! `stats`, `verify`, `compact`, `backup` and `salvage`.

use std::fs;

use serde_json::Value;

use crate::sandbox::{Sandbox, key};

#[test]
fn stats_and_verify_describe_the_database() {
    let kv = Sandbox::with_rows(100);
    assert_eq!(kv.json("verify db")["rows"], 100);
    assert!(kv.ok("verify db").starts_with("sound: tables 1, rows 100,"));
    assert_eq!(kv.json("stats db")["cache"]["size_bytes"], 32 << 20);
    assert!(kv.ok("stats db --cache-size 1MiB").contains("cache.size_bytes\t1048576\n"));
}

#[test]
fn compact_gives_back_the_space_of_deleted_rows() {
    let kv = Sandbox::with_rows(20_000);
    kv.open("db").delete_range(..key(19_000)).unwrap();
    let size = || kv.files("db").values().map(Vec::len).sum::<usize>();
    let (before, rows) = (size(), kv.ok("dump db"));
    let report = kv.json("compact db");
    assert!(report["after_bytes"].as_u64().unwrap() < report["before_bytes"].as_u64().unwrap());
    assert!(size() < before / 4, "{} of {before} bytes are left", size());
    assert!(kv.ok("dump db") == rows);
}

#[test]
fn a_backup_has_every_row_and_overwrites_nothing() {
    let kv = Sandbox::with_rows(1000);
    assert_eq!(kv.json("backup db copy --compression zstd")["to"], "copy");
    assert_eq!(kv.json("verify copy")["rows"], 1000);
    assert!(kv.ok("dump copy") == kv.ok("dump db"));
    assert_eq!(kv.error(3, "backup db copy")["error"], "not_empty");
}

#[test]
fn salvage_saves_exactly_the_rows_outside_the_range_that_it_reports_lost() {
    let kv = Sandbox::with_rows(5000);
    let path = kv.path("db/data.tierstone");
    let mut bytes = fs::read(&path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..middle + 512].fill(0x55);
    fs::write(path, bytes).unwrap();
    let damaged = kv.files("db");
    assert_eq!(kv.error(4, "verify db")["error"], "damaged");
    assert_eq!(kv.error(4, "count db")["error"], "damaged");
    assert_eq!(kv.error(4, "dump db")["error"], "damaged");

    let report: Value = serde_json::from_str(&kv.exits(4, "salvage db saved --json").0).unwrap();
    let range = |lost: &Value| {
        lost["start"].as_str().unwrap().to_owned()..lost["end"].as_str().unwrap().to_owned()
    };
    let lost: Vec<_> = report["lost"].as_array().unwrap().iter().map(range).collect();
    let kept: Vec<_> = (0..5000).map(key).filter(|k| !lost.iter().any(|r| r.contains(k))).collect();
    assert!((4500..5000).contains(&kept.len()));
    assert!(kv.ok("scan saved --keys-only").lines().eq(&kept));
    assert_eq!(report["rows"], kept.len());
    assert_eq!(kv.json("verify saved")["rows"], kept.len());

    let first_loss = format!("lost: table default, from \"{}\" up to", lost[0].start);
    assert!(kv.exits(4, "salvage db again").0.contains(&first_loss));
    assert!(kv.files("db") == damaged);
}
