//! The meaning of a properties file with `workload=mixgraph`: the power-law model of production
//! traffic. Its keys take the names of `db_bench`'s flags, and their defaults are the published fit
//! for ZippyDB.

use anyhow::{Result, ensure};

use super::limits::{
    MAX_CACHE_SIZE, MAX_DATABASES, MAX_KEY_SIZE, MAX_RATE, MAX_RECORDS, MAX_THREADS,
    MAX_VALUE_SIZE, MIN_CACHE_SIZE,
};
use super::settings::{Settings, Vocabulary, Warnings};
use super::{
    Chores, Collection, Data, Engine, Format, Group, Load, Mix, Schedule, Sine, Throttle,
    TierSettings, Workload,
};
use crate::generate::{KeyFormat, Lengths, Popularity, PowerLaw, ValueFormat};
use crate::units::MIB;

pub const VOCABULARY: Vocabulary = Vocabulary::of(
    "workload shards num key_size threads duration operations cache_size tier_size
    mix_get_ratio mix_put_ratio mix_seek_ratio key_dist_a key_dist_b keyrange_num
    keyrange_dist_a keyrange_dist_b keyrange_dist_c keyrange_dist_d
    value_k value_sigma mix_max_value_size iter_k iter_sigma mix_max_scan_len
    sine_a sine_b sine_d",
);

pub fn resolve(settings: &Settings) -> Result<Workload> {
    VOCABULARY.review(settings, "", &mut Warnings::default())?;
    let keys = KeyFormat::Decimal { size: settings.whole("key_size", 48, 1..=MAX_KEY_SIZE)? };
    let sizes = Lengths::Pareto {
        k: settings.real("value_k", 0.2615, 1e-3..=10.0)?,
        sigma: settings.real("value_sigma", 25.45, 1e-3..=1e9)?,
        max: settings.whole("mix_max_value_size", 1024, 1..=MAX_VALUE_SIZE)?,
    };
    let main = Collection::new("mixgraph", settings.whole("num", 1_000_000, 1..=MAX_RECORDS)?);
    let data = Data {
        databases: settings.whole("shards", 1, 1..=MAX_DATABASES)?,
        ..Data::new(keys, ValueFormat::new(1, sizes), main)
    };
    Ok(Workload {
        name: String::new(),
        format: Format::Mixgraph,
        seed: 0,
        engine: Engine {
            cache_size: settings.whole("cache_size", 256 * MIB, MIN_CACHE_SIZE..=MAX_CACHE_SIZE)?,
            tier: settings.nonzero("tier_size", MAX_CACHE_SIZE)?.map(TierSettings::in_memory),
            ..Engine::default()
        },
        groups: vec![group(settings, data.databases)?],
        data,
        load: Load::default(),
        chores: Chores::default(),
        run: Schedule {
            seconds: settings.seconds("duration")?,
            operations: settings.nonzero("operations", u64::MAX)?,
            ..Schedule::default()
        },
        warnings: Vec::new(),
    })
}

fn group(settings: &Settings, shards: u32) -> Result<Group> {
    let mix = Mix {
        read: settings.real("mix_get_ratio", 0.83, 0.0..=1.0)?,
        update: settings.real("mix_put_ratio", 0.14, 0.0..=1.0)?,
        scan: settings.real("mix_seek_ratio", 0.03, 0.0..=1.0)?,
        ..Mix::default()
    };
    ensure!(mix.total() > 0.0, "every operation's ratio is zero");
    let fit = PowerLaw::ZIPPYDB;
    let requests = Popularity::PowerLaw(PowerLaw {
        key_a: settings.real("key_dist_a", fit.key_a, 1e-9..=1.0)?,
        key_b: settings.real("key_dist_b", fit.key_b, 1e-2..=1.0)?,
        ranges: settings.whole("keyrange_num", fit.ranges, 1..=1000)?,
        range_a: settings.real("keyrange_dist_a", fit.range_a, 1e-9..=1e9)?,
        range_b: settings.real("keyrange_dist_b", fit.range_b, -100.0..=0.0)?,
        range_c: settings.real("keyrange_dist_c", fit.range_c, 0.0..=1e9)?,
        range_d: settings.real("keyrange_dist_d", fit.range_d, -100.0..=0.0)?,
    });
    let threads = settings.whole("threads", 1, 1..=MAX_THREADS)?;
    Ok(Group {
        throttle: throttle(settings, threads * shards)?,
        scan_rows: Lengths::Pareto {
            k: settings.real("iter_k", 2.517, 1e-3..=10.0)?,
            sigma: settings.real("iter_sigma", 14.236, 1e-3..=1e9)?,
            max: settings.whole("mix_max_scan_len", 10_000, 1..=u32::MAX)?,
        },
        ..Group::new(threads, mix, requests)
    })
}

/// All threads together issue `sine_a · sin(sine_b · t) + sine_d` operations a second.
fn throttle(settings: &Settings, threads: u32) -> Result<Option<Throttle>> {
    let swing = settings.whole("sine_a", 0, 0..=MAX_RATE)?;
    let radians_per_second = settings.real("sine_b", 0.000_073, 1e-9..=1e3)?;
    let mean = settings.nonzero("sine_d", MAX_RATE)?;
    ensure!(
        swing == 0 || mean > Some(swing),
        "sine_d must be greater than sine_a, or the rate falls to zero"
    );
    Ok(mean.map(|mean| Throttle {
        per_sec: mean as f64 / f64::from(threads),
        sine: (swing > 0).then(|| Sine {
            amplitude: swing as f64 / mean as f64,
            period_seconds: std::f64::consts::TAU / radians_per_second,
        }),
    }))
}
