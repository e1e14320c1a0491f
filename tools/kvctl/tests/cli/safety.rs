//! What a command must not do: create, change or reveal more than it was asked to.

use std::fs;

use crate::sandbox::Sandbox;

const READERS: [&str; 10] = [
    "count db",
    "get db key00001",
    "scan db",
    "tables db",
    "stats db",
    "verify db",
    "dump db",
    "backup db copy",
    "copy db other",
    "salvage db saved",
];
const WRITERS: [&str; 7] = [
    "delete-range db --all",
    "drop-table db a",
    "rename-table db a b",
    "put db k v",
    "delete db k",
    "compact db",
    "load db",
];

#[test]
fn a_mistyped_path_creates_nothing() {
    let kv = Sandbox::new();
    for args in READERS.iter().chain(&WRITERS) {
        assert_eq!(kv.error(3, args)["error"], "no_database", "{args}");
    }
    assert_eq!(kv.error(3, "load db missing --create")["error"], "io");
    assert!(kv.files(".").is_empty());

    fs::create_dir(kv.path("db")).unwrap();
    for args in READERS.iter().chain(&WRITERS) {
        assert_eq!(kv.error(3, args)["error"], "no_database", "{args}");
    }
    assert!(kv.files("db").is_empty());
}

#[test]
fn commands_that_read_change_no_byte_even_after_a_crash() {
    let kv = Sandbox::new();
    let live = kv.open("live");
    live.put("key00001", "only in the log").unwrap();
    fs::create_dir(kv.path("db")).unwrap();
    for (path, bytes) in kv.files("live") {
        fs::write(kv.path("db").join(path.file_name().unwrap()), bytes).unwrap();
    }
    let before = kv.files("db");
    for args in READERS {
        kv.ok(args);
        assert!(kv.files("db") == before, "{args}");
    }
    assert_eq!(kv.ok("get copy key00001"), "only in the log\n");
}

#[cfg(target_os = "linux")]
#[test]
fn commands_that_read_work_beside_a_writer_and_see_its_latest_commit() {
    let kv = Sandbox::with_rows(100);
    let db = kv.open("db");
    db.put("key00001", "only in the log").unwrap();
    for args in READERS.iter().filter(|args| !args.starts_with("salvage")) {
        kv.ok(args);
    }
    for dir in ["db", "copy", "other"] {
        assert_eq!(kv.ok(&format!("get {dir} key00001")), "only in the log\n");
        assert_eq!(kv.ok(&format!("count {dir}")), "100\n");
    }
    db.close().unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn a_command_that_must_write_names_the_process_that_holds_the_lock() {
    let (kv, id) = (Sandbox::with_rows(1), std::process::id());
    kv.write("rows", r#"{"key":"k","value":"v"}"#);
    for read_only in [false, true] {
        let _db = tierstone::Options::new().read_only(read_only).open(kv.path("db")).unwrap();
        for args in WRITERS.iter().chain(&["load db rows"]) {
            let error = kv.error(3, args);
            assert_eq!((&error["error"], &error["process"]), (&"locked".into(), &id.into()));
            assert!(kv.exits(3, args).1.contains(&format!("open, in process {id}")), "{args}");
        }
    }
}

#[test]
fn the_key_comes_from_a_file_or_the_environment_and_is_never_printed() {
    let (kv, digits) = (Sandbox::new(), "ab".repeat(32));
    kv.write("raw", [0xab; 32]);
    kv.write("hex", format!("{digits}\r\n"));
    kv.write("wrong", [1; 32]);
    kv.ok("put db k v --create --key-file raw");
    assert_eq!(kv.ok("get db k --key-file hex"), "v\n");
    assert_eq!(kv.error(3, "get db k")["error"], "encryption_key");
    assert_eq!(kv.error(3, "get db k --key-file wrong")["error"], "encryption_key");

    let with = |key: &str, args| kv.command(args).env("TIERSTONE_KEY", key).output().unwrap();
    assert_eq!(with(&digits, "get db k").stdout, b"v\n");
    for malformed in [&digits[1..], ""] {
        let stderr = with(malformed, "put new k v --create").stderr;
        assert_eq!(stderr, b"kvctl: TIERSTONE_KEY must hold 64 hex digits, or be unset\n");
        assert!(!kv.path("new").exists());
    }
}
