//! What files resolve to, and how bad ones are refused.

use tierstone::Admission;

use tierstone::{Compression, Durability};

use super::*;
use crate::units::{GIB, MIB};

const WTPERF: &str = r#"# Café crème
conn_config="cache_size=2GB,log=(enabled=true),checkpoint=(wait=60,log_size=1G)"
table_name="naïve"
random_value=true
compression=snappy
icount=1000000
run_time=600
warmup=60
checkpoint_threads=1
threads=((count=6,reads=3,updates=1),\
         (count=2,inserts=1,throttle=500))
"#;

const YCSB: &str = "# Café crème
table=naïve
recordcount=1000
operationcount=500
writeallfields=true
requestdistribution=zipfian
";

fn parse(text: &str) -> Workload {
    Workload::parse("test", text.as_bytes(), &[]).unwrap()
}

fn refusal(text: &str) -> String {
    let parsed = Workload::parse("test", text.as_bytes(), &[]);
    format!("{:#}", parsed.and_then(|workload| workload.validate()).expect_err(text))
}

#[test]
fn formats_are_told_apart_by_content() {
    let formats = [WTPERF, YCSB, "workload=mixgraph\nthreads=2"].map(|text| parse(text).format);
    assert_eq!(formats, [Format::Wtperf, Format::Ycsb, Format::Mixgraph]);
}

#[test]
fn files_as_people_save_them_resolve_as_the_clean_file_does() {
    for clean in [WTPERF, YCSB] {
        let marked = format!("\u{feff}{clean}");
        let utf16 =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let spaced = clean.replace('=', " = ").replace('\n', " \t\n  ");
        let variants: [(&str, Vec<u8>); 11] = [
            ("a byte-order mark", marked.clone().into()),
            ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
            ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
            ("UTF-16 without a mark", utf16(clean, u16::to_le_bytes)),
            ("Windows-1252", encoding_rs::WINDOWS_1252.encode(clean).0.into()),
            ("CRLF", clean.replace('\n', "\r\n").into()),
            ("CR", clean.replace('\n', "\r").into()),
            ("no final newline", clean.trim_end().into()),
            ("leading blank lines", format!("\n\n{clean}").into()),
            ("spaces", spaced.into()),
            ("TRUE", clean.replace("true", "TRUE").into()),
        ];
        for (how, bytes) in variants {
            assert_eq!(Workload::parse("test", &bytes, &[]).unwrap(), parse(clean), "{how}");
        }
    }
}

#[test]
fn ycsbs_defaults_apply_and_an_update_writes_one_field() {
    let workload = parse("recordcount=10\ntarget=900\nthreadcount=3");
    let group = &workload.groups[0];
    assert_eq!((group.mix.read, group.mix.update), (0.95, 0.05));
    assert_eq!(group.requests, Popularity::Uniform);
    assert_eq!(group.update.extent, Extent::OneCell);
    assert_eq!(group.throttle, Some(Throttle::steady(300.0)));
    assert_eq!((workload.data.values.cell_size, workload.data.values.max_size), (100, 1000));
    assert_eq!(parse(YCSB).groups[0].update.extent, Extent::Whole);
}

#[test]
fn repeated_config_lines_add_up_and_map_to_the_engines_options() {
    let text = r#"
        conn_config="cache_size=1G,log=(enabled),checkpoint=(wait=30)"
        conn_config="cache_size=64M,checkpoint=(log_size=2GB),transaction_sync=(enabled=true)"
        conn_config="direct_io=[data],block_cache=(enabled=true,type=NVRAM,nvram_path=\"/mnt/p m\")"
        table_config="leaf_page_max=16k"
        table_config="block_compressor=zstd"
    "#;
    let overrides =
        ["conn_config=block_cache=(size=8GB,max_percent_overhead=25),mmap=false".into()];
    let workload = Workload::parse("test", text.as_bytes(), &overrides).unwrap();
    let tier = TierSettings {
        path: Some("/mnt/p m".into()),

        admission: Admission::Paper,
        overhead_limit: Some(0.25),
        ..TierSettings::in_memory(8 * GIB)
    };
    let expected = Engine {
        cache_size: 64 * MIB,
        compression: Compression::Zstd(3),
        durability: Durability::Sync,
        direct_io: true,
        read_only: false,
        page_size: Some(16 << 10),
        checkpoint_seconds: Some(30.0),
        checkpoint_log_size: Some(2 * GIB),
        tier: Some(tier),
    };
    assert_eq!(workload.engine, expected);
    assert_eq!(workload.warnings, [""; 0]);
    assert_eq!(parse("icount=1").engine.durability, Durability::Checkpoint);
    assert_eq!(parse(WTPERF).engine.durability, Durability::Buffered);
}

#[test]
fn a_setting_without_an_equivalent_warns_once_and_says_what_is_done() {
    let text = "table_config=\"type=lsm\"\ntable_config=\"type=lsm\"\ncompression=snappy\n\
                tiered=dir_store\ncompressibility=30\nidle_table_cycle=5\nclose_conn=TRUE";
    let workload = parse(text);
    let expected = [
        "compressibility: wtperf no longer knows it; 30% of each value is zeros",
        "compression: LZ4 is used instead of snappy",
        "idle_table_cycle: wtperf no longer knows it; read as max_idle_table_cycle",
        "table_config.type: every table is a B-tree",
        "tiered: all data stays in the database's directory",
    ];
    assert_eq!(workload.warnings, expected);
    assert_eq!(workload.data.values.compressibility, 30);
    assert_eq!(workload.chores.table_cycle, Some(Threshold { value: 5.0, fatal: false }));
    assert!(parse("recordcount=1\nreadproportoin=1").warnings[0].ends_with("`readproportion`"));
}

#[test]
fn an_unknown_wtperf_key_is_refused_with_its_line_and_the_nearest_name() {
    let cases = [
        ("icuont=5", 1, "icuont", "icount"),
        ("icount=5\n\nrun_tiem=3", 3, "run_tiem", "run_time"),
        ("conn_config=\"create,\\\ncash_size=1G\"", 2, "conn_config.cash_size", "cache_size"),
        ("conn_config=\"log=(enable)\"", 1, "conn_config.log.enable", "enabled"),
        ("threads=((reads=1),\\\n(reads=1,throtle=5))", 2, "threads.throtle", "throttle"),
    ];
    for (text, line, key, nearest) in cases {
        let expected =
            format!("line {line}: unknown setting `{key}`; the nearest known name is `{nearest}`");
        assert_eq!(refusal(text), expected);
    }
}

#[test]
fn malformed_and_absurd_workloads_are_refused_with_the_cause() {
    let deep = format!("threads={}", "(".repeat(100_000));
    let cases = [
        ("", "no YCSB or wtperf setting"),
        ("{\"a\": 1}", "no YCSB or wtperf setting"),
        ("\u{7f}ELF\0\0\u{1}", "not text"),
        ("recordcount=many", "line 1: recordcount=many: expected a number"),
        ("recordcount=1.000", "without separators"),
        ("recordcount=1\nreadproportion=0,5", "line 2: readproportion=0,5: expected a number"),
        ("recordcount=1\nreadproportion=NaN", "must be between"),
        ("recordcount=1\nrequestdistribution=normal", "expected one of uniform, zipfian"),
        ("recordcount=1\nreadproportion=0\nupdateproportion=0", "proportion is zero"),
        ("recordcount=1\nfieldcount=9999\nfieldlength=9999999", "make a value of over"),
        ("recordcount=1\nstray", "line 2: expected key=value"),
        ("operationcount=1", "recordcount is not set"),
        ("conn_config=\"cache_size=1G", "line 1: a quote is not closed"),
        ("threads=((count=1,reads=1)", "a bracket is not closed"),
        ("threads=((count=1,reads=1]))", "brackets do not match"),
        ("icount=1 \\", "the file ends"),
        (&deep, "nested over 8 deep"),
        ("threads=((count=1000000,reads=1))", "count=1000000: must be between 1 and 4096"),
        ("database_count=99\nthreads=((count=99,reads=1))", "9801 threads"),
        ("threads=((count=2))", "no reads, inserts"),
        ("threads=((count=1,truncate=1))", "needs truncate_count"),
        ("key_sz=16385", "key_sz=16385: must be between 1 and 16384"),
        ("key_sz=3\nicount=1001", "too small to number 1001 records"),
        ("value_sz=1T", "must be between"),
        ("value_sz=500M\nthreads=((count=100,reads=1))", "of buffers"),
        ("icount=99999999999999999999999", "too large"),
        ("conn_config=\"cache_size=900P\"", "must be between"),
        ("readonly=true\nthreads=((count=1,updates=1))", "the workload writes"),
        ("workload=mixgraph\nsine_a=10\nsine_d=10", "the rate falls to zero"),
    ];
    for (text, cause) in cases {
        let message = refusal(text);
        assert!(message.contains(cause), "expected `{cause}` in `{message}`");
    }
}

#[test]
fn no_prefix_of_a_file_makes_the_parser_panic() {
    for text in [WTPERF, YCSB] {
        let accepted = |&end: &usize| Workload::parse("test", &text.as_bytes()[..end], &[]).is_ok();
        assert!((1..text.len()).contains(&(0..text.len()).filter(accepted).count()));
    }
}

#[test]
fn scaling_shrinks_records_caches_and_times_together() {
    let mut workload = parse(WTPERF);
    workload.scale(0.01);
    assert_eq!(workload.data.main.records, 10_000);
    assert_eq!(workload.engine.cache_size, 2 * GIB / 100);
    assert_eq!((workload.run.seconds, workload.run.warmup_seconds), (Some(6.0), 0.6));
    assert_eq!(workload.chores.checkpoint_seconds, Some(1.2));
    assert_eq!(workload.groups, parse(WTPERF).groups);

    workload.scale(1e-9);
    assert_eq!((workload.data.main.records, workload.engine.cache_size), (1, MIB));
    assert_eq!((workload.run.seconds, workload.chores.checkpoint_seconds), (Some(1.0), Some(0.2)));
}

#[test]
fn a_new_thread_count_keeps_the_proportions_and_a_total_rate() {
    let mut workload = parse(WTPERF);
    workload.set_threads(4).unwrap();
    assert_eq!([0, 1].map(|group| workload.groups[group].threads), [3, 1]);
    assert_eq!(workload.groups[1].throttle, Some(Throttle::steady(500.0)));
    assert!(workload.set_threads(1).is_err());

    let mut workload = parse("recordcount=1\ntarget=1000");
    workload.set_threads(4).unwrap();
    assert_eq!(workload.groups[0].throttle, Some(Throttle::steady(250.0)));
}

#[test]
fn every_builtin_is_valid_and_draws_no_warning() {
    for builtin in builtin::ALL {
        let workload = Workload::builtin(builtin.name(), &[]).unwrap();
        workload.validate().unwrap();
        assert!(workload.run.has_end() && workload.warnings.is_empty(), "{}", builtin.name());
    }
}

#[test]
fn no_built_in_workload_has_values_that_are_alike() {
    let values = |name| Workload::builtin(name, &[]).unwrap().data.values;
    assert!(builtin::ALL.iter().all(|builtin| !values(builtin.name()).alike));
    assert_eq!(values("overflow-130k-lg").compressibility, 0);
}
