//! Refuses a workload that cannot run, before anything is created.
//!
//! The parsers hold each setting to its own range. What is checked here depends on several
//! settings, or can be changed by `--scale` and the other flags.

use anyhow::{Result, ensure};

use super::Workload;
use crate::generate::KeyFormat;
use crate::units::{self, GIB, MIB, TIB};

pub const MAX_FILE_SIZE: u64 = MIB;
pub const MAX_NESTING: usize = 8;
pub const MAX_THREADS: u32 = 4096;
pub const MAX_DATABASES: u32 = 99;
pub const MAX_TABLES: u32 = 99_999;
pub const MAX_RECORDS: u64 = 1_000_000_000_000;
pub const MAX_RATE: u64 = 1_000_000_000;
pub const MAX_SECONDS: f64 = 366.0 * 24.0 * 3600.0;
pub const MAX_KEY_SIZE: u32 = tierstone::MAX_KEY_LEN as u32;
pub const MAX_VALUE_SIZE: u32 = tierstone::MAX_VALUE_LEN as u32;
pub const MIN_CACHE_SIZE: u64 = MIB;
/// Of a tier too, which can be no larger.
pub const MAX_CACHE_SIZE: u64 = 16 * TIB;

/// What the threads' value buffers may take together.
const MAX_BUFFERS: u64 = 16 * GIB;

impl Workload {
    pub fn validate(&self) -> Result<()> {
        self.validate_sizes()?;
        self.validate_keys()?;
        let writes = self.groups.iter().any(|group| group.mix.writes())
            || self.chores.truncate.is_some()
            || self.chores.table_cycle.is_some()
            || self.chores.checkpoint_threads > 0
            || self.run.drop_tables;
        ensure!(!(self.engine.read_only && writes), "readonly=true, but the workload writes");
        ensure!(
            !self.engine.read_only || self.load.reopen,
            "readonly=true needs reopen_connection=true"
        );
        ensure!(
            self.chores.truncate.is_none() || self.data.main.random_range == 0,
            "truncation removes the oldest records, so it cannot be used with random_range"
        );
        Ok(())
    }

    fn validate_sizes(&self) -> Result<()> {
        let databases = u64::from(self.data.databases);
        let threads = self.threads() + databases * u64::from(self.chores.checkpoint_threads);
        ensure!(
            threads <= MAX_THREADS.into(),
            "{threads} threads over all databases: the limit is {MAX_THREADS}"
        );
        let scanned = self.data.scanned.as_ref().map_or(0, |scanned| scanned.tables);
        let tables = databases * u64::from(self.data.main.tables + self.data.idle_tables + scanned);
        ensure!(
            tables <= 2 * u64::from(MAX_TABLES),
            "{tables} tables over all databases: the limit is {}",
            2 * MAX_TABLES
        );
        let records = self.data.records();
        ensure!(records <= MAX_RECORDS, "{records} records: the limit is {MAX_RECORDS}");
        let value_size = u64::from(self.data.values.max_size);
        ensure!(
            threads.max(self.load.threads.into()) * value_size <= MAX_BUFFERS,
            "so many threads with values of {} would need over {} of buffers",
            units::size(value_size),
            units::size(MAX_BUFFERS)
        );
        let tier_size = self.engine.tier.as_ref().map(|tier| ("tier", tier.size));
        for (what, size) in [("cache", self.engine.cache_size)].into_iter().chain(tier_size) {
            ensure!(
                (MIN_CACHE_SIZE..=MAX_CACHE_SIZE).contains(&size),
                "a {what} size of {}: it must be between {} and {}",
                units::size(size),
                units::size(MIN_CACHE_SIZE),
                units::size(MAX_CACHE_SIZE)
            );
        }
        let longest = self.run.seconds.unwrap_or(0.0).max(self.run.warmup_seconds);
        ensure!(longest <= MAX_SECONDS, "a run of {longest} seconds: the limit is a year");
        Ok(())
    }

    fn validate_keys(&self) -> Result<()> {
        let KeyFormat::Decimal { size } = self.data.keys else {
            return Ok(());
        };
        let scanned = self.data.scanned.as_ref().map_or(0, |scanned| scanned.records);
        let numbers = scanned.max(self.data.main.records + self.data.main.random_range);
        let digits = numbers.saturating_sub(1).to_string().len();
        ensure!(
            digits <= size as usize,
            "a key size of {size} is too small to number {numbers} records: it takes {digits}"
        );
        Ok(())
    }
}
