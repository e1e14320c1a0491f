//! Changes a workload's size and keeps its proportions.

use anyhow::{Result, ensure};

use super::Workload;
use super::limits::MIN_CACHE_SIZE;
use crate::generate::Popularity;
use crate::units::MIB;

/// Scaling stops here, because a shorter run measures its threads starting.
const SHORTEST_RUN: f64 = 1.0;
const SHORTEST_INTERVAL: f64 = 0.05;
const SMALLEST_TIER: u64 = 16 * MIB;

impl Workload {
    /// Multiplies records, operations, caches and times by `factor`. Threads, tables, rates and the
    /// size of a record stay. Nothing shrinks to nothing.
    pub fn scale(&mut self, factor: f64) {
        self.scale_amounts(factor);
        // All times share one factor, so that a run still sees as many checkpoints.
        let least = self.run.seconds.map_or(0.0, |seconds| (SHORTEST_RUN / seconds).min(1.0));
        self.scale_times(factor.max(least));
    }

    fn scale_amounts(&mut self, factor: f64) {
        let scale = |amount: &mut u64, floor: u64| {
            *amount = ((*amount as f64 * factor).round() as u64).max(floor.min(*amount));
        };
        let counts = [
            Some(&mut self.data.main.records),
            Some(&mut self.data.main.random_range),
            self.data.scanned.as_mut().map(|scanned| &mut scanned.records),
            self.load.checkpoint_every.as_mut(),
            self.chores.truncate.as_mut().map(|truncate| &mut truncate.keep),
            self.run.operations.as_mut(),
        ];
        counts.into_iter().flatten().for_each(|count| scale(count, 1));
        for group in &mut self.groups {
            if let Popularity::Zipfian { expected_inserts } = &mut group.requests {
                scale(expected_inserts, 0);
            }
        }
        scale(&mut self.engine.cache_size, MIN_CACHE_SIZE);
        if let Some(size) = &mut self.engine.checkpoint_log_size {
            scale(size, MIB);
        }
        if let Some(tier) = &mut self.engine.tier {
            scale(&mut tier.size, SMALLEST_TIER);
            tier.os_cache_size.iter_mut().for_each(|size| scale(size, 1));
        }
    }

    fn scale_times(&mut self, factor: f64) {
        let periods = self.groups.iter_mut().map(|group| {
            let sine = group.throttle.as_mut()?.sine.as_mut()?;
            Some(&mut sine.period_seconds)
        });
        let times = [
            self.run.seconds.as_mut(),
            Some(&mut self.run.warmup_seconds),
            Some(&mut self.run.sample_seconds),
            self.engine.checkpoint_seconds.as_mut(),
            self.engine.tier.as_mut().and_then(|tier| tier.idle_seconds.as_mut()),
            self.chores.checkpoint_seconds.as_mut(),
            self.chores.backup_seconds.as_mut(),
            self.chores.table_scan.as_mut().map(|scan| &mut scan.seconds),
        ];
        for seconds in times.into_iter().chain(periods).flatten() {
            let scaled = (*seconds * factor * 1e3).round() / 1e3;
            *seconds = scaled.max(SHORTEST_INTERVAL.min(*seconds));
        }
    }

    /// Gives each database `threads` threads, shared between the groups in their old proportion.
    pub fn set_threads(&mut self, threads: u32) -> Result<()> {
        let groups = self.groups.len();
        ensure!(
            threads as usize >= groups,
            "--threads {threads} is too few for the workload's {groups} groups of threads"
        );
        let before: Vec<f64> = self.groups.iter().map(|group| group.threads.into()).collect();
        let mut after = vec![1u32; groups];
        for _ in groups..threads as usize {
            let share = |&group: &usize| f64::from(after[group]) / before[group];
            if let Some(neediest) = (0..groups).min_by(|a, b| share(a).total_cmp(&share(b))) {
                after[neediest] += 1;
            }
        }
        for (group, threads) in self.groups.iter_mut().zip(after) {
            // wtperf states the rate of one thread, the other formats that of all together.
            if let Some(throttle) = &mut group.throttle
                && self.format != super::Format::Wtperf
            {
                throttle.per_sec *= f64::from(group.threads) / f64::from(threads);
            }
            group.threads = threads;
        }
        Ok(())
    }
}
