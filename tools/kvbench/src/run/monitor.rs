//! Keeps time for a run: moves it through its phases, and collects the meters into a timeline.
//!
//! Everything that it reports, the engine's statistics too, covers the measured phase only.

use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use super::control::{Control, Phase};
use super::meter::{Kind, Meter, Tally};
use super::outcome::{Activity, ByKind, Outcome, Sample};
use super::shard::Shard;
use super::steady::Steadiness;
use super::{Setup, progress};
use crate::units;
use crate::workload::{Threshold, Workload};

const POLL: Duration = Duration::from_millis(10);
const PROGRESS_INTERVAL: f64 = 0.25;
const PROGRESS_STEPS: u64 = 1000;

/// A step of the timeline is at least this part of the time so far, which bounds its length.
const LEAST_STEP: f64 = 1.0 / 300.0;

pub struct Monitor<'a> {
    workload: &'a Workload,
    control: &'a Control,
    shards: &'a [Shard],
    meters: &'a [Meter],
    start: Instant,
    seconds: f64,
    total: Tally,
    /// What has been collected since the last sample.
    recent: Tally,
    at_start: Activity,
    at_sample: Activity,
    timeline: Vec<Sample>,
    unsteady: bool,
    /// The first crossing of each threshold that is not fatal.
    warnings: [Option<String>; 3],
}

impl<'a> Monitor<'a> {
    pub fn new(
        workload: &'a Workload,
        control: &'a Control,
        shards: &'a [Shard],
        meters: &'a [Meter],
    ) -> Self {
        Self {
            workload,
            control,
            shards,
            meters,
            start: Instant::now(),
            seconds: 0.0,
            total: Tally::default(),
            recent: Tally::default(),
            at_start: Activity::default(),
            at_sample: Activity::default(),
            timeline: Vec::new(),
            unsteady: false,
            warnings: Default::default(),
        }
    }

    /// Starts the threads, and returns when it is time to stop them.
    pub fn watch(&mut self, setup: &Setup, workers_done: impl Fn() -> bool) {
        let schedule = &self.workload.run;
        let cut_short = || setup.interrupted() || self.control.phase() == Phase::Stopped;
        self.warm_up(cut_short);
        self.unsteady = setup.longest_warmup.is_some_and(|most| !self.settle(most, cut_short));

        self.at_start = Activity::of(self.shards);
        self.at_sample = self.at_start;
        self.start = Instant::now();
        if cut_short() {
            return;
        }
        self.control.enter(Phase::Measuring);
        // A workload of chores alone has no workers to wait for.
        let finished =
            || workers_done() && (self.workload.threads() > 0 || schedule.seconds.is_none());
        let bar = progress::bar("run", PROGRESS_STEPS);
        let (limit, mut shown) = (schedule.seconds.unwrap_or(f64::INFINITY), 0.0);
        loop {
            self.seconds = self.start.elapsed().as_secs_f64();
            if finished() {
                let end = self.control.last_finish().unwrap_or(self.start);
                self.seconds = end.saturating_duration_since(self.start).as_secs_f64();
                return;
            }
            if self.seconds >= limit || cut_short() {
                return self.control.enter(Phase::Stopped);
            }
            let step = schedule.sample_seconds.max(self.seconds * LEAST_STEP);
            // The last step takes what is left, so that none is too short to mean anything.
            if self.seconds >= self.sampled() + step && self.seconds + step / 2.0 < limit {
                self.sample();
            }
            if self.seconds >= shown + PROGRESS_INTERVAL {
                shown = self.seconds;
                self.show(&bar, limit);
            }
            std::thread::sleep(POLL.min(Duration::from_secs_f64((limit - self.seconds).min(1.0))));
        }
    }

    fn warm_up(&self, cut_short: impl Fn() -> bool) {
        let length = Duration::from_secs_f64(self.workload.run.warmup_seconds);
        if length.is_zero() {
            return;
        }
        let bar = progress::bar("warm-up", length.as_millis() as u64);
        let start = Instant::now();
        self.control.enter(Phase::Warmup);
        while start.elapsed() < length && !cut_short() {
            bar.set_position(start.elapsed().as_millis() as u64);
            std::thread::sleep(POLL);
        }
    }

    /// Goes on warming up, in slices as long as the warm-up. Returns whether the run became steady.
    fn settle(&self, most_seconds: f64, cut_short: impl Fn() -> bool) -> bool {
        let (mut steadiness, start) = (Steadiness::default(), Instant::now());
        while !steadiness.is_reached(self.shards) {
            if cut_short() || start.elapsed().as_secs_f64() > most_seconds {
                return false;
            }
            self.warm_up(&cut_short);
        }
        true
    }

    fn show(&mut self, bar: &ProgressBar, limit: f64) {
        self.collect();
        let done = (self.total.counts.operations() + self.recent.counts.operations()) as f64;
        let by_count = self.workload.run.operations.map_or(0.0, |all| done / all as f64);
        bar.set_message(format!("{} ops/s", units::count((done / self.seconds) as u64)));
        bar.set_position((by_count.max(self.seconds / limit) * PROGRESS_STEPS as f64) as u64);
    }

    /// Skips a meter that is in use: its thread may be preempted, and the clock must not wait.
    fn collect(&mut self) {
        for mut tally in self.meters.iter().filter_map(|meter| meter.0.try_lock()) {
            self.recent.absorb(&mut tally);
        }
    }

    /// When the last sample was taken.
    fn sampled(&self) -> f64 {
        self.timeline.last().map_or(0.0, |sample| sample.seconds)
    }

    fn sample(&mut self) {
        self.collect();
        let (now, step) = (Activity::of(self.shards), self.seconds - self.sampled());
        let activity = now.since(&std::mem::replace(&mut self.at_sample, now));
        self.timeline.push(Sample {
            seconds: self.seconds,
            ops: ByKind::new(&self.recent, Kind::OPERATIONS, step),
            cache_hit_ratio: activity.cache.hit_ratio,
            tier_hit_ratio: activity.tier.hit_ratio,
        });
        self.check_thresholds(step);
        self.total.absorb(&mut self.recent);
    }

    fn check_thresholds(&mut self, step: f64) {
        let Workload { run, chores, .. } = self.workload;
        let longest = |kind| self.recent.latencies(kind).max() as f64 / 1e9;
        let millis = Kind::OPERATIONS.map(longest).into_iter().fold(0.0, f64::max) * 1e3;
        let cycle = longest(Kind::TableCycle);
        let per_sec = self.recent.counts.operations() as f64 / step;
        let whole_step = step >= run.sample_seconds / 2.0;
        let crossed: [(Option<Threshold>, _); 3] = [
            (
                run.max_latency_ms.filter(|limit| millis > limit.value),
                format!("max_latency: an operation took {millis:.0} ms"),
            ),
            (
                run.min_per_sec.filter(|limit| whole_step && per_sec < limit.value),
                format!("min_throughput: it fell to {per_sec:.0} operations a second"),
            ),
            (
                chores.table_cycle.filter(|limit| cycle > limit.value),
                format!("max_idle_table_cycle: creating and dropping a table took {cycle:.1} s"),
            ),
        ];
        for ((threshold, what), warning) in crossed.into_iter().zip(&mut self.warnings) {
            let Some(Threshold { value, fatal }) = threshold else {
                continue;
            };
            let message = format!("{what}, and the limit is {value}");
            if fatal {
                self.control.fail(message);
            } else {
                warning.get_or_insert(message);
            }
        }
    }

    /// Call this once every thread has ended.
    pub fn conclude(mut self, outcome: &mut Outcome) {
        if self.seconds > self.sampled() {
            self.sample();
        }
        self.collect();
        self.total.absorb(&mut self.recent);
        let errors = self.control.errors();
        outcome.unsteady = self.unsteady;
        outcome.seconds = self.seconds;
        outcome.ops = ByKind::new(&self.total, Kind::OPERATIONS, self.seconds);
        outcome.chores = ByKind::new(&self.total, Kind::CHORES, self.seconds);
        outcome.conflicts = self.total.counts.conflicts;
        outcome.not_found = self.total.counts.not_found;
        outcome.errors = errors.count;
        outcome.error_messages = errors.messages;
        outcome.activity = self.at_sample.since(&self.at_start);
        outcome.timeline = self.timeline;
        outcome.warnings.extend(self.warnings.into_iter().flatten());
    }
}
