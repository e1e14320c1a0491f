//! Counts and latencies. Each thread has its own [`Meter`], which only the monitor also touches.

use std::time::Duration;

use hdrhistogram::Histogram;
use parking_lot::Mutex;

/// What is counted: the operations, then the chores.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Read,
    Update,
    Insert,
    Scan,
    Modify,
    Checkpoint,
    Backup,
    TableScan,
    Truncate,
    TableCycle,
}

const KINDS: usize = Kind::TableCycle as usize + 1;

impl Kind {
    pub const OPERATIONS: [Self; 5] =
        [Self::Read, Self::Update, Self::Insert, Self::Scan, Self::Modify];
    pub const CHORES: [Self; 5] =
        [Self::Checkpoint, Self::Backup, Self::TableScan, Self::Truncate, Self::TableCycle];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Update => "update",
            Self::Insert => "insert",
            Self::Scan => "scan",
            Self::Modify => "modify",
            Self::Checkpoint => "checkpoint",
            Self::Backup => "backup",
            Self::TableScan => "table_scan",
            Self::Truncate => "truncate",
            Self::TableCycle => "table_cycle",
        }
    }
}

/// Plain counters, which a worker keeps to itself between two timed operations.
#[derive(Default)]
pub struct Counts {
    issued: [u64; KINDS],
    pub conflicts: u64,
    pub not_found: u64,
}

impl Counts {
    pub fn count(&mut self, kind: Kind) {
        self.issued[kind as usize] += 1;
    }

    pub fn of(&self, kind: Kind) -> u64 {
        self.issued[kind as usize]
    }

    pub fn operations(&self) -> u64 {
        Kind::OPERATIONS.into_iter().map(|kind| self.of(kind)).sum()
    }

    /// Moves `other` into `self`.
    pub fn absorb(&mut self, other: &mut Self) {
        let other = std::mem::take(other);
        self.issued.iter_mut().zip(other.issued).for_each(|(mine, theirs)| *mine += theirs);
        self.conflicts += other.conflicts;
        self.not_found += other.not_found;
    }
}

/// Counts, and latencies in nanoseconds to within 1%.
pub struct Tally {
    pub counts: Counts,
    latencies: [Histogram<u64>; KINDS],
}

impl Default for Tally {
    fn default() -> Self {
        let histogram = |_| Histogram::new(2).expect("two digits are supported");
        Self { counts: Counts::default(), latencies: std::array::from_fn(histogram) }
    }
}

impl Tally {
    /// Records a latency that stands for `weight` operations.
    pub fn time(&mut self, kind: Kind, latency: Duration, weight: u32) {
        let nanos = latency.as_nanos() as u64;
        self.latencies[kind as usize].record_n(nanos, weight.into()).expect("the histogram grows");
    }

    pub fn latencies(&self, kind: Kind) -> &Histogram<u64> {
        &self.latencies[kind as usize]
    }

    /// Moves `other` into `self`.
    pub fn absorb(&mut self, other: &mut Self) {
        self.counts.absorb(&mut other.counts);
        for (mine, theirs) in self.latencies.iter_mut().zip(&mut other.latencies) {
            if !theirs.is_empty() {
                mine.add(&*theirs).expect("the histogram grows");
                theirs.reset();
            }
        }
    }
}

/// Aligned, so that two threads' meters never share a cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct Meter(pub Mutex<Tally>);
