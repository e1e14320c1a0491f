//! `dump` and `load`.

use std::fs::File;

use serde_json::json;

use crate::sandbox::{Sandbox, input, utf16};

#[test]
fn any_bytes_and_empty_tables_round_trip() {
    let kv = Sandbox::new();
    let mut rows: Vec<_> = (0..=255).map(|byte| (vec![byte], vec![byte, b'"', byte])).collect();
    rows.insert(0, (vec![], vec![]));
    let db = kv.open("db");
    db.table("empty").unwrap();
    for (key, value) in &rows {
        db.table("all\nbytes").unwrap().put(key, value).unwrap();
    }
    db.close().unwrap();

    kv.write("dump", kv.ok("dump db"));
    let load =
        kv.command("load copy --create").stdin(File::open(kv.path("dump")).unwrap()).output();
    assert_eq!(load.unwrap().stdout, b"rows loaded: 257\n");
    let copy = kv.open("copy");
    assert_eq!(copy.tables().unwrap(), ["all\nbytes", "default", "empty"]);
    let copied = copy.table("all\nbytes").unwrap().scan(..).map(Result::unwrap);
    assert_eq!(copied.map(|(key, value)| (key.to_vec(), value.to_vec())).collect::<Vec<_>>(), rows);
    copy.verify().unwrap();
}

#[test]
fn a_bom_crlf_blank_lines_and_no_last_newline_are_taken() {
    let kv = Sandbox::new();
    kv.write(
        "in",
        "\u{feff}{\"key\":\"a\",\"value\":\"1\"}\r\n\r\n \n{\"key\":\"b\",\"value\":\"2\"}",
    );
    assert_eq!(kv.json("load db in --create"), json!({"lines": 4, "rows": 2}));
    assert_eq!(kv.ok("scan db"), "a\t1\nb\t2\n");
}

#[test]
fn a_bad_line_is_named_and_exactly_the_lines_before_it_are_written() {
    let long_key = json!({"table": "new", "key": "k".repeat(20_000), "value": ""}).to_string();
    let bad_lines: [(&[u8], &str); _] = [
        (br#"{"key":"b","value":"2""#, "at column 22"),
        (br#"{"key":"b"}"#, "no `value`"),
        (br#"{"value":"2"}"#, "no `key`"),
        (br#"{"key":"b","vaule":"2"}"#, "unknown field `vaule`"),
        (br#"{"key":"b","value":2}"#, "expected a string"),
        (br#"{"table":null,"key":"b","value":"2"}"#, "expected a string"),
        (br#"{"key":"b","key":"c","value":"2"}"#, "duplicate field"),
        (br#"{"key":"b","key_base64":"Yg==","value":"2"}"#, "not both"),
        (br#"{"key_base64":"!","value":"2"}"#, "not base64"),
        (br#"["default","b",null,"2",null]"#, "one object a line"),
        (b"{\"key\":\"\xe9\",\"value\":\"2\"}", "byte 9 is not UTF-8"),
        (b"{\"table\":\"a\"}\r{\"table\":\"b\"}", "CR alone"),
        (b"\xff\xfe{\0", "UTF-16"),
        (long_key.as_bytes(), "over the limit"),
    ];
    for (bad, cause) in bad_lines {
        let kv = Sandbox::new();
        let lines = [br#"{"key":"a","value":"1"}"#, &b""[..], bad, br#"{"key":"c","value":"3"}"#];
        kv.write("in", lines.join(&b'\n'));
        let error = kv.error(3, "load db in --create");
        assert_eq!(
            (&error["line"], &error["written"]),
            (&json!(3), &json!({"lines": 2, "rows": 1}))
        );
        let message = error["message"].as_str().unwrap();
        assert!(message.starts_with("line 3: ") && message.contains(cause), "{message}");
        assert!(message.ends_with("all up to line 2 was written (rows: 1), and no later row"));
        assert_eq!(kv.ok("dump db").lines().count(), 2, "the default table and its row");
    }
}

#[test]
fn the_last_line_for_a_key_wins_across_batches() {
    let kv = Sandbox::new();
    let line =
        |i: u32| format!("{}\n", json!({"key": "k", "value": i.to_string().repeat(1 << 20)}));
    kv.write("in", (0..10).map(line).collect::<String>());
    assert_eq!(kv.json("load db in --create")["rows"], 10);
    assert!(kv.ok("get db k --raw") == "9".repeat(1 << 20));
}

#[test]
fn input_without_end_is_refused() {
    assert_eq!(Sandbox::new().error(3, "load db /dev/zero --create")["line"], 1);
}

#[test]
fn a_dump_that_powershell_saved_as_utf16_is_loaded_and_checked() {
    let kv = Sandbox::new();
    kv.write("in", input("load-utf16.jsonl"));
    kv.ok("load db in --create");
    assert_eq!(kv.ok("scan db"), "k\tv\n");

    let checked = kv.ok("dump db --checked");
    kv.write("in", utf16(&checked));
    assert_eq!(kv.json("load copy in --create")["rows"], 1);
    kv.write("in", utf16(&checked.replace("\"v\"", "\"w\"")));
    kv.assert_load_refused("--quiet", 4, "has been changed");
    kv.write("in", &utf16(&checked)[..checked.len() * 2 + 1]);
    kv.assert_load_refused("--quiet", 4, "not valid UTF-16LE");
}

#[test]
fn a_field_that_is_not_a_string_is_named() {
    for (name, field) in [("load-null.jsonl", "`value`: "), ("load-number.jsonl", "`key`: ")] {
        let kv = Sandbox::new();
        kv.write("in", input(name));
        let error = kv.error(3, "load db in --create");
        let message = error["message"].as_str().unwrap();
        assert!(message.contains(field) && message.contains("expected a string"), "{message}");
        assert_eq!(error["file"], "in");
    }
}

#[test]
fn load_puts_one_table_under_another_name_but_never_merges_two() {
    let kv = Sandbox::new();
    kv.ok("put db k 1 -t users --create");
    kv.write("in", kv.ok("dump db --checked"));
    kv.ok("load copy in --create --table people");
    assert_eq!(
        [kv.ok("tables copy"), kv.ok("scan copy -t people")],
        ["default\npeople\n", "k\t1\n"]
    );

    kv.ok("put db k 2");
    kv.write("in", kv.ok("dump db"));
    kv.assert_load_refused("--table people", 4, r#"merge the rows of "default" and "users""#);
}
