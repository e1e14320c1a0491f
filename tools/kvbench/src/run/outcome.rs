//! The results of a run. Serialised, this is the object that `--json` prints, whose keys are
//! public.

use std::time::Duration;

use serde::{Serialize, Serializer};

use super::meter::{Kind, Tally};
use super::shard::Shard;
use crate::workload::{Engine, Workload};

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub workload: String,
    pub seed: u64,
    pub records: u64,
    pub threads: u64,
    pub engine: Engine,
    pub load: Loaded,
    /// The length of the measured phase.
    pub seconds: f64,
    pub ops: ByKind,
    pub chores: ByKind,
    /// Wrong values, missing records, failed calls and fatal thresholds.
    pub errors: u64,
    pub error_messages: Vec<String>,
    /// Transactions that did not commit. Their operations are counted all the same.
    pub conflicts: u64,
    /// Requests for a record that need not exist.
    pub not_found: u64,
    #[serde(flatten)]
    pub activity: Activity,
    /// The size of the data files at the end.
    pub file_bytes: u64,
    pub drop_seconds: Option<f64>,
    pub interrupted: bool,
    /// Whether it was to warm up until it was steady, and ran out of time.
    #[serde(skip)]
    pub unsteady: bool,
    pub warnings: Vec<String>,
    pub timeline: Vec<Sample>,
}

impl Outcome {
    pub(super) fn new(workload: &Workload) -> Self {
        let nothing = Tally::default();
        Self {
            workload: workload.name.clone(),
            seed: workload.seed,
            records: workload.data.records(),
            threads: workload.threads(),
            engine: workload.engine.clone(),
            load: Loaded::default(),
            seconds: 0.0,
            ops: ByKind::new(&nothing, Kind::OPERATIONS, 0.0),
            chores: ByKind::new(&nothing, Kind::CHORES, 0.0),
            errors: 0,
            error_messages: Vec::new(),
            conflicts: 0,
            not_found: 0,
            activity: Activity::default(),
            file_bytes: 0,
            drop_seconds: None,
            interrupted: false,
            unsteady: false,
            warnings: workload.warnings.clone(),
            timeline: Vec::new(),
        }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Loaded {
    pub records: u64,
    pub seconds: f64,
    pub per_sec: f64,
    /// Whether an earlier run had left the data.
    pub reused: bool,
}

impl Loaded {
    pub(super) fn add(&mut self, records_so_far: u64, time: Duration) {
        self.records = records_so_far;
        self.seconds += time.as_secs_f64();
        self.per_sec = rate(self.records, self.seconds);
    }
}

/// A figure for each kind of operation or chore, in a fixed order. In JSON it is an object.
#[derive(Debug)]
pub struct ByKind(pub [(&'static str, Latency); 5]);

impl ByKind {
    pub(super) fn new(tally: &Tally, kinds: [Kind; 5], seconds: f64) -> Self {
        Self(kinds.map(|kind| {
            let count = tally.counts.of(kind);
            let micros = |quantile| tally.latencies(kind).value_at_quantile(quantile) as f64 / 1e3;
            let latency = Latency {
                count,
                per_sec: rate(count, seconds),
                p50_us: micros(0.5),
                p95_us: micros(0.95),
                p99_us: micros(0.99),
                p999_us: micros(0.999),
                max_us: micros(1.0),
            };
            (kind.name(), latency)
        }))
    }

    /// The kinds that happened at all.
    pub fn issued(&self) -> impl Iterator<Item = &(&'static str, Latency)> {
        self.0.iter().filter(|(_, latency)| latency.count > 0)
    }

    pub fn get(&self, name: &str) -> Option<&Latency> {
        self.0.iter().find(|(kind, _)| *kind == name).map(|(_, latency)| latency)
    }

    pub fn per_sec(&self) -> f64 {
        self.0.iter().map(|(_, latency)| latency.per_sec).sum()
    }
}

impl Serialize for ByKind {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(name, latency)| (name, latency)))
    }
}

/// How often one kind of operation was issued, and how long it took.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub count: u64,
    pub per_sec: f64,
    pub p50_us: f64,
    pub p95_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
}

/// One step of the timeline.
#[derive(Debug, Serialize)]
pub struct Sample {
    /// When the step ended.
    pub seconds: f64,
    pub ops: ByKind,
    pub cache_hit_ratio: Option<f64>,
    pub tier_hit_ratio: Option<f64>,
}

/// What the engine did, over all databases. A ratio is `None` if nothing was looked up.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Activity {
    pub cache: CacheActivity,
    pub tier: TierActivity,
    pub io: IoActivity,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct CacheActivity {
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct TierActivity {
    pub lookups: u64,
    pub hits: u64,
    pub hit_ratio: Option<f64>,
    pub inserts: u64,
    pub removals: u64,
    pub bytes_written: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct IoActivity {
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub log_bytes_written: u64,
}

impl Activity {
    /// The counters as they stand.
    pub(super) fn of(shards: &[Shard]) -> Self {
        let mut all = Self::default();
        for stats in shards.iter().map(|shard| shard.db.stats()) {
            all.cache.hits += stats.cache.hits;
            all.cache.misses += stats.cache.misses;
            all.io.bytes_read += stats.io.bytes_read;
            all.io.bytes_written += stats.io.bytes_written;
            all.io.log_bytes_written += stats.log.bytes_written;
            // The databases share one tier, and each reports the whole of it.
            all.tier = TierActivity {
                lookups: stats.tier.lookups,
                hits: stats.tier.hits,
                hit_ratio: None,
                inserts: stats.tier.inserts,
                removals: stats.tier.removals,
                bytes_written: stats.tier.bytes_written,
            };
        }
        all
    }

    pub(super) fn since(&self, earlier: &Self) -> Self {
        let change = |counter: fn(&Self) -> u64| counter(self).saturating_sub(counter(earlier));
        let ratio = |hits: u64, all: u64| (all > 0).then(|| (hits as f64 / all as f64).min(1.0));
        let (hits, misses) = (change(|a| a.cache.hits), change(|a| a.cache.misses));
        let (tier_hits, lookups) = (change(|a| a.tier.hits), change(|a| a.tier.lookups));
        Self {
            cache: CacheActivity { hits, misses, hit_ratio: ratio(hits, hits + misses) },
            tier: TierActivity {
                lookups,
                hits: tier_hits,
                hit_ratio: ratio(tier_hits, lookups),
                inserts: change(|a| a.tier.inserts),
                removals: change(|a| a.tier.removals),
                bytes_written: change(|a| a.tier.bytes_written),
            },
            io: IoActivity {
                bytes_read: change(|a| a.io.bytes_read),
                bytes_written: change(|a| a.io.bytes_written),
                log_bytes_written: change(|a| a.io.log_bytes_written),
            },
        }
    }
}

fn rate(count: u64, seconds: f64) -> f64 {
    if seconds > 0.0 { count as f64 / seconds } else { 0.0 }
}
