//! The meaning of YCSB's core workload, with the defaults of YCSB 0.17.
//!
//! A record's fields lie end to end in one value. YCSB's files also carry settings for other
//! databases, so an unknown key is a warning here, where in a wtperf file it is an error.

use anyhow::{Context, Result, ensure};

use super::limits::{MAX_KEY_SIZE, MAX_RATE, MAX_RECORDS, MAX_THREADS, MAX_VALUE_SIZE};
use super::settings::{RESEMBLANCE, Settings, Unmatched, Vocabulary, Warnings, excerpt};
use super::{
    Chores, Collection, Data, Engine, Extent, Format, Group, Load, Mix, Schedule, Throttle,
    Workload,
};
use crate::generate::{KeyFormat, Lengths, Popularity, ValueFormat};

pub const VOCABULARY: Vocabulary = Vocabulary {
    // Every value is checked, whatever `dataintegrity` says.
    supported: "workload table recordcount operationcount maxexecutiontime threadcount target
        fieldcount fieldlength minfieldlength fieldlengthdistribution writeallfields dataintegrity
        readproportion updateproportion insertproportion scanproportion readmodifywriteproportion
        requestdistribution hotspotdatafraction hotspotopnfraction exponential.percentile
        exponential.frac minscanlength maxscanlength scanlengthdistribution insertorder
        zeropadding",
    unmatched: &[
        Unmatched::new("readallfields", "a read fetches the whole record").unless("true"),
        Unmatched::new("insertstart insertcount", "all records are loaded").unless("0"),
        Unmatched::new("fieldnameprefix columnfamily", "fields have no names"),
        Unmatched::new("fieldlengthhistogram", "the file is not read"),
        Unmatched::new("db dotransactions", "kvbench loads Tierstone, then runs on it"),
        Unmatched::new(
            "core_workload_insertion_retry_limit core_workload_insertion_retry_interval",
            "a failed insert ends the run",
        )
        .unless("0"),
        Unmatched::new("maxscanrate scanoptimelimit", "scans are not limited").unless("0"),
        Unmatched::new("discardscannedrecord", "scanned rows are checked, then discarded"),
        Unmatched::new(
            "measurementtype measurement.interval measurement.trackjvm measurement.raw.output_file
            measurement.raw.no_summary measurement.histogram.verbose histogram.buckets
            hdrhistogram.percentiles hdrhistogram.fileoutput hdrhistogram.output.path
            timeseries.granularity reportlatencyforeacherror latencytrackederrors exporter
            exportfile status status.interval label",
            "results come as a table, as --json or as a --report",
        ),
    ],
};

pub fn resolve(settings: &Settings) -> Result<Workload> {
    let mut warnings = Warnings::default();
    review(settings, &mut warnings)?;

    let records = settings.get("recordcount").context("recordcount is not set")?;
    let main =
        Collection::new(settings.text("table", "usertable"), records.whole(1..=MAX_RECORDS)?);
    let keys = KeyFormat::Ycsb {
        hashed: settings.one_of("insertorder", &["hashed", "ordered"])? == "hashed",
        digits: settings.whole("zeropadding", 1, 0..=MAX_KEY_SIZE - 4)?,
    };
    let data = Data::new(keys, values(settings, &mut warnings)?, main);
    let run = Schedule {
        seconds: settings.seconds("maxexecutiontime")?,
        operations: settings.nonzero("operationcount", u64::MAX)?,
        ..Schedule::default()
    };
    Ok(Workload {
        name: String::new(),
        format: Format::Ycsb,
        seed: 0,
        engine: Engine::default(),
        groups: vec![group(settings, &data, &run)?],
        data,
        load: Load::default(),
        chores: Chores::default(),
        run,
        warnings: warnings.into_lines(),
    })
}

fn review(settings: &Settings, warnings: &mut Warnings) -> Result<()> {
    if let Some(class) = settings.get("workload")
        && class.value.rsplit('.').next() != Some("CoreWorkload")
    {
        return Err(class.error("expected site.ycsb.workloads.CoreWorkload or mixgraph"));
    }
    settings.flag("dataintegrity", true)?;
    settings.flag("readallfields", true)?;
    VOCABULARY.warn_of_unmatched(settings, "", warnings);
    for setting in settings.0.iter().filter(|setting| !VOCABULARY.knows(&setting.key)) {
        let hint = match VOCABULARY.nearest(&setting.key) {
            (nearest, RESEMBLANCE..) => format!("; the nearest known name is `{nearest}`"),
            _ => String::new(),
        };
        warnings.add(excerpt(&setting.key), format_args!("not a core property, so ignored{hint}"));
    }
    Ok(())
}

fn values(settings: &Settings, warnings: &mut Warnings) -> Result<ValueFormat> {
    let fields = settings.whole("fieldcount", 10, 1..=u32::from(u16::MAX))?;
    let max = settings.whole("fieldlength", 100, 1..=MAX_VALUE_SIZE)?;
    let min = settings.whole("minfieldlength", 1, 1..=max)?;
    ensure!(
        u64::from(fields) * u64::from(max) <= MAX_VALUE_SIZE.into(),
        "fieldcount={fields} and fieldlength={max} make a value of over {MAX_VALUE_SIZE} bytes"
    );
    let names = ["constant", "uniform", "zipfian", "histogram"];
    let lengths = match settings.one_of("fieldlengthdistribution", &names)? {
        "constant" => Lengths::Constant(max),
        "zipfian" => Lengths::Zipfian { min, max },
        "uniform" => Lengths::Uniform { min, max },
        _ => {
            warnings.add("fieldlengthdistribution", "lengths are uniform, not from a histogram");
            Lengths::Uniform { min, max }
        }
    };
    Ok(ValueFormat::new(fields, lengths))
}

fn group(settings: &Settings, data: &Data, run: &Schedule) -> Result<Group> {
    let proportion = |key, default| settings.real(key, default, 0.0..=100.0);
    let mix = Mix {
        read: proportion("readproportion", 0.95)?,
        update: proportion("updateproportion", 0.05)?,
        insert: proportion("insertproportion", 0.0)?,
        scan: proportion("scanproportion", 0.0)?,
        modify: proportion("readmodifywriteproportion", 0.0)?,
    };
    ensure!(mix.total() > 0.0, "every operation's proportion is zero");

    // YCSB leaves room for twice the inserts that it expects. More room than records would only
    // make most draws land on keys that do not exist.
    let expected_inserts = (run.operations.unwrap_or(0) as f64 * mix.insert * 2.0) as u64;
    let requests = requests(settings, expected_inserts.min(data.main.records))?;
    let threads = settings.whole("threadcount", 1, 1..=MAX_THREADS)?;
    let mut group = Group::new(threads, mix, requests);

    let target = settings.nonzero("target", MAX_RATE)?;
    group.throttle = target.map(|target| Throttle::steady(target as f64 / f64::from(threads)));
    let max = settings.whole("maxscanlength", 1000, 1..=u32::MAX)?;
    let min = settings.whole("minscanlength", 1, 1..=max)?;
    group.scan_rows = match settings.one_of("scanlengthdistribution", &["uniform", "zipfian"])? {
        "uniform" => Lengths::Uniform { min, max },
        _ => Lengths::Zipfian { min, max },
    };

    // A field can be overwritten in place only if all fields have one length.
    let in_place = data.values.fields > 1 && data.values.min_size == data.values.max_size;
    if !settings.flag("writeallfields", false)? && in_place {
        group.update.extent = Extent::OneCell;
    }
    group.modify = group.update;
    group.modify.read_first = true;
    Ok(group)
}

fn requests(settings: &Settings, expected_inserts: u64) -> Result<Popularity> {
    let names = ["uniform", "zipfian", "latest", "hotspot", "sequential", "exponential"];
    Ok(match settings.one_of("requestdistribution", &names)? {
        "uniform" => Popularity::Uniform,
        "zipfian" => Popularity::Zipfian { expected_inserts },
        "latest" => Popularity::Latest,
        "sequential" => Popularity::Sequential,
        "hotspot" => Popularity::Hotspot {
            records: settings.real("hotspotdatafraction", 0.2, 0.0..=1.0)?,
            requests: settings.real("hotspotopnfraction", 0.8, 0.0..=1.0)?,
        },
        _ => Popularity::Exponential {
            percentile: settings.real("exponential.percentile", 95.0, 1.0..=99.9999)?,
            fraction: settings.real("exponential.frac", 0.857_142_857_1, 1e-9..=1.0)?,
        },
    })
}
