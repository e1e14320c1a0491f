//! `get`, `put`, `delete`, `delete-range`, `scan`, `count` and `tables`.

use std::process::Stdio;

use serde_json::json;

use crate::sandbox::Sandbox;

#[test]
fn a_row_can_be_put_read_and_deleted() {
    let kv = Sandbox::new();
    assert_eq!(kv.ok("put db apple red --create"), "");
    assert_eq!(kv.ok("get db apple"), "red\n");
    assert_eq!(
        kv.json("get db apple"),
        json!({"table": "default", "key": "apple", "value": "red"})
    );
    assert_eq!(kv.json("delete db apple"), json!({"table": "default", "key": "apple"}));
    assert_eq!(kv.error(1, "get db apple")["error"], "no_such_key");
}

#[test]
fn a_table_is_created_only_when_asked_for() {
    let kv = Sandbox::with_rows(0);
    for args in ["put db k v", "get db k", "delete db k", "scan db", "dump db"] {
        assert_eq!(kv.error(3, &format!("{args} --table users"))["error"], "no_such_table");
    }
    assert_eq!(kv.json("tables db"), json!({"table": "default"}));
    kv.ok("put db k v --table users --create");
    assert_eq!(kv.ok("tables db"), "default\nusers\n");
    assert_eq!((kv.ok("scan db"), kv.ok("scan db -t users")), ("".into(), "k\tv\n".into()));
}

#[test]
fn binary_data_is_escaped_and_reads_back_as_printed() {
    let kv = Sandbox::new();
    let (key, value) = (r"é\x00\\\xff", "\x1b[2J\n\u{9b}\u{202e}");
    kv.write("value", value);
    kv.ok(&format!("put db {key} --value-file value --create"));
    assert_eq!(kv.ok("scan db"), format!("{key}\t{}\n", r"\x1b[2J\x0a\xc2\x9b\xe2\x80\xae"));
    assert_eq!(kv.ok(&format!("get db {key} --raw")), value);
    assert_eq!(
        kv.json("scan db --keys-only"),
        json!({"table": "default", "key_base64": "w6kAXP8="})
    );
    assert!(kv.exits(2, r"get db C:\temp").1.contains("a backslash must start"));
}

#[test]
fn a_scan_keeps_to_its_range_direction_and_limit() {
    let kv = Sandbox::with_rows(30);
    let keys = |flags| kv.ok(&format!("scan db --keys-only {flags}"));
    assert_eq!(keys("--start key00003 --end key00005"), "key00003\nkey00004\n");
    assert_eq!(keys("--prefix key0001 --reverse --limit 2"), "key00019\nkey00018\n");
    assert_eq!(keys("--limit 0"), "");
}

#[test]
fn a_closed_pipe_ends_the_output_quietly() {
    let kv = Sandbox::with_rows(5000);
    for args in ["scan db", "dump db"] {
        let mut child =
            kv.command(args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
    }
}

#[test]
fn a_tables_name_reads_back_as_printed() {
    let kv = Sandbox::new();
    kv.open("db").table("a\\b\n").unwrap().put("k", "v").unwrap();
    let name = kv.ok("tables db").lines().next().unwrap().to_owned();
    assert_eq!(kv.ok(&format!("get db k --table {name}")), "v\n");
    assert!(kv.exits(2, r"scan db --table \xff").1.contains("UTF-8"));
}

#[test]
fn a_refused_put_creates_no_database() {
    let kv = Sandbox::new();
    assert!(kv.exits(3, &format!("put db {} v --create", "k".repeat(20_000))).1.contains("limit"));
    assert!(!kv.path("db").exists());
}

#[test]
fn hex_is_read_from_arguments_and_printed_as_text_but_leaves_json_alone() {
    let kv = Sandbox::new();
    kv.ok("put db 00FF 0x41 --hex --create");
    kv.ok("--hex put db 61 0x");
    assert_eq!(kv.ok(r"get db \x00\xff"), "A\n");
    assert_eq!([kv.ok("get db 00ff --hex"), kv.ok("get db 00ff --hex --raw")], ["41\n", "A"]);
    assert_eq!(kv.ok("scan db --hex"), "00ff\t41\n61\t\n");
    assert_eq!(kv.ok("scan db --hex --start 00 --end 61 --keys-only"), "00ff\n");
    assert_eq!(kv.json("get db 00ff --hex"), kv.json(r"get db \x00\xff"));
    assert!(kv.exits(2, "put db 6 00 --hex").1.contains("odd"));
    assert!(kv.exits(2, "get db apple --hex").1.contains("\"p\" is not a hex digit"));
    kv.exits(2, "dump db --hex");
    kv.ok("delete db 61 --hex");
    kv.ok("delete-range db --prefix 00 --hex");
    assert_eq!(kv.ok("scan db"), "");
}

#[test]
fn count_keeps_to_its_table_and_range() {
    let kv = Sandbox::with_rows(30);
    kv.ok("put db k v -t other --create");
    assert_eq!(kv.json("count db -t other"), json!({"table": "other", "rows": 1}));
    let counts = ["", " --prefix key0001", " --start key00025", " --end key00003"];
    assert_eq!(
        counts.map(|flags| kv.ok(&format!("count db{flags}"))),
        ["30\n", "10\n", "5\n", "3\n"]
    );
}

#[test]
fn count_reads_no_large_value() {
    let kv = Sandbox::new();
    kv.write("value", [7; 100_000]);
    kv.ok("put db large --value-file value --create --compression none");
    let mut bytes = std::fs::read(kv.path("db/data.tierstone")).unwrap();
    let at = bytes.windows(1000).position(|window| window == [7; 1000]).unwrap();
    bytes[at + 500] = 0;
    kv.write("db/data.tierstone", bytes);
    assert_eq!(kv.error(4, "get db large")["error"], "damaged");
    assert_eq!(kv.ok("count db"), "1\n");
}

#[test]
fn delete_range_removes_its_range_and_no_more() {
    let kv = Sandbox::new();
    for key in ["61", "61ff", "61ff00", "62", "63", "64", "ff", "ffff"] {
        kv.ok(&format!("put db {key} 00 --hex --create"));
    }
    kv.ok("put db k v -t other --create");
    for (flags, left) in [
        ("--prefix 61ff", "61 62 63 64 ff ffff "),
        ("--prefix ff", "61 62 63 64 "),
        ("--start 62 --end 64", "61 64 "),
        ("--all", ""),
    ] {
        assert_eq!(kv.json(&format!("delete-range db --hex {flags}")), json!({"table": "default"}));
        assert_eq!(kv.ok("scan db --hex --keys-only").replace('\n', " "), left);
    }
    assert_eq!(kv.ok("count db -t other"), "1\n");
}

#[test]
fn delete_range_refuses_a_range_that_is_missing_empty_or_backwards() {
    let kv = Sandbox::with_rows(3);
    for flags in ["-t default", "--prefix=", "--start=", "--start z --end a", "--all --end z"] {
        kv.exits(2, &format!("delete-range db {flags}"));
    }
    assert_eq!(kv.ok("count db"), "3\n");
}
