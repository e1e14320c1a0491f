//! YCSB's workloads and the power-law model.

use crate::{Bench, assert_mix, counts, rows};

const SMALL: &str = "-o recordcount=6000 -o operationcount=3001 --threads 3 --cache-size 1MiB";

#[test]
fn a_to_f_run_their_mixes_with_and_without_a_tier() {
    let mixes = [
        ("a", [50, 50, 0, 0, 0]),
        ("b", [95, 5, 0, 0, 0]),
        ("c", [100, 0, 0, 0, 0]),
        ("d", [95, 0, 5, 0, 0]),
        ("e", [0, 0, 5, 95, 0]),
        ("f", [50, 0, 0, 0, 50]),
    ];
    let bench = Bench::new();
    for (name, mix) in mixes {
        for tier in ["", "--tier tier --tier-size 32MiB --admission always --medium memory"] {
            let results = bench.run(&format!("ycsb-{name} {SMALL} {tier}"));
            assert_eq!(counts(&results).iter().sum::<u64>(), 3001);
            assert_mix(&results, mix);
            assert_eq!(results["not_found"], 0);
            for counter in ["lookups", "bytes_written"] {
                assert_eq!(results["tier"][counter] == 0, tier.is_empty(), "{name}: {counter}");
            }
        }
    }
}

#[test]
fn a_seed_repeats_a_run_and_another_seed_does_not() {
    let bench = Bench::new();
    let run = |dir, seed| {
        let results = bench.run(&format!("ycsb-a --scale 0.002 --dir {dir} --seed {seed}"));
        (counts(&results), rows(&bench.open(dir), "usertable"))
    };
    let first = run("first", 1);
    assert!(first == run("again", 1));
    assert!(first != run("other", 2));
}

#[test]
fn a_bulk_load_and_an_ordinary_one_write_the_same_keys() {
    let bench = Bench::new();
    let keys = |dir, flag| {
        bench.run(&format!("ycsb-c {SMALL} -o fieldcount=1 -o fieldlength=1 --dir {dir} {flag}"));
        let rows = rows(&bench.open(dir), "usertable");
        assert!(rows.iter().all(|(_, value)| value.len() == 1));
        rows.into_iter().map(|(key, _)| key).collect::<Vec<_>>()
    };
    let bulk = keys("bulk", "");
    assert_eq!(bulk.len(), 6000);
    assert_eq!(bulk, keys("ordinary", "--no-bulk"));
}

#[test]
fn a_wrong_or_missing_value_is_an_error_of_the_run() {
    let bench = Bench::new();
    let workload = "-o recordcount=100 -o operationcount=100 -o insertorder=ordered \
                    -o requestdistribution=sequential --dir db";
    bench.run(&format!("ycsb-c {workload}"));
    let db = bench.open("db");
    let table = db.table("usertable").unwrap();
    table.put("user10", table.get("user11").unwrap().unwrap()).unwrap();
    table.modify("user20", 999, [1]).unwrap();
    table.delete("user30").unwrap();
    db.close().unwrap();

    let output = bench.output(&format!("run ycsb-c {workload} --json"));
    let results: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &results["errors"]), (Some(1), &3.into()));
    assert_eq!(results["error_messages"][2], "key user30 is missing");
    bench.assert_refused(&format!("run ycsb-e {workload}"), "key user20 has a wrong value");
}

#[test]
fn fields_of_varying_length_are_written_and_checked() {
    let bench = Bench::new();
    bench.run(
        "ycsb-a --scale 0.002 -o fieldlengthdistribution=zipfian -o minfieldlength=5 --dir db",
    );
    let lengths: Vec<_> =
        rows(&bench.open("db"), "usertable").iter().map(|row| row.1.len()).collect();
    assert!(lengths.iter().all(|length| (50..=1000).contains(length)));
    assert!(lengths.iter().any(|&length| length != lengths[0]));
}

#[test]
fn mixgraph_runs_on_shards_that_share_a_tier() {
    let bench = Bench::new();
    let results =
        bench.run("mixgraph -o num=5000 -o operations=8000 --tier-size 16MiB --tier tier --dir db");
    assert_mix(&results, [83, 14, 0, 3, 0]);
    assert!(results["tier"]["lookups"].as_u64() > Some(0));
    let rows = rows(&bench.open("db/db03"), "mixgraph");
    assert_eq!((rows.len(), rows[0].0.len()), (5000, 48));
}
