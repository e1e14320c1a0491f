//! A worker thread's loop: wait until the operation is due, choose it, issue it, count it.
//!
//! Every operation is counted. Reading the clock costs a good part of a cached read, so fast
//! operations are timed only now and then, and each timing is weighted by those it stands for.

use std::time::{Duration, Instant};

use anyhow::Result;
use rand::RngExt;

use super::client::Client;
use super::control::{Control, Phase};
use super::meter::{Kind, Meter};
use super::pace::Pace;
use super::shard::Shard;
use crate::generate::{Chooser, stream};
use crate::workload::{Group, Mix, Workload};

/// The time that a worker aims to leave between two timed operations.
const TIMING_GAP: Duration = Duration::from_micros(20);

/// A thread times all of its first operations, so that a short run has its rare kinds timed too.
const ALWAYS_TIMED: u64 = 10_000;

/// How many of a shared number of operations an unthrottled worker takes at once.
const CLAIM: u64 = 256;

/// A worker's place in the run.
#[derive(Clone, Copy)]
pub struct Seat<'a> {
    shard: &'a Shard,
    group: &'a Group,
    in_group: u32,
    in_run: u64,
}

impl<'a> Seat<'a> {
    pub fn all(workload: &'a Workload, shards: &'a [Shard]) -> Vec<Self> {
        let mut seats = Vec::new();
        for shard in shards {
            for group in &workload.groups {
                for in_group in 0..group.threads {
                    seats.push(Self { shard, group, in_group, in_run: seats.len() as u64 });
                }
            }
        }
        seats
    }

    /// The operations that are this worker's from the start. Even shares make a run repeatable.
    fn share(&self, workload: &Workload) -> u64 {
        let threads = workload.threads();
        match workload.run.operations {
            None => u64::MAX,
            Some(_) if workload.shared_operations().is_some() => 0,
            Some(all) => all / threads + u64::from(self.in_run < all % threads),
        }
    }
}

pub struct Worker<'a> {
    seat: Seat<'a>,
    control: &'a Control,
    meter: &'a Meter,
    client: Client<'a>,
    kinds: Kinds,
    allowance: u64,
    sampler: Sampler,
}

impl<'a> Worker<'a> {
    pub fn new(
        workload: &'a Workload,
        seat: Seat<'a>,
        control: &'a Control,
        meter: &'a Meter,
    ) -> Self {
        let Seat { shard, group, .. } = seat;
        let loaded = shard.data.main.records;
        let chooser = Chooser::new(group.requests, loaded, seat.in_group, group.threads);
        let random = stream(workload.seed, &[seat.in_run]);
        let times_all = group.throttle.is_some() || workload.run.max_latency_ms.is_some();
        Self {
            seat,
            control,
            meter,
            client: Client::new(&workload.data, shard, group, control, chooser, random),
            kinds: Kinds::new(group.mix),
            allowance: seat.share(workload),
            sampler: Sampler::new(if times_all { 1 } else { workload.run.sample_rate }),
        }
    }

    pub fn run(mut self) {
        self.control.wait_for_start();
        if let Err(error) = self.work().and_then(|()| self.client.commit()) {
            self.control.fail(error);
        }
        self.meter.0.lock().counts.absorb(&mut self.client.counts);
        self.control.worker_finished();
    }

    fn work(&mut self) -> Result<()> {
        let Seat { group, in_group, .. } = self.seat;
        let stagger = (f64::from(in_group) + 0.5) / f64::from(group.threads);
        let mut pace = group.throttle.map(|throttle| Pace::new(throttle, Instant::now(), stagger));
        loop {
            let due = pace.as_mut().map(Pace::next_due);
            if let Some(due) = due {
                self.control.sleep_while(due, || self.may_issue_more());
            }
            let kind = self.kinds.choose(&mut self.client.random);
            match self.control.phase() {
                Phase::Starting | Phase::Warmup => {
                    self.client.issue(kind)?;
                    self.client.counts = Default::default();
                }
                Phase::Measuring if self.has_allowance() => self.measure(kind, due)?,
                Phase::Measuring | Phase::Stopped => return Ok(()),
            }
        }
    }

    /// It claims nothing, since a sleeper's claim would keep the run from ending.
    fn may_issue_more(&self) -> bool {
        self.control.phase() != Phase::Measuring
            || self.allowance > 0
            || self.control.has_unclaimed()
    }

    fn has_allowance(&mut self) -> bool {
        if self.allowance == 0 {
            let throttled = self.seat.group.throttle.is_some();
            self.allowance = self.control.claim(if throttled { 1 } else { CLAIM });
        }
        self.allowance > 0
    }

    fn measure(&mut self, kind: Kind, due: Option<Instant>) -> Result<()> {
        self.allowance -= 1;
        self.client.counts.count(kind);
        let Some(weight) = self.sampler.next() else {
            return self.client.issue(kind);
        };
        let start = due.unwrap_or_else(Instant::now);
        self.client.issue(kind)?;
        let end = Instant::now();
        self.sampler.timed(end);
        let mut tally = self.meter.0.lock();
        tally.time(kind, end - start, weight);
        tally.counts.absorb(&mut self.client.counts);
        Ok(())
    }
}

/// Draws kinds of operation in the proportions of a [`Mix`].
struct Kinds {
    /// The upper end of each kind's part of the unit interval. The last kind has the rest.
    bounds: [f64; 4],
}

impl Kinds {
    fn new(mix: Mix) -> Self {
        let mut sum = 0.0;
        let bounds = [mix.read, mix.update, mix.insert, mix.scan].map(|weight| {
            sum += weight;
            sum / mix.total()
        });
        Self { bounds }
    }

    fn choose(&self, random: &mut impl RngExt) -> Kind {
        let point: f64 = random.random();
        Kind::OPERATIONS[self.bounds.iter().filter(|&&bound| bound <= point).count()]
    }
}

/// Decides which operations are timed. The decision never looks at the operation itself.
struct Sampler {
    max_stride: u32,
    stride: u32,
    skipped: u32,
    timed: u64,
    last: Instant,
}

impl Sampler {
    fn new(max_stride: u32) -> Self {
        Self { max_stride, stride: 1, skipped: 0, timed: 0, last: Instant::now() }
    }

    /// If the next operation is to be timed, the number that it stands for.
    fn next(&mut self) -> Option<u32> {
        self.skipped += 1;
        (self.skipped >= self.stride).then(|| std::mem::take(&mut self.skipped))
    }

    fn timed(&mut self, now: Instant) {
        let gap = now - std::mem::replace(&mut self.last, now);
        self.timed += 1;
        if gap < TIMING_GAP && self.timed >= ALWAYS_TIMED {
            self.stride = (self.stride + 1).min(self.max_stride);
        } else if gap > 2 * TIMING_GAP {
            self.stride = self.stride.div_ceil(2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The timings taken, and their total weight, over `operations` that each take `cost`.
    fn sample(operations: u32, cost: Duration) -> (u32, u32) {
        let mut sampler = Sampler::new(50);
        let start = sampler.last;
        (1..=operations).fold((0, 0), |(timings, total), operation| match sampler.next() {
            Some(weight) => {
                sampler.timed(start + cost * operation);
                (timings + 1, total + weight)
            }
            None => (timings, total),
        })
    }

    #[test]
    fn slow_operations_are_all_timed() {
        assert_eq!(sample(50_000, Duration::from_micros(30)), (50_000, 50_000));
    }

    #[test]
    fn few_fast_operations_are_timed_and_their_weights_cover_all() {
        let (timings, weight) = sample(1_000_000, Duration::from_nanos(500));
        assert!(timings < 40_000, "{timings}");
        assert!(1_000_000 - weight < 50, "{weight}");
    }
}
