//! The JSON, the table, the report and the commands that print something else.

use serde_json::Value;

use crate::{Bench, OPERATIONS};

#[test]
fn the_json_has_its_promised_keys_and_a_timeline_that_adds_up() {
    let results = Bench::new().run("ycsb-a -o recordcount=100 -o operationcount=0 --seconds 0.7");
    for kind in OPERATIONS {
        for key in ["count", "per_sec", "p50_us", "p99_us", "p999_us"] {
            let figure = results["ops"][kind][key].as_f64().unwrap();
            assert_eq!(figure > 0.0, matches!(kind, "read" | "update"), "{kind}.{key}");
        }
    }
    for key in ["lookups", "hits", "bytes_written"] {
        assert_eq!(results["tier"][key], 0);
    }
    let steps = results["timeline"].as_array().unwrap().iter();
    let reads: u64 = steps.map(|step| step["ops"]["read"]["count"].as_u64().unwrap()).sum();
    assert_eq!(results["ops"]["read"]["count"], reads);
}

#[test]
fn the_table_shows_each_operation_and_both_caches() {
    let table = Bench::new().stdout("run ycsb-f --scale 0.001 --tier tier --tier-size 16MiB");
    for start in
        ["ycsb-f: 100 records, 1 thread", "read ", "modify ", "cache ", "tier ", "checks  0 errors"]
    {
        assert!(table.lines().any(|line| line.starts_with(start)), "no `{start}` in\n{table}");
    }
}

#[test]
fn check_prints_the_resolved_workload_and_creates_nothing() {
    let bench = Bench::new();
    let json = bench.stdout("check evict-btree-scan --scale 0.001 --cache-size 48MiB --seconds 2");
    let workload: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(workload["data"]["main"]["records"], 1_200_000);
    assert_eq!(workload["engine"]["cache_size"], 48 << 20);
    assert_eq!(workload["run"]["seconds"], 2.0);
    assert_eq!(bench.temporary_files(), 0);
}

#[test]
fn the_report_stands_alone_and_keeps_names_as_text() {
    let bench = Bench::new();
    bench.write("<i>&x", "recordcount=100\noperationcount=500\n<script>=1");
    bench.run("<i>&x --report page.html");
    let page = bench.read("page.html");
    assert!(page.contains("<h1>&lt;i&gt;&amp;x</h1>") && page.contains("<li>&lt;script&gt;: "));
    assert_eq!(page.matches("<svg").count(), 3);
    for absent in ["<script", "src=", "href=", "url(", "NaN"] {
        assert!(!page.contains(absent), "{absent}");
    }
}

#[test]
fn the_report_names_its_machine_date_command_and_durability() {
    let bench = Bench::new();
    let now = || humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string();
    let (before, command) = (now(), "run ycsb-a --scale 0.001 --durability checkpoint --report");
    assert!(bench.command(command).arg("my page.html").output().unwrap().status.success());
    let page = bench.read("my page.html");
    let fact = |label: &str| {
        let (_, rest) = page.split_once(&format!("<dt>{label}</dt><dd>")).unwrap();
        rest.split_once("</dd>").unwrap().0.to_owned()
    };
    assert_eq!(fact("command"), format!("kvbench {command} 'my page.html'"));
    assert_eq!(fact("durability"), "checkpoint");
    assert!((before..=now()).contains(&fact("date")));
    assert!(fact("machine").contains(" core") && fact("machine").ends_with(std::env::consts::OS));
    assert!(fact("disk").contains("; data file size "));
}

#[test]
fn the_demo_compares_two_runs_and_says_what_the_tier_was_on() {
    let bench = Bench::new();
    let text = bench.stdout("demo --scale 0.02");
    for part in ["standing in for NVRAM", "no tier", "with a tier", "reads a second", "×"] {
        assert!(text.contains(part), "no `{part}` in\n{text}");
    }
    assert_eq!(bench.temporary_files(), 0);
}

#[test]
fn overhead_gives_a_row_for_each_shape_of_value() {
    let text = Bench::new().stdout("overhead --scale 0.001");
    assert_eq!(text.lines().filter(|line| line.ends_with('%')).count(), 2, "{text}");
}

#[test]
fn a_reader_that_leaves_early_does_not_change_the_exit_status() {
    let bench = Bench::with_workload(
        "icount=100\nrun_time=5\nsample_interval=1\nthreads=((count=1,reads=1,throttle=100))\n\
         min_throughput=1000000\nmin_throughput_fatal=true",
    );
    let warns = "run ycsb-a --scale 0.001 -o unknown=1";
    for (arguments, status) in [("list", 0), (warns, 0), ("run w", 1), ("run nothing", 1)] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = bench.command(arguments);
        let output = command.stderr(writer.try_clone().unwrap()).stdout(writer).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_tier_that_is_bypassed_is_a_warning() {
    let warnings = |flags: &str| {
        let run = format!("ycsb-c --scale 0.02 --cache-size 1MiB --tier-size 16MiB {flags}");
        Bench::new().run(&run)["warnings"].to_string()
    };
    assert!(warnings("").contains("the tier took nothing"));
    assert_eq!(warnings("--admission always"), "[]");
}
