//! What kvbench creates, keeps and refuses to touch.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, geteuid, kill_process};

use crate::Bench;

const TINY: &str = "ycsb-a --scale 0.001";

#[test]
fn a_run_without_a_dir_removes_all_that_it_made() {
    let bench = Bench::new();
    for tier in ["tier", "tmp"] {
        bench.run(&format!("{TINY} --tier {tier} --tier-size 16MiB"));
        assert_eq!(bench.temporary_files(), 0);
        assert!(!bench.path("tier").exists());
    }
}

#[test]
fn files_that_were_there_before_stay() {
    let bench = Bench::new();
    std::fs::create_dir(bench.path("db")).unwrap();
    bench.write("db/notes", "mine");
    bench.run(&format!("{TINY} --dir db --tier tier --tier-size 16MiB"));
    bench.run(&format!("{TINY} --tier tier --tier-size 16MiB"));
    assert!(bench.path("tier").exists());
    bench.assert_refused(&format!("run {TINY} --tier db/notes --tier-size 16MiB"), "db/notes");
    assert_eq!(bench.read("db/notes"), "mine");
}

#[test]
fn somebody_elses_database_is_refused_unchanged() {
    let bench = Bench::new();
    bench.open("db").table("usertable").unwrap().put("k", "mine").unwrap();
    let run = format!("run {TINY} --dir db --tier tier --tier-size 16MiB");
    bench.assert_refused(&run, "kvbench did not create this database");
    assert!(!bench.path("tier").exists());
    assert_eq!(crate::rows(&bench.open("db"), "usertable"), [("k".into(), "mine".into())]);
}

#[test]
fn data_is_used_again_only_by_a_workload_of_the_same_shape() {
    let bench = Bench::new();
    assert_eq!(bench.run(&format!("{TINY} --dir db"))["load"]["reused"], false);
    assert_eq!(bench.run("ycsb-d --scale 0.001 --dir db")["load"]["reused"], true);
    bench.assert_refused("run ycsb-a --scale 0.002 --dir db", "differs in its number of records");
    bench.assert_refused(
        &format!("run {TINY} --dir db --compressibility 9"),
        "differs in its values",
    );
}

#[test]
fn bad_paths_and_flags_get_a_message_that_names_the_cause() {
    let bench = Bench::with_workload("recordcount=10\nfieldcount=ten");
    let cases = [
        ("run w", "workload w: line 2: fieldcount=ten"),
        ("run nothing", "no such file, and no such built-in workload"),
        ("run tmp", "Is a directory"),
        ("run ycsb-a --dir w", "--dir w is a file, not a directory"),
        ("run ycsb-a --dir w/below", "Not a directory"),
        ("run ycsb-a --cash-size 1G", "unexpected argument '--cash-size'"),
        ("run ycsb-a --cache-size lots", "expected a number such as"),
        ("run ycsb-a --cache-size 1k", "a cache size of 1 KiB"),
        ("check ycsb-a --tier-size 17TiB", "between 1 MiB and 16 TiB"),
        ("run ycsb-a --scale 0", "above 0"),
        ("run ycsb-a -o zeropadding=20000", "option -o: zeropadding=20000: must be between"),
        ("run ycsb-a --tier tier", "need --tier-size"),
        ("run ycsb-a --tier no/tier --tier-size 1G", "no such directory"),
        ("run ycsb-a --tier no/ --tier-size 1G", "no such directory"),
        ("run ycsb-a --tier-size 1G --admission sometimes", "sometimes"),
        ("run ycsb-a --report no/page.html", "cannot write the report no/page.html"),
        ("run ycsb-a --report w", "is not named .html"),
        ("run ycsb-a -o recordcount=999999999999", "shrink it with --scale"),
    ];
    for (arguments, cause) in cases {
        bench.assert_refused(arguments, cause);
        assert_eq!(bench.temporary_files(), 0, "{arguments}");
    }
}

#[test]
fn a_directory_without_permission_is_refused_unless_root_may_enter() {
    let bench = Bench::new();
    std::fs::create_dir(bench.path("db")).unwrap();
    std::fs::set_permissions(bench.path("db"), Permissions::from_mode(0o500)).unwrap();
    if geteuid().is_root() {
        bench.run(&format!("{TINY} --dir db"));
    } else {
        bench.assert_refused(&format!("run {TINY} --dir db"), "ermission denied");
    }
}

/// Starts a run, sends Ctrl-C once `ready`, and gives the results.
fn interrupt(bench: &Bench, arguments: &str, ready: impl Fn() -> bool) -> serde_json::Value {
    let mut command = bench.command(arguments);
    let mut child =
        command.arg("--json").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    while !ready() && child.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(1));
    }
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(130));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn ctrl_c_prints_the_results_so_far_and_cleans_up() {
    let bench = Bench::with_workload(
        "icount=1000\nrun_time=600\nbackup_interval=100ms\n\
         threads=((count=1,reads=1,throttle=1000))",
    );
    // A backup shows that the measured phase is under way.
    let backing_up = || {
        let sites = std::fs::read_dir(bench.path("tmp")).unwrap().flatten();
        let mut entries = sites.flat_map(|site| std::fs::read_dir(site.path())).flatten().flatten();
        entries.any(|entry| entry.file_name().to_string_lossy().starts_with("backup-"))
    };
    let results = interrupt(&bench, "run w", backing_up);
    assert_eq!(results["interrupted"], true);
    assert!(crate::counts(&results)[0] > 0);
    assert_eq!(bench.temporary_files(), 0);
}

#[test]
fn a_load_that_was_interrupted_is_not_mistaken_for_data() {
    let bench = Bench::with_workload(
        "icount=100000000\nvalue_sz=1\nrun_ops=100\nthreads=((count=1,reads=1))",
    );
    let has_files =
        || std::fs::read_dir(bench.path("db")).is_ok_and(|mut files| files.next().is_some());
    assert_eq!(interrupt(&bench, "run w --dir db", has_files)["interrupted"], true);
    assert_eq!(bench.run("w --dir db -o icount=6000")["load"]["records"], 6000);
    assert_eq!(crate::rows(&bench.open("db"), "test").len(), 6000);
}

#[test]
fn data_that_was_loaded_under_another_compression_is_a_warning() {
    let bench = Bench::new();
    let warnings = |flags: &str| {
        bench.run(&format!("ycsb-c --scale 0.001 --dir db {flags}"))["warnings"].to_string()
    };
    assert_eq!(warnings("--compression none --report db/page.html"), "[]");
    assert!(warnings("--compression zstd").contains("loaded with compression none"));
    assert_eq!(warnings("--compression none"), "[]");
}

#[test]
fn a_bad_tier_or_a_database_in_the_way_is_refused_before_the_load() {
    let bench = Bench::new();
    bench.write("notes", "mine");
    bench.assert_refused("run ycsb-c --dir new --tier notes --tier-size 16MiB", "is not a tier");
    assert_eq!(std::fs::read_dir(bench.path("new")).unwrap().count(), 0);
    bench.open("own").put("k", "v").unwrap();
    bench.assert_refused("run mixgraph --scale 0.001 --dir own", "did not create this database");
    assert!(!bench.path("own/db00").exists());
}
