//! What to run: one description, whichever format it was read from.
//!
//! A [`Workload`] is plain data, and `kvbench check` prints it. It holds nothing of how its file
//! was spelled, so two files that mean the same resolve to the same value.
//!
//! - [`source`] finds a workload by path or name and tells the formats apart; [`text`] decodes it.
//! - [`properties`] and [`wtperf`] split text into [`settings`].
//! - [`ycsb`], [`mixgraph`] and [`wtperf`] give those their meaning.
//! - [`builtin`] holds the files that come with kvbench, and [`engine`] the engine's settings.
//! - [`adjust`] scales the result, and [`limits`] refuses what cannot run.

mod adjust;
pub mod builtin;
mod engine;
pub mod limits;
mod mixgraph;
mod properties;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod wtperf;
mod ycsb;

use serde::{Deserialize, Serialize};

use crate::generate::{KeyFormat, Lengths, Popularity, ValueFormat};
pub use engine::{Engine, TierSettings};

/// A complete benchmark.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Workload {
    /// The file's name or the built-in's, for headings.
    #[serde(skip)]
    pub name: String,
    pub format: Format,
    pub seed: u64,
    pub engine: Engine,
    pub data: Data,
    pub load: Load,
    /// The threads of each database.
    pub groups: Vec<Group>,
    pub chores: Chores,
    pub run: Schedule,
    /// One line for each setting that has no equivalent, saying what is done instead.
    pub warnings: Vec<String>,
}

impl Workload {
    /// The operations that workers claim as they go. Unlike groups must, or their shares would set
    /// the mix.
    pub fn shared_operations(&self) -> Option<u64> {
        self.run.operations.filter(|_| self.groups.len() > 1)
    }

    /// The threads that issue operations, over all databases.
    pub fn threads(&self) -> u64 {
        let each: u64 = self.groups.iter().map(|g| u64::from(g.threads)).sum();
        each * u64::from(self.data.databases)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Ycsb,
    Wtperf,
    Mixgraph,
}

/// What each database holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Data {
    pub databases: u32,
    pub keys: KeyFormat,
    pub values: ValueFormat,
    /// The records that the threads work on.
    pub main: Collection,
    /// Records that only the background scan reads.
    pub scanned: Option<Collection>,
    /// Tables that stay empty.
    pub idle_tables: u32,
    /// Whether every write is also appended to one shared table.
    pub log_table: bool,
    /// Whether every write also moves its record's entry in one shared table.
    pub index_table: bool,
}

impl Data {
    /// One database with one collection.
    fn new(keys: KeyFormat, values: ValueFormat, main: Collection) -> Self {
        Self {
            databases: 1,
            keys,
            values,
            main,
            scanned: None,
            idle_tables: 0,
            log_table: false,
            index_table: false,
        }
    }

    /// The records that the load writes, over all databases.
    pub fn records(&self) -> u64 {
        let scanned = self.scanned.as_ref().map_or(0, |scanned| scanned.records);
        (self.main.records + scanned) * u64::from(self.databases)
    }
}

/// Records numbered from zero and spread over tables.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Collection {
    pub name: String,
    pub tables: u32,
    pub records: u64,
    /// If not zero, all operations, inserts too, choose among this many more numbers than were
    /// loaded, so a read may find nothing.
    pub random_range: u64,
    /// Whether each table holds one range of numbers. Otherwise they are dealt out in turn.
    pub by_range: bool,
}

impl Collection {
    fn new(name: impl Into<String>, records: u64) -> Self {
        Self { name: name.into(), tables: 1, records, random_range: 0, by_range: false }
    }
}

/// How the records get there.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Load {
    /// If false, an earlier run must have left the data.
    pub create: bool,
    /// Whether to use the engine's bulk load where the records can be produced in key order.
    pub bulk: bool,
    pub threads: u32,
    pub ops_per_txn: u32,
    /// Each loading thread asks for a checkpoint after this many records.
    pub checkpoint_every: Option<u64>,
    pub compact: bool,
    /// Whether to close and reopen afterwards, so that the run starts with cold caches.
    pub reopen: bool,
    /// Whether to read everything once before the run.
    pub preload: bool,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            create: true,
            bulk: true,
            threads: 1,
            ops_per_txn: 100,
            checkpoint_every: None,
            compact: false,
            reopen: true,
            preload: false,
        }
    }
}

/// Threads that behave alike.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Group {
    pub threads: u32,
    pub mix: Mix,
    pub requests: Popularity,
    pub throttle: Option<Throttle>,
    /// Zero makes every operation its own commit.
    pub ops_per_txn: u32,
    /// The only table that the group touches.
    pub table: Option<u32>,
    /// If set, a read goes on through this many rows in all.
    pub read_rows: Option<Lengths>,
    pub scan_rows: Lengths,
    pub read_before_insert: bool,
    pub update: Rewrite,
    pub modify: Rewrite,
}

impl Group {
    /// Unthrottled threads whose updates are blind puts.
    fn new(threads: u32, mix: Mix, requests: Popularity) -> Self {
        let put = Rewrite { read_first: false, extent: Extent::Whole, length: Resize::Drawn };
        Self {
            threads,
            mix,
            requests,
            throttle: None,
            ops_per_txn: 0,
            table: None,
            read_rows: None,
            scan_rows: Lengths::Constant(1),
            read_before_insert: false,
            update: put,
            modify: put,
        }
    }
}

/// The weight of each operation. Only their ratios matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Mix {
    pub read: f64,
    pub update: f64,
    pub insert: f64,
    pub scan: f64,
    pub modify: f64,
}

impl Mix {
    pub fn total(&self) -> f64 {
        self.read + self.update + self.insert + self.scan + self.modify
    }

    pub fn writes(&self) -> bool {
        self.update + self.insert + self.modify > 0.0
    }
}

/// The rate of one thread.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Throttle {
    pub per_sec: f64,
    pub sine: Option<Sine>,
}

impl Throttle {
    pub fn steady(per_sec: f64) -> Self {
        Self { per_sec, sine: None }
    }
}

/// A swing around a mean rate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sine {
    /// A fraction of the mean, below 1.
    pub amplitude: f64,
    pub period_seconds: f64,
}

/// How an update or a modify changes a record.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Rewrite {
    /// Whether to read the record first, and leave a missing one alone.
    pub read_first: bool,
    pub extent: Extent,
    pub length: Resize,
}

/// How much of a value is written.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Extent {
    Whole,
    OneCell,
    /// About a tenth of the value, in up to 16 places.
    Spread,
}

/// The length of a rewritten value.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Resize {
    /// As for a new record.
    Drawn,
    /// The old length and this many bytes.
    By(i64),
    /// The old length and a random number of bytes below this one.
    ByUpTo(u32),
}

/// Work beside the operations, each on a thread of its own in each database.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Chores {
    pub checkpoint_threads: u32,
    pub checkpoint_seconds: Option<f64>,
    pub backup_seconds: Option<f64>,
    pub table_scan: Option<TableScan>,
    pub truncate: Option<Truncate>,
    /// Creates and drops a table each second, within this many seconds.
    pub table_cycle: Option<Threshold>,
}

/// Reads part of every table at intervals.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct TableScan {
    pub seconds: f64,
    pub percent: u32,
}

/// Removes the oldest records: `percent` of `keep`, whenever there are more than `keep`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Truncate {
    pub keep: u64,
    pub percent: u32,
    pub one_by_one: bool,
}

/// A bound on a measurement. Crossing it is a warning or, if `fatal`, an error that ends the run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Threshold {
    pub value: f64,
    pub fatal: bool,
}

/// How long to run and what to watch. With neither `seconds` nor `operations`, there is only a
/// load.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Schedule {
    pub warmup_seconds: f64,
    pub seconds: Option<f64>,
    /// Over all threads and databases.
    pub operations: Option<u64>,
    /// The shortest step of the timeline.
    pub sample_seconds: f64,
    /// At least one operation in this many is timed.
    pub sample_rate: u32,
    pub max_latency_ms: Option<Threshold>,
    pub min_per_sec: Option<Threshold>,
    pub drop_tables: bool,
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            warmup_seconds: 0.0,
            seconds: None,
            operations: None,
            sample_seconds: 0.25,
            sample_rate: 50,
            max_latency_ms: None,
            min_per_sec: None,
            drop_tables: false,
        }
    }
}

impl Schedule {
    pub fn has_end(&self) -> bool {
        self.seconds.is_some() || self.operations.is_some()
    }
}
