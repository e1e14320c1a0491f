//! Ordinary files that are easy to misread. They are in `tests/inputs`.

use std::path::Path;

use serde_json::{Value, json};

use crate::Bench;

/// A bench with that file as `w`.
fn with_input(name: &str) -> Bench {
    let (bench, inputs) =
        (Bench::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/inputs"));
    std::fs::copy(inputs.join(name), bench.path("w")).unwrap();
    bench
}

#[test]
fn a_trace_gives_the_same_result_however_it_was_saved() {
    for (name, clean) in
        [("bom", "10\n"), ("utf16", "10\n"), ("comment", "10\n"), ("cr", "10\n11\n")]
    {
        let bench = with_input(&format!("trace-{name}.txt"));
        bench.write("clean", clean);
        let replay = |file| bench.stdout(&format!("trace {file} --blocks 4096 --json"));
        assert_eq!(replay("w"), replay("clean"), "{name}");
    }
}

#[test]
fn threads_in_quotes_are_ignored_as_in_wtperf_but_with_a_warning() {
    let bench = with_input("quoted-threads.wtperf");
    let workload: Value = serde_json::from_str(&bench.stdout("check w")).unwrap();
    assert_eq!(workload["groups"], json!([]));
    assert!(workload["warnings"][0].as_str().unwrap().contains("it is in quotes: remove them"));
}

#[test]
fn a_run_without_threads_warns_that_nothing_follows_the_load() {
    let bench = with_input("no-threads.wtperf");
    assert!(bench.run("w")["warnings"].to_string().contains("nothing will run after the load"));
    assert_eq!(bench.run("w -o run_time=0")["warnings"], json!([]));
}
