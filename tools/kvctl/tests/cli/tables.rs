//! `drop-table`, `rename-table`, and the hint that rows are in other tables.

use std::fs::File;
use std::io::Read;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use serde_json::json;

use crate::sandbox::Sandbox;

/// All that a command shows on a terminal.
fn on_terminal(kv: &Sandbox, args: &str) -> String {
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&screen).and_then(|()| unlockpt(&screen)).unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let terminal = rustix::fs::open(ptsname(&screen, []).unwrap(), flags, Mode::empty()).unwrap();
    let status = kv.command(args).stdout(terminal.try_clone().unwrap()).stderr(terminal).status();
    assert!(status.unwrap().success());
    let mut shown = Vec::new();
    // Linux ends a terminal's output with an error.
    let _ = File::from(screen).read_to_end(&mut shown);
    String::from_utf8(shown).unwrap()
}

#[test]
fn a_table_can_be_renamed_but_not_over_another() {
    let kv = Sandbox::new();
    kv.ok("put db k 1 -t a --create");
    kv.ok("put db k 2 -t b --create");
    assert_eq!(kv.error(3, "rename-table db a b")["error"], "table_exists");
    assert_eq!(kv.error(3, "rename-table db none c")["error"], "no_such_table");
    assert_eq!(kv.error(3, "rename-table db default c")["error"], "invalid_input");
    assert_eq!(kv.json("rename-table db a c"), json!({"from": "a", "table": "c"}));
    assert_eq!(kv.ok("tables db"), "b\nc\ndefault\n");
    assert_eq!([kv.ok("get db k -t c"), kv.ok("get db k -t b")], ["1\n", "2\n"]);
}

#[test]
fn a_table_can_be_dropped_but_not_the_default_one() {
    let kv = Sandbox::with_rows(1);
    kv.ok("put db k v -t a --create");
    assert_eq!(kv.json("drop-table db a"), json!({"table": "a"}));
    assert_eq!(kv.error(3, "drop-table db a")["error"], "no_such_table");
    assert_eq!(kv.error(3, "drop-table db default")["error"], "invalid_input");
    assert_eq!([kv.ok("tables db"), kv.ok("count db")], ["default\n", "1\n"]);
}

#[test]
fn only_a_terminal_is_told_that_the_rows_are_in_other_tables() {
    let kv = Sandbox::with_rows(0);
    assert_eq!(on_terminal(&kv, "scan db"), "");
    kv.ok("put db k v -t users --create");
    for args in ["scan db", "count db"] {
        assert!(on_terminal(&kv, args).contains("default table is empty; try --table with users"));
    }
    assert_eq!(kv.ok("scan db"), "");
    for args in ["scan db --json", "scan db --quiet", "scan db -t users --prefix x"] {
        assert_eq!(on_terminal(&kv, args), "");
    }
    kv.ok("put db k v");
    assert_eq!(on_terminal(&kv, "scan db --prefix x"), "");
}
