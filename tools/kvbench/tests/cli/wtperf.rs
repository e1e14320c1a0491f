//! That wtperf's settings do what they say. Runs end by a count, so that a slow machine only makes
//! them longer.

use crate::{Bench, assert_mix, counts, rows};

#[test]
fn threads_mix_their_operations_over_all_tables_and_databases() {
    let bench = Bench::with_workload(
        "icount=900\ntable_count=3\ndatabase_count=2\npopulate_threads=3\nkey_sz=9\nvalue_sz=150\n\
         compact=true\nrun_ops=4000\nthreads=((count=2,reads=4,updates=3,inserts=2,modify=1))",
    );
    let results = bench.run("w --dir db");
    assert_mix(&results, [40, 30, 20, 0, 10]);
    let mut total = 0;
    for database in ["db/db00", "db/db01"] {
        let db = bench.open(database);
        for table in ["test00000", "test00001", "test00002"] {
            let rows = rows(&db, table);
            assert!(rows.iter().all(|(key, value)| (key.len(), value.len()) == (9, 150)));
            total += rows.len() as u64;
        }
    }
    assert_eq!(total, 2 * 900 + counts(&results)[2]);
}

#[test]
fn conflicts_are_counted_apart_and_leave_no_hole_among_the_inserts() {
    // The throttle keeps all four transactions open at once, however few cores there are.
    let bench = Bench::with_workload(
        "icount=3\npareto=1\nrun_ops=1200\n\
         threads=((count=4,updates=2,reads=1,inserts=1,ops_per_txn=20,throttle=1000))",
    );
    let results = bench.run("w --dir db");
    assert!(results["conflicts"].as_u64() > Some(0));
    assert_eq!(counts(&results).iter().sum::<u64>(), 1200);
    assert_eq!(results["not_found"], 0);
}

#[test]
fn deltas_move_values_to_their_bounds_and_no_further() {
    let cases = [
        ("updates=1,update_delta=70", 900),
        ("updates=1,update_delta=-70", 50),
        ("updates=1,update_delta=rand", 900),
        ("modify=1,modify_delta=70", 900),
        ("modify=1,modify_delta=-70", 50),
        ("modify=1,modify_distribute=true", 300),
    ];
    for (group, length) in cases {
        let bench = Bench::with_workload(&format!(
            "icount=5\nvalue_sz=300\nvalue_sz_min=50\nvalue_sz_max=900\nrun_ops=300\n\
             threads=((count=1,reads=1,{group}))"
        ));
        bench.run("w --dir db");
        let lengths: Vec<_> =
            rows(&bench.open("db"), "test").iter().map(|row| row.1.len()).collect();
        assert_eq!(lengths, [length; 5], "{group}");
    }
}

#[test]
fn a_random_range_is_filled_at_random_and_split_by_range() {
    let bench = Bench::with_workload(
        "icount=0\nrandom_range=1000\nrange_partition=true\ntable_count=2\nkey_sz=3\nread_range=5\n\
         run_ops=600\nthreads=((count=1,inserts=1,reads=1))",
    );
    assert!(bench.run("w --dir db")["not_found"].as_u64() > Some(0));
    let db = bench.open("db");
    let (low, high) = (rows(&db, "test00000"), rows(&db, "test00001"));
    assert!(low.len() > 50 && low.iter().all(|(key, _)| key < "500"));
    assert!(high.len() > 50 && high.iter().all(|(key, _)| key >= "500"));
}

#[test]
fn a_group_keeps_to_its_table() {
    let bench = Bench::with_workload(
        "icount=40\ntable_count=4\nrun_ops=200\n\
         threads=((count=1,updates=1,update_delta=1,table=3))",
    );
    bench.run("w --dir db");
    let db = bench.open("db");
    let grew = |table| rows(&db, &format!("test0000{table}")).iter().any(|row| row.1.len() > 100);
    assert_eq!([0, 1, 2, 3].map(grew), [false, false, true, false]);
}

#[test]
fn side_tables_follow_every_write() {
    let bench = Bench::with_workload(
        "icount=100\nlog_like_table=true\nindex_like_table=true\ntable_count_idle=2\nrun_ops=300\n\
         threads=((count=1,inserts=1,updates=1,modify=1))",
    );
    bench.run("w --dir db");
    let db = bench.open("db");
    let mut expected: Vec<_> =
        rows(&db, "test").iter().map(|(key, value)| [&value[..1], key].concat()).collect();
    expected.sort();
    assert!(rows(&db, "test_index").iter().map(|row| &row.0).eq(&expected));
    assert_eq!((rows(&db, "test_log").len(), rows(&db, "test_idle00001").len()), (300, 0));
}

#[test]
fn chores_run_beside_the_workers_and_truncation_removes_the_oldest() {
    for single_ops in [false, true] {
        let bench = Bench::with_workload(&format!(
            "icount=1000\nscan_icount=500\nscan_table_count=2\nscan_interval=50ms\n\
             checkpoint_threads=1\ncheckpoint_interval=50ms\nmax_idle_table_cycle=100\n\
             backup_interval=50ms\ntruncate_single_ops={single_ops}\nrun_ops=1500\n\
             threads=((count=1,inserts=1,reads=1,throttle=1000),\\\n\
                      (count=1,truncate=1,truncate_count=1000,truncate_pct=10))"
        ));
        let results = bench.run("w --dir db");
        for chore in ["checkpoint", "backup", "table_scan", "truncate", "table_cycle"] {
            assert!(results["chores"][chore]["count"].as_u64() > Some(0), "{chore}");
        }
        let rows = rows(&bench.open("db"), "test");
        let first: u64 = str::from_utf8(&rows[0].0).unwrap().parse().unwrap();
        assert!(first > 0 && first.is_multiple_of(100), "{first}");
        assert_eq!(first + rows.len() as u64, 1000 + counts(&results)[2]);
    }
}

#[test]
fn truncation_stops_when_keys_no_longer_sort_by_age() {
    let bench = Bench::with_workload(
        "icount=99\nkey_sz=2\nrun_time=30\n\
         threads=((count=1,inserts=1,throttle=1000),\\\n\
                  (count=1,truncate=1,truncate_count=100,truncate_pct=10))",
    );
    bench.assert_refused("run w", "key_sz");
}

#[test]
fn a_throttled_threads_latency_includes_its_backlog() {
    // All operations are due at once, so the last has waited for the whole run.
    let bench =
        Bench::with_workload("run_ops=5000\nthreads=((count=1,updates=1,throttle=1000000000))");
    let results = bench.run("w");
    let update = &results["ops"]["update"];
    let service_us = 1e6 / update["per_sec"].as_f64().unwrap();
    assert!(update["p99_us"].as_f64().unwrap() > 20.0 * service_us);
}

#[test]
fn operations_of_the_warmup_happen_but_do_not_count() {
    let bench = Bench::with_workload(
        "icount=0\nwarmup=500ms\nrun_ops=10\nthreads=((count=1,inserts=1,throttle=500))",
    );
    assert_eq!(counts(&bench.run("w --dir db"))[2], 10);
    assert!(rows(&bench.open("db"), "test").len() > 10);
}

#[test]
fn a_crossed_threshold_warns_or_ends_the_run() {
    let bench = Bench::with_workload(
        "icount=10\nvalue_sz=100k\nmax_latency=1\nrun_ops=2000\n\
         threads=((count=1,reads=1,throttle=1000000000))",
    );
    assert!(bench.run("w")["warnings"][0].as_str().unwrap().starts_with("max_latency: "));
    bench.assert_refused("run w -o max_latency_fatal=true", "error: max_latency: ");
    let slow = "-o min_throughput=1000000000 -o min_throughput_fatal=true -o sample_interval=10ms";
    bench.assert_refused(
        &format!("run w -o run_ops=0 -o run_time=600 {slow}"),
        "error: min_throughput: ",
    );
}

#[test]
fn create_false_reads_what_an_earlier_run_left() {
    let bench = Bench::with_workload(
        "create=false\nreadonly=true\nrun_ops=500\nthreads=((count=2,reads=1))",
    );
    bench.assert_refused("run w --dir db", "create=false, but there is no data");
    bench.write(
        "populate",
        "icount=300\nrandom_value=true\nrun_ops=50\nthreads=((count=1,inserts=1))",
    );
    bench.run("populate --dir db");
    let results = bench.run("w --dir db");
    assert_eq!((&results["load"]["reused"], &results["not_found"]), (&true.into(), &0.into()));
    assert_eq!(results["records"], 350);
    bench.assert_refused("run w --dir db -o key_sz=30", "differs in its keys");
}

#[test]
fn random_values_compress_together_unless_a_flag_says_otherwise() {
    let bench =
        Bench::with_workload("icount=5000\nvalue_sz=1000\nrandom_value=true\ncompression=lz4");
    let size = |flags: &str| bench.run(&format!("w {flags}"))["file_bytes"].as_u64().unwrap();
    assert!(size("") < 2_000_000);
    assert!(size("--compressibility 0") > 5_000_000);
}

#[test]
fn random_values_stay_valid_as_they_are_modified_and_resized() {
    let bench = Bench::with_workload(
        "icount=20\nrandom_value=true\nrun_ops=3000\nthreads=((count=1,reads=1,modify=1,\
         modify_delta=7,updates=1,update_delta=-9))",
    );
    assert!(crate::counts(&bench.run("w"))[4] > 0);
}

#[test]
fn drop_tables_leaves_an_empty_database() {
    let bench =
        Bench::with_workload("icount=100\ntable_count=3\ntable_count_idle=1\ndrop_tables=true");
    assert!(bench.run("w --dir db")["drop_seconds"].is_f64());
    assert_eq!(bench.open("db").tables().unwrap(), ["default"]);
}

#[test]
fn the_papers_workloads_run_scaled_down() {
    let bench = Bench::new();
    let list = bench.stdout("list");
    let papers = list.lines().filter(|line| line.contains("Writes Hurt"));
    let names: Vec<_> = papers.filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(names.len(), 10);
    for name in names {
        let results = bench.run(&format!("{name} --scale 0.000002 --threads 4 -o run_ops=2000"));
        assert!(counts(&results).iter().sum::<u64>() > 0, "{name}");
    }
}

#[test]
fn a_sleeping_thread_does_not_keep_a_run_of_so_many_operations_going() {
    let bench = Bench::with_workload(
        "icount=100\nrun_ops=5000\nthreads=((count=1,reads=1),(count=1,updates=1,pause=600))",
    );
    assert_eq!(counts(&bench.run("w")), [5000, 0, 0, 0, 0]);
}

#[test]
fn a_run_keeps_to_its_own_log_table_and_sizes_on_data_that_another_left() {
    let bench = Bench::with_workload(
        "icount=10\nrun_ops=300\nthreads=((count=1,updates=1,update_delta=50))",
    );
    bench.run("w --dir db -o log_like_table=true -o value_sz_max=900");
    bench.run("w --dir db -o value_sz_max=200");
    let db = bench.open("db");
    assert_eq!(rows(&db, "test_log").len(), 300);
    assert!(rows(&db, "test").iter().all(|(_, value)| value.len() == 200));
}

#[test]
fn block_cache_settings_are_taken_as_written_or_else_named() {
    let bench = Bench::with_workload(
        "icount=10\ncheckpoint_threads=1\ncheckpoint_interval=0\n\
         conn_config=\"block_cache=(enabled=true,size=16MB,nvram_path=missing,\\\n\
         max_percent_overhead=0,blkcache_eviction_aggression=0)\"",
    );
    let workload: serde_json::Value = serde_json::from_str(&bench.stdout("check w")).unwrap();
    assert_eq!(workload["chores"]["checkpoint_seconds"], 0.0);
    assert_eq!(workload["engine"]["tier"]["overhead_limit"], 0.0);
    assert_eq!(workload["engine"]["tier"]["idle_seconds"], 0.0);
    assert_eq!(workload["warnings"].to_string().matches("type=DRAM").count(), 3);
    bench.assert_refused("run w -o conn_config=block_cache=(type=NVRAM)", "no such directory");
}

#[test]
fn scan_tables_count_towards_the_limit_on_tables() {
    let text = "database_count=99\nscan_table_count=99999\nscan_icount=1\nscan_interval=1";
    Bench::with_workload(text).assert_refused("check w", "tables over all databases");
}
