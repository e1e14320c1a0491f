//! Runs a workload on the engine: [`run`] takes a [`Workload`] and a [`Setup`] and gives an
//! [`Outcome`]. It prints nothing but its [`progress`].
//!
//! - [`site`] owns the temporary files, and [`manifest`] recognises data from an earlier run.
//! - [`shard`] is one open database, [`records`] what is known to be in it, and [`load`] fills it.
//! - [`worker`] is a thread's loop, [`client`] its operations, [`session`] its transaction and
//!   [`pace`] its throttle. [`chores`] are the background threads.
//! - [`control`] starts and stops them all. They count into a [`meter`], which [`monitor`] reads.

mod chores;
mod client;
mod control;
mod load;
mod manifest;
mod meter;
mod monitor;
mod outcome;
mod pace;
mod progress;
mod records;
mod session;
mod shard;
mod site;
mod steady;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Builder, Scope, ScopedJoinHandle};
use std::time::Instant;

use anyhow::{Context, Result};
use tierstone::{Options, Tier};

use crate::workload::Workload;
use chores::Chore;
use control::Control;
use meter::Meter;
use monitor::Monitor;
pub use outcome::{Latency, Outcome, Sample};
use shard::Shard;
pub use site::Site;
use worker::{Seat, Worker};

/// Where a workload runs and on what. [`Site::setup`] gives the one that the workload describes,
/// and a caller may then change any part.
pub struct Setup {
    /// The database or, if there are several, their parent.
    pub dir: PathBuf,
    /// Without the tier, which the load does not use if a reopening follows it.
    pub options: Options,
    pub tier: Option<Tier>,
    /// The warm-up goes on until the run is steady, but for no more seconds than this.
    pub longest_warmup: Option<f64>,
    /// Setting this ends the run early, with the results so far.
    pub interrupt: Arc<AtomicBool>,
}

impl Setup {
    fn interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Relaxed)
    }
}

/// Loads the data unless it is there, runs, and closes. A failure before the run is an `Err`; one
/// during it is counted in the outcome.
pub fn run(workload: &Workload, setup: &Setup) -> Result<Outcome> {
    workload.validate()?;
    let mut outcome = Outcome::new(workload);
    let shards = load::prepare(workload, setup, &mut outcome)?;
    if outcome.load.reused {
        outcome.records = shards.iter().map(Shard::record_count).sum();
    }
    if workload.run.has_end() && !setup.interrupted() {
        measure(workload, setup, &shards, &mut outcome)?;
    }
    outcome.interrupted = setup.interrupted();
    // They share one tier.
    let tier = shards.first().map(|shard| shard.db.stats().tier).unwrap_or_default();
    if tier.dropped_small > 0 && tier.inserts == 0 {
        let warning =
            "the tier took nothing, since the system's cache holds the data; see --direct-io";
        outcome.warnings.push(warning.into());
    }
    for shard in shards {
        if let Err(error) = finish(workload, shard, &mut outcome) {
            outcome.errors += 1;
            outcome.error_messages.push(format!("{error:#}"));
        }
    }
    Ok(outcome)
}

fn measure(
    workload: &Workload,
    setup: &Setup,
    shards: &[Shard],
    outcome: &mut Outcome,
) -> Result<()> {
    let control = &Control::new(workload);
    let seats = Seat::all(workload, shards);
    let chores = Chore::all(workload, shards);
    let meters: Vec<Meter> = (0..seats.len() + chores.len()).map(|_| Meter::default()).collect();
    let (worker_meters, chore_meters) = meters.split_at(seats.len());
    let monitor = std::thread::scope(|scope| {
        // However this ends, the scope must not wait for threads that nobody stops.
        let _stop = control.stop_on_drop();
        let mut workers = Vec::new();
        for (seat, meter) in seats.into_iter().zip(worker_meters) {
            workers.push(spawn(scope, move || Worker::new(workload, seat, control, meter).run())?);
        }
        for (chore, meter) in chores.into_iter().zip(chore_meters) {
            spawn(scope, move || chore.run(control, meter))?;
        }
        let mut monitor = Monitor::new(workload, control, shards, &meters);
        monitor.watch(setup, || workers.iter().all(ScopedJoinHandle::is_finished));
        anyhow::Ok(monitor)
    })?;
    monitor.conclude(outcome);
    Ok(())
}

fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    body: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    Builder::new().spawn_scoped(scope, body).context("cannot start a thread")
}

fn finish(workload: &Workload, shard: Shard, outcome: &mut Outcome) -> Result<()> {
    if workload.run.drop_tables && !outcome.interrupted {
        let start = Instant::now();
        shard.drop_tables()?;
        *outcome.drop_seconds.get_or_insert(0.0) += start.elapsed().as_secs_f64();
    } else if workload.groups.iter().any(|group| group.mix.insert > 0.0) {
        shard.save_manifest()?;
    }
    if !workload.engine.read_only {
        // Or the file would lack whatever the run left in memory.
        shard.db.checkpoint()?;
    }
    let stats = shard.db.stats();
    outcome.file_bytes += stats.space.file_bytes;
    outcome.engine.tier.iter_mut().for_each(|tier| tier.medium = stats.tier.medium);
    shard.db.close().context("cannot close the database")
}
