//! `copy` and checked dumps: a copy is whole, or the command fails.

use std::fs;

use crate::sandbox::Sandbox;

fn size(kv: &Sandbox, dir: &str) -> u64 {
    fs::metadata(kv.path(dir).join("data.tierstone")).unwrap().len()
}

#[test]
fn copy_adds_keeps_changes_and_removes_the_key() {
    let kv = Sandbox::with_rows(500);
    kv.open("db").table("empty").unwrap();
    kv.write("old", [1; 32]);
    kv.write("new", [2; 32]);
    let rows = kv.ok("dump db");
    assert_eq!(kv.json("copy db a --new-key-file old")["to"], "a");
    kv.ok("copy a b --key-file old");
    kv.ok("copy b c --key-file old --new-key-file new");
    kv.ok("copy c d --key-file new --decrypt");
    for copy in ["a --key-file old", "b --key-file old", "c --key-file new", "d"] {
        assert_eq!(kv.ok(&format!("dump {copy}")), rows);
    }
    for wrong in ["a", "b", "c --key-file old", "d --key-file new"] {
        assert_eq!(kv.error(3, &format!("verify {wrong}"))["error"], "encryption_key");
    }
    kv.exits(2, "copy a e --key-file old --new-key-file new --decrypt");
}

#[test]
fn copy_changes_the_compression() {
    let kv = Sandbox::with_rows(3000);
    kv.ok("copy db none --compression none");
    kv.ok("copy none zstd --compression zstd:9");
    assert!(size(&kv, "zstd") < size(&kv, "none") * 2 / 3);
    assert_eq!(kv.ok("dump zstd"), kv.ok("dump db"));
}

#[test]
fn the_compression_is_kept_unless_a_flag_names_another() {
    let kv = Sandbox::with_rows(3000);
    kv.ok("copy db zstd --compression zstd:9");
    let expected = size(&kv, "zstd");
    for command in ["backup", "copy", "salvage"] {
        kv.ok(&format!("{command} zstd {command}"));
        assert_eq!(size(&kv, command), expected, "{command}");
    }
    kv.ok("backup zstd lz4 --compression lz4");
    assert!(size(&kv, "lz4") > expected * 5 / 4);

    for args in ["put zstd k v", "delete zstd k", "compact zstd", "backup zstd later"] {
        kv.ok(args);
    }
    assert_eq!(size(&kv, "later"), expected);
}

#[test]
fn a_copy_that_fails_leaves_no_database() {
    let kv = Sandbox::with_rows(3000);
    kv.write("key", [1; 32]);
    kv.write("short", "12");
    assert_eq!(kv.error(3, "copy db to --key-file key")["error"], "encryption_key");
    assert_eq!(kv.error(3, "copy db to --new-key-file short")["error"], "invalid_input");
    assert_eq!(kv.error(3, "copy db to --new-key-file missing")["error"], "io");
    assert!(!kv.path("to").exists());
    assert_eq!(kv.error(3, "copy db db")["error"], "not_empty");

    kv.ok("copy db damaged");
    let mut bytes = fs::read(kv.path("damaged/data.tierstone")).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..middle + 1024].fill(0xff);
    kv.write("damaged/data.tierstone", bytes);
    assert_eq!(kv.error(4, "copy damaged to")["error"], "damaged");
    assert!(kv.files("to").is_empty());
}

#[test]
fn a_checked_dump_is_a_plain_one_in_a_frame_and_loads_however_it_was_saved() {
    let kv = Sandbox::with_rows(50);
    let (plain, checked) = (kv.ok("dump db"), kv.ok("dump db --checked"));
    let lines: Vec<_> = checked.lines().collect();
    assert!(lines[1..lines.len() - 1].iter().copied().eq(plain.lines()));

    let windows = format!("\u{feff}{}", checked.replace('\n', "\r\n\r\n"));
    for (i, input) in
        [&checked, checked.trim_end(), &windows, &checked.repeat(2)].iter().enumerate()
    {
        kv.write("dump", input);
        kv.ok(&format!("load file{i} dump --create --checked"));
        assert!(kv.piped(&format!("load pipe{i} --create"), input.as_bytes()).status.success());
        assert_eq!(kv.ok(&format!("dump file{i}")), plain);
        assert_eq!(kv.ok(&format!("dump pipe{i}")), plain);
    }
}

#[test]
fn a_checked_dump_that_is_cut_anywhere_or_changed_is_refused_and_creates_nothing() {
    let kv = Sandbox::with_rows(2);
    let whole = kv.ok("dump db --checked");
    let lines: Vec<_> = whole.split_inclusive('\n').collect();
    let cut = (1..whole.len() - 1).map(|len| whole[..len].to_owned());
    let without = |i| [&lines[..i], &lines[i + 1..]].concat().concat();
    let changed = [whole.replace("key00001", "key00002"), [&lines[..3], &lines].concat().concat()];
    for input in cut.chain((0..lines.len()).map(without)).chain(changed) {
        let output = kv.piped("load copy --create", input.as_bytes());
        assert_eq!(output.status.code(), Some(3), "{input}");
        if input.starts_with(lines[0].trim_end()) {
            assert!(!kv.path("copy").exists(), "{input}");
        } else {
            assert_eq!(kv.ok("scan copy"), "");
            fs::remove_dir_all(kv.path("copy")).unwrap();
        }
    }
}

#[test]
fn a_large_cut_dump_writes_nothing_from_a_file_and_says_how_much_from_a_pipe() {
    let kv = Sandbox::new();
    let db = kv.open("db");
    (0..100).for_each(|n| db.put(n.to_string(), "v".repeat(100_000)).unwrap());
    db.close().unwrap();
    let whole = kv.ok("dump db --checked");
    let cut = &whole[..=whole.trim_end().rfind('\n').unwrap()];

    kv.write("cut", cut);
    let error = kv.error(3, "load copy cut --create");
    assert!(error["message"].as_str().unwrap().contains("cut short") && !kv.path("copy").exists());

    let output = kv.piped("load copy --create --json", cut.as_bytes());
    let error: serde_json::Value = serde_json::from_slice(&output.stderr).unwrap();
    assert_eq!((output.status.code(), &error["error"]), (Some(3), &"invalid_input".into()));
    assert_eq!(error["written"]["rows"], kv.json("verify copy")["rows"]);
    assert!(kv.piped("load copy", whole.as_bytes()).status.success());
    assert_eq!(kv.ok("dump copy --checked"), whole);
}

#[test]
fn a_checked_dump_that_cannot_even_begin_fails_the_load_too() {
    let kv = Sandbox::with_rows(1);
    kv.write("key", [1; 32]);
    for failing in ["db --key-file key", "db --key-file missing", "db --table none", "missing"] {
        let (dump, _) = kv.exits(3, &format!("dump {failing} --checked"));
        assert_eq!(kv.piped("load copy --create", dump.as_bytes()).status.code(), Some(3));
        assert!(!kv.path("copy").exists());
    }
}

#[test]
fn an_empty_input_is_a_warning_or_an_error_if_a_checked_dump_was_asked_for() {
    let kv = Sandbox::new();
    kv.write("plain", r#"{"key":"k","value":"v"}"#);
    for empty in ["", "\n\n", "\u{feff}"] {
        kv.write("empty", empty);
        assert!(kv.exits(0, "load db empty --create").1.contains("warning: the input is empty"));
        assert_eq!(kv.error(0, "load db empty")["warning"], "empty_input");
        assert_eq!(kv.error(3, "load other empty --create --checked")["error"], "invalid_input");
    }
    assert_eq!(kv.error(3, "load other plain --create --checked")["error"], "invalid_input");
    assert!(!kv.path("other").exists());
    assert_eq!(kv.error(0, "put db k --value-file -")["warning"], "empty_input");
}
