//! `load --format csv` and `tsv`.

use serde_json::json;

use crate::sandbox::{Sandbox, utf16};

/// What `scan` prints after a load that has no remark.
fn loaded(flags: &str, input: impl AsRef<[u8]>) -> String {
    let kv = Sandbox::new();
    kv.write("in", input);
    kv.ok(&format!("load db in --create --format {flags}"));
    kv.ok("scan db")
}

#[test]
fn a_sheet_gives_the_same_rows_however_it_was_saved() {
    let clean = "key,value\na,\"1,\"\"x\"\"\"\nb,\né,5\" nail\n";
    let rows = "a\t1,\"x\"\nb\t\né\t5\" nail\n";
    let with =
        |delimiter: &str| clean.replace(',', delimiter).replace(&format!("1{delimiter}"), "1,");
    for input in [
        clean.to_owned(),
        clean.trim_end().to_owned(),
        format!("\u{feff}{}\u{1a}", clean.replace('\n', "\r\n")),
        clean.replace('\n', "\r"),
        clean.replace('\n', "\r\r\n"),
        format!("\n,\n{}", clean.replace('\n', ",,\n\n,,,\n")),
        clean.replace("key,value", "\"Key\",\"VALUE\""),
        clean.replace("key,value", " key , value "),
        with(";"),
        format!("sep=:\n{}", with(":")),
        "value,key\n\"1,\"\"x\"\"\",a\n,b\n\"5\"\" nail\",é".to_owned(),
    ] {
        assert_eq!(loaded("csv", &input), rows, "{input:?}");
    }
    assert_eq!(loaded("tsv", utf16(&with("\t"))), rows);
    let latin: Vec<_> = clean.chars().map(|c| c as u8).collect();
    assert_eq!(loaded("csv --encoding windows-1252", latin), rows);
}

#[test]
fn a_field_keeps_its_line_ends_its_spaces_and_its_length() {
    let long = "x\"".repeat(5000);
    let input = format!("a,\"1\r\n\r\n2\"\r\n b , c \r\nd,\"{}\"", long.replace('"', "\"\""));
    let rows = format!(" b \t c \na\t1\\x0d\\x0a\\x0d\\x0a2\nd\t{long}\n");
    assert_eq!(loaded("csv --no-header", input), rows);
}

#[test]
fn flags_settle_what_a_sheet_leaves_open() {
    assert_eq!(loaded("csv --header", "id,name\n1,Ada"), "1\tAda\n");
    assert_eq!(loaded("csv --trim", "key, value\na , 1 2"), "a\t1 2\n");
    assert_eq!(loaded("csv --no-header", "key,value"), "key\tvalue\n");
    assert_eq!(
        loaded("csv --key-column ID --value-column name", "name,age,id\nAda,36,1"),
        "1\tAda\n"
    );
    assert_eq!(loaded("csv --no-header --delimiter ;", "a;1,5"), "a\t1,5\n");
    assert_eq!(loaded("tsv --no-header --no-quotes", "a\t\"x\" y"), "a\t\"x\" y\n");
    assert_eq!(loaded("tsv --no-header --hex", "00ff\t0x41"), "\\x00\\xff\tA\n");
    for args in
        ["--header", "--format ldb --hex", "--format csv --checked", "--format csv --key-column a"]
    {
        Sandbox::new().exits(2, &format!("load db {args}"));
    }
}

#[test]
fn a_first_row_that_may_be_a_header_is_loaded_with_a_warning() {
    let kv = Sandbox::new();
    kv.write("in", "id,name\n1,Ada\n");
    assert_eq!(kv.error(0, "load db in --create --format csv -t users")["warning"], "no_header");
    assert_eq!(kv.ok("scan db -t users"), "1\tAda\nid\tname\n");
}

#[test]
fn a_bad_sheet_is_named_with_its_line_and_creates_nothing() {
    let cases: [(&[u8], u64, &str); _] = [
        (b"key,value\na,1\nb\n", 3, "expected 2 fields, and found 1"),
        (b"key,value\na,\"1\n\"\nb,1,5\n", 4, "expected 2 fields, and found 3"),
        (b"key,value,note\na,1,\n", 1, "--key-column"),
        (b"key,value,key\n", 1, "several columns"),
        (b"key,value\na,\"1\nb,2\n", 3, "starts on line 2 is never closed"),
        (b"key,value\na,\"1\nb,\"2\nc,3\n", 3, "starts on line 2 closes before"),
        (b"key,value\na,caf\xe9\n", 2, "--encoding windows-1252"),
        (b"key,value\n,1\n", 2, "the key is empty"),
        (b"key,value\na,1\rb,2\n", 2, "CR alone"),
        (b"key, value\na, 1\n", 2, "--trim"),
        (b"Prices,\nkey,value\n", 2, "looks like a header"),
        (b"key,value\na,1\nkey,value\n", 3, "looks like a header"),
        (b"a;1,5\n", 1, "--delimiter"),
    ];
    for (input, line, cause) in cases {
        let kv = Sandbox::new();
        kv.write("in", input);
        kv.assert_load_refused("--format csv", line, cause);
    }
}

#[test]
fn trimming_does_not_turn_quotes_into_data() {
    let kv = Sandbox::new();
    kv.write("in", "a, \"1\"");
    kv.assert_load_refused("--format csv --trim", 1, "a quote follows a space");
}

#[test]
fn a_large_bad_sheet_writes_nothing_from_a_file_and_says_how_much_from_a_pipe() {
    let kv = Sandbox::new();
    let rows: String = (0..50).map(|key| format!("{key},{}\n", "v".repeat(100_000))).collect();
    let input = format!("key,value\n{rows}bad\n");
    kv.write("in", &input);
    kv.assert_load_refused("--format csv", 52, "found 1");

    let output = kv.piped("load db --create --format csv --json", input.as_bytes());
    let error: serde_json::Value = serde_json::from_slice(&output.stderr).unwrap();
    assert_eq!(error["written"], json!({"lines": 51, "rows": 50}));
    assert_eq!(kv.ok("count db"), "50\n");
}
