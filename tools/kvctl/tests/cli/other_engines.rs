//! `load --format mdb_dump` and `ldb`, on what the real tools printed.

use crate::sandbox::{Sandbox, input, utf16};

const ROWS: &str = "\\x00\\xff\\\\\\x0a\t\napple\tred\ncafé\ta\\\\b \\\\41\n";
const DUMPS: [(&str, &str); 2] = [("mdb_dump", "plain.mdb_dump"), ("ldb", "hex.ldb_dump")];

fn text(name: &str) -> String {
    String::from_utf8(input(name)).unwrap()
}

#[test]
fn a_dump_gives_every_byte_however_it_was_saved() {
    for (format, name) in DUMPS {
        let dump = text(name);
        let edited = dump.replace(" \n", "\n").replace('\n', "\r\n");
        for saved in [input(name), utf16(&edited), dump.repeat(2).trim_end().into()] {
            let kv = Sandbox::new();
            kv.write("in", saved);
            kv.ok(&format!("load db in --create --format {format}"));
            kv.ok(&format!("load db in --format {format} --table moved"));
            assert_eq!([kv.ok("scan db"), kv.ok("scan db -t moved")], [ROWS; 2]);
        }
    }
}

#[test]
fn lmdbs_named_databases_become_tables() {
    let kv = Sandbox::new();
    kv.write("in", input("named.mdb_dump"));
    assert_eq!(kv.json("load db in --create --format mdb_dump")["rows"], 3);
    assert_eq!(kv.ok("tables db"), "default\nempty é\nusers\n");
    assert_eq!(kv.ok("scan db -t users"), ROWS);
}

#[test]
fn a_dump_that_is_cut_anywhere_creates_nothing() {
    for (format, name) in DUMPS {
        let (kv, dump) = (Sandbox::new(), input(name));
        for len in 0..dump.len() - 1 {
            let output = kv.piped(&format!("load db --create --format {format}"), &dump[..len]);
            assert_eq!(output.status.code(), Some(3), "{len} bytes of {name}");
            assert!(!kv.path("db").exists());
        }
    }
}

#[test]
fn a_dump_that_would_lose_data_is_refused_with_the_remedy() {
    let (mdb, ldb) = (text("plain.mdb_dump"), text("hex.ldb_dump"));
    for (format, dump, line, cause) in [
        ("mdb_dump", text("printable.mdb_dump"), 2, "without -p"),
        ("mdb_dump", text("dupsort.mdb_dump"), 14, "several values"),
        ("mdb_dump", mdb.replace(" 726564\n", ""), 13, "expected a key or its value"),
        ("mdb_dump", mdb.replace("726564", "72656"), 11, "odd"),
        ("mdb_dump", ldb.clone(), 1, "expected VERSION=3"),
        ("ldb", text("text.ldb_dump"), 2, "ldb dump --hex"),
        ("ldb", ldb.replace("0x00FF5C0A ==> 0x\n", ""), 3, "counted 3 rows, but the dump has 2"),
        ("ldb", ldb.replace("726564", "72656G"), 2, "\"G\" is not a hex digit"),
    ] {
        let kv = Sandbox::new();
        kv.write("in", dump);
        kv.assert_load_refused(&format!("--format {format}"), line, cause);
    }
}

#[test]
fn lmdbs_list_of_names_and_its_other_orders_are_warnings() {
    let integers = text("plain.mdb_dump").replace("HEADER=END", "integerkey=1\nHEADER=END");
    for (dump, kind) in [(text("names-only.mdb_dump"), "named_databases"), (integers, "key_order")]
    {
        let kv = Sandbox::new();
        kv.write("in", dump);
        assert_eq!(kv.error(0, "load db in --create --format mdb_dump")["warning"], kind);
    }
}
