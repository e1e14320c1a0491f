//! The background threads of a workload: checkpoints, backups, scans, truncation and table churn.
//!
//! A chore rests for its interval, then works, as in wtperf. It counts if it began in the measured
//! phase.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::client::check;
use super::control::{Control, Phase};
use super::meter::{Kind, Meter};
use super::shard::Shard;
use crate::generate::{Key, Values};
use crate::workload::{TableScan, Truncate, Workload};

const TRUNCATE_POLL_SECONDS: f64 = 0.005;
const TABLE_CYCLE_SECONDS: f64 = 1.0;

#[derive(Clone, Copy)]
enum Job {
    Checkpoint,
    Backup,
    TableScan(TableScan),
    Truncate(Truncate),
    TableCycle,
}

pub struct Chore<'a> {
    shard: &'a Shard,
    job: Job,
    rest: Duration,
}

impl<'a> Chore<'a> {
    pub fn all(workload: &Workload, shards: &'a [Shard]) -> Vec<Self> {
        let chores = &workload.chores;
        let checkpoint = chores.checkpoint_seconds.map(|seconds| (Job::Checkpoint, seconds));
        let mut jobs = vec![checkpoint; chores.checkpoint_threads as usize];
        jobs.extend([
            chores.backup_seconds.map(|seconds| (Job::Backup, seconds)),
            chores.table_scan.map(|scan| (Job::TableScan(scan), scan.seconds)),
            chores.truncate.map(|truncate| (Job::Truncate(truncate), TRUNCATE_POLL_SECONDS)),
            chores.table_cycle.map(|_| (Job::TableCycle, TABLE_CYCLE_SECONDS)),
        ]);
        let in_shard = |shard| {
            let jobs = jobs.iter().flatten();
            jobs.map(move |&(job, seconds)| Self {
                shard,
                job,
                rest: Duration::from_secs_f64(seconds),
            })
        };
        shards.iter().flat_map(in_shard).collect()
    }

    pub fn run(self, control: &Control, meter: &Meter) {
        let kind = match self.job {
            Job::Checkpoint => Kind::Checkpoint,
            Job::Backup => Kind::Backup,
            Job::TableScan(_) => Kind::TableScan,
            Job::Truncate(_) => Kind::Truncate,
            Job::TableCycle => Kind::TableCycle,
        };
        control.wait_for_start();
        let mut round = 0;
        while control.sleep_until(Instant::now() + self.rest) {
            if matches!(self.job, Job::Truncate(truncate) if self.excess(truncate) == 0) {
                continue;
            }
            let (start, phase) = (Instant::now(), control.phase());
            if let Err(error) = self.work(control, round).context(kind.name()) {
                return control.fail(error);
            }
            round += 1;
            if phase == Phase::Measuring {
                let mut tally = meter.0.lock();
                tally.counts.count(kind);
                tally.time(kind, start.elapsed(), 1);
            }
        }
    }

    fn work(&self, control: &Control, round: u64) -> Result<()> {
        let db = &self.shard.db;
        match self.job {
            Job::Checkpoint => db.checkpoint()?,
            Job::Backup => {
                let scratch =
                    tempfile::Builder::new().prefix("backup-").tempdir_in(&self.shard.dir)?;
                db.backup(scratch.path().join("copy"))?;
            }
            Job::TableScan(scan) => self.scan_tables(scan, control, round)?,
            Job::Truncate(truncate) => self.truncate(truncate)?,
            Job::TableCycle => {
                let name = format!("{}_cycle", self.shard.data.main.name);
                db.table(&name)?;
                db.drop_table(&name)?;
            }
        }
        Ok(())
    }

    /// Reads `scan.percent` of each table. Each round starts where the last one ended.
    fn scan_tables(&self, scan: TableScan, control: &Control, round: u64) -> Result<()> {
        let Shard { data, main, scanned, .. } = self.shard;
        let tables = scanned.as_ref().unwrap_or(main);
        let records = data.scanned.as_ref().unwrap_or(&data.main).records;
        let percent = u64::from(scan.percent);
        let limit = (records * percent).div_ceil(100 * tables.all.len() as u64);
        let values = Values::new(data.values);
        let mut keys = Key::new(data.keys);
        let start = keys.of(records * (round * percent % 100) / 100);
        for table in &tables.all {
            let mut left = limit;
            for mut rows in [table.scan(start..), table.scan(..start)] {
                while left > 0
                    && control.phase() != Phase::Stopped
                    && let Some((key, value)) = rows.next_ref().transpose()?
                {
                    check(&values, control, key, value);
                    left -= 1;
                }
            }
        }
        Ok(())
    }

    fn excess(&self, truncate: Truncate) -> u64 {
        let records = &self.shard.records;
        (records.frontier() - records.floor()).saturating_sub(truncate.keep)
    }

    fn truncate(&self, truncate: Truncate) -> Result<()> {
        let Shard { data, main, records, .. } = self.shard;
        let step = (truncate.keep * u64::from(truncate.percent) / 100).max(1);
        let doomed =
            records.floor()..records.floor() + self.excess(truncate).next_multiple_of(step);
        let mut keys = Key::new(data.keys);
        ensure!(
            keys.of(records.frontier()).len() == keys.of(0).len(),
            "the records have outgrown key_sz, so their keys no longer sort by age: raise it"
        );
        records.raise_floor(doomed.end);
        self.shard.save_manifest()?;
        if truncate.one_by_one {
            for record in doomed {
                main.of(record).delete(keys.of(record))?;
            }
        } else {
            for table in &main.all {
                table.delete_range(..keys.of(doomed.end))?;
            }
        }
        Ok(())
    }
}
