//! The meaning of wtperf's files, with the defaults of WiredTiger 11.3.
//!
//! Every key is carried out, draws one warning, or is an error. [`syntax`] splits the text,
//! [`threads`] reads the thread groups, and [`engine`] the strings meant for WiredTiger itself.

mod engine;
mod syntax;
mod threads;

use anyhow::{Result, ensure};

use super::limits::{
    MAX_DATABASES, MAX_KEY_SIZE, MAX_RATE, MAX_RECORDS, MAX_TABLES, MAX_THREADS, MAX_VALUE_SIZE,
};
use super::settings::{Settings, Unmatched, Vocabulary, Warnings};
use super::{Chores, Collection, Data, Format, Load, Schedule, TableScan, Threshold, Workload};
use crate::generate::{KeyFormat, Lengths, ValueFormat};

pub const VOCABULARY: Vocabulary = Vocabulary {
    supported: "backup_complete backup_interval checkpoint_interval checkpoint_stress_rate
        checkpoint_threads compact compressibility compression conn_config create database_count
        drop_tables icount idle_table_cycle index_like_table insert_rmw key_sz log_like_table
        max_idle_table_cycle max_idle_table_cycle_fatal max_latency max_latency_fatal
        min_throughput min_throughput_fatal pareto populate_ops_per_txn populate_threads
        pre_load_data random_range random_value range_partition read_range read_range_random
        readonly reopen_connection report_interval run_ops run_time sample_interval sample_rate
        scan_icount scan_interval scan_pct scan_table_count select_latest sess_config table_config
        table_count table_count_idle table_name threads transaction_config truncate_single_ops
        value_sz value_sz_max value_sz_min warmup",
    unmatched: &[
        Unmatched::new("close_conn", "the database is closed, outside the measured time")
            .unless("true"),
        Unmatched::new("in_memory", "the database is on disk; --dir can name a tmpfs")
            .unless("false"),
        Unmatched::new("index", "kvbench keeps the index itself, as for index_like_table")
            .unless("false"),
        Unmatched::new("log_partial", "one log covers all tables").unless("false"),
        Unmatched::new("session_count_idle", "there are no sessions to open").unless("0"),
        Unmatched::new("tiered tiered_bucket", engine::LOCAL_DATA).unless("none"),
        Unmatched::new("tiered_flush_interval", engine::LOCAL_DATA).unless("0"),
        Unmatched::new("verbose", "the output has one level of detail").unless("1"),
    ],
};

/// The unit in which a value is modified and checked.
const CELL_SIZE: u32 = 64;

/// A larger value shares no block with others, so being like them would not make it compress.
const LARGEST_ALIKE: u32 = 64 << 10;

pub fn resolve(text: &str, overrides: &[String]) -> Result<Workload> {
    let settings = &syntax::parse(text, overrides)?;
    let mut warnings = Warnings::default();
    VOCABULARY.review(settings, "", &mut warnings)?;

    let mut data = data(settings, &mut warnings)?;
    let (groups, truncate) = threads::resolve(settings, &data, &mut warnings)?;
    threads::narrow_value_sizes(&groups, &mut data.values);
    Ok(Workload {
        name: String::new(),
        format: Format::Wtperf,
        seed: 0,
        engine: engine::resolve(settings, data.databases, &mut warnings)?,
        data,
        load: load(settings)?,
        groups,
        chores: Chores { truncate, ..chores(settings, &mut warnings)? },
        run: schedule(settings)?,
        warnings: warnings.into_lines(),
    })
}

fn data(settings: &Settings, warnings: &mut Warnings) -> Result<Data> {
    let name = settings.text("table_name", "test");
    let scanned = Collection {
        tables: settings.whole("scan_table_count", 0, 0..=MAX_TABLES)?,
        ..Collection::new(
            format!("{name}_scan"),
            settings.whole("scan_icount", 0, 0..=MAX_RECORDS)?,
        )
    };
    ensure!(
        (scanned.tables == 0) == (scanned.records == 0),
        "scan_icount and scan_table_count must be set together"
    );
    Ok(Data {
        databases: settings.whole("database_count", 1, 1..=MAX_DATABASES)?,
        keys: KeyFormat::Decimal { size: settings.whole("key_sz", 20, 1..=MAX_KEY_SIZE)? },
        values: values(settings, warnings)?,
        main: Collection {
            name: name.to_owned(),
            tables: settings.whole("table_count", 1, 1..=MAX_TABLES)?,
            records: settings.whole("icount", 5000, 0..=MAX_RECORDS)?,
            random_range: settings.whole("random_range", 0, 0..=MAX_RECORDS)?,
            by_range: settings.flag("range_partition", false)?,
        },
        scanned: (scanned.tables > 0).then_some(scanned),
        idle_tables: settings.whole("table_count_idle", 0, 0..=MAX_TABLES)?,
        log_table: settings.flag("log_like_table", false)?,
        index_table: settings.flag("index_like_table", false)? | settings.flag("index", false)?,
    })
}

fn values(settings: &Settings, warnings: &mut Warnings) -> Result<ValueFormat> {
    let size = |key, default| settings.whole(key, default, 1..=MAX_VALUE_SIZE);
    let value_size = size("value_sz", 100)?;
    // wtperf keeps one buffer and changes two of its bytes for each write, so that a value is
    // soon random, and yet nearly the same as the one before it.
    let random = settings.flag("random_value", false)?;
    let alike = random && value_size <= LARGEST_ALIKE;
    let mut format = ValueFormat {
        cell_size: CELL_SIZE,
        compressibility: if random && !alike { 0 } else { 100 },
        alike,
        min_size: size("value_sz_min", 1)?.min(value_size),
        max_size: size("value_sz_max", 1000)?.max(value_size),
        ..ValueFormat::new(1, Lengths::Constant(value_size))
    };
    if let Some(setting) = settings.get("compressibility") {
        let percent = setting.whole(0..=100)?;
        format.set_compressibility(percent);
        warnings.add(
            "compressibility",
            format_args!("wtperf no longer knows it; {percent}% of each value is zeros"),
        );
    }
    Ok(format)
}

fn load(settings: &Settings) -> Result<Load> {
    let threads = settings.whole("populate_threads", 1, 0..=MAX_THREADS)?.max(1);
    let checkpoint_every = settings.nonzero("checkpoint_stress_rate", u64::MAX)?;
    let ops_per_txn = settings.whole("populate_ops_per_txn", 0, 0..=u32::MAX)?;
    Ok(Load {
        create: settings.flag("create", true)?,
        bulk: threads == 1 && ops_per_txn == 0 && checkpoint_every.is_none(),
        threads,
        ops_per_txn,
        checkpoint_every,
        compact: settings.flag("compact", false)?,
        reopen: settings.flag("reopen_connection", true)?,
        preload: settings.flag("pre_load_data", false)?,
    })
}

fn chores(settings: &Settings, warnings: &mut Warnings) -> Result<Chores> {
    let checkpoint_threads = settings.whole("checkpoint_threads", 0, 0..=MAX_THREADS)?;
    let checkpoint_seconds =
        settings.get("checkpoint_interval").map_or(Ok(120.0), |s| s.seconds())?;

    let backup_seconds = settings.seconds("backup_interval")?;
    if !settings.flag("backup_complete", false)? && backup_seconds.is_some() {
        warnings.add("backup_complete", "a backup writes a whole copy, where wtperf only reads");
    }

    let percent = match settings.whole("scan_pct", 10, 0..=100)? {
        0 => 100,
        percent => percent,
    };
    let table_scan =
        settings.seconds("scan_interval")?.map(|seconds| TableScan { seconds, percent });

    let mut table_cycle = threshold(settings, "max_idle_table_cycle")?;
    if let Some(old) = threshold(settings, "idle_table_cycle")? {
        table_cycle.get_or_insert(old);
    }
    if settings.get("idle_table_cycle").is_some() {
        warnings.add("idle_table_cycle", "wtperf no longer knows it; read as max_idle_table_cycle");
    }
    Ok(Chores {
        checkpoint_threads,
        checkpoint_seconds: (checkpoint_threads > 0).then_some(checkpoint_seconds),
        backup_seconds,
        table_scan,
        truncate: None,
        table_cycle,
    })
}

fn schedule(settings: &Settings) -> Result<Schedule> {
    let default = Schedule::default();
    let interval = settings.seconds("sample_interval")?.or(settings.seconds("report_interval")?);
    Ok(Schedule {
        warmup_seconds: settings.seconds("warmup")?.unwrap_or(0.0),
        seconds: settings.seconds("run_time")?,
        operations: settings.nonzero("run_ops", u64::MAX)?,
        sample_seconds: interval.unwrap_or(default.sample_seconds),
        sample_rate: settings.whole("sample_rate", default.sample_rate, 1..=1_000_000)?,
        max_latency_ms: threshold(settings, "max_latency")?,
        min_per_sec: threshold(settings, "min_throughput")?,
        drop_tables: settings.flag("drop_tables", false)?,
    })
}

fn threshold(settings: &Settings, key: &str) -> Result<Option<Threshold>> {
    let fatal = settings.flag(&format!("{key}_fatal"), false)?;
    let value = settings.nonzero(key, MAX_RATE)?;
    Ok(value.map(|value| Threshold { value: value as f64, fatal }))
}
