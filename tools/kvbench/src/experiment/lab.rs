//! Where experiments run: it scales a workload to the machine, loads its data once, and runs it
//! with a new tier each time.

use std::cell::Cell;
use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tempfile::TempDir;
use tierstone::{Admission, Compression, Medium, Options, Tier};

use super::disk::Speeds;
use super::optane::{self, Optane};
use super::results::{Basis, Report};
use super::{Purchase, device};
use crate::machine;
use crate::run::{Outcome, Setup, Site, run};
use crate::units::{self, MIB};
use crate::workload::{Schedule, TierSettings, Workload};

/// The papers give sizes in these.
pub const GB: f64 = 1e9;

/// A workload's threads are cut to this many for each core.
const THREADS_A_CORE: usize = 4;

/// Checkpoints and scans come no oftener, or a run would measure little but their syncs.
const SHORTEST_INTERVAL: f64 = 0.5;

/// A run warms up in slices of this share of its length, and for at most so many times its length.
const WARMUP: (f64, f64) = (0.25, 20.0);

/// What the flags ask for.
pub struct Plan {
    pub scale: f64,
    pub seconds: f64,
    pub repeats: usize,
    /// A directory or a new file on the real medium.
    pub tier: Option<PathBuf>,
    /// A directory on a real network volume.
    pub disk: Option<PathBuf>,
    pub purchase: Purchase,
}

/// What every number and plot is labelled with.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Conditions {
    pub machine: String,
    /// As detected, unless it is the model.
    pub medium: Option<Medium>,
    pub medium_description: String,
    /// The model's share of Optane's bandwidths, unless the medium is real.
    pub model_factor: Option<f64>,
    /// The share of the papers' data and memory.
    pub scale: f64,
    pub direct_io: bool,
    /// Each run is measured for this long, once it is steady.
    pub seconds: f64,
    pub repeats: usize,
}

impl Conditions {
    pub fn report(
        &self,
        name: &'static str,
        question: &'static str,
        source: &'static str,
        method: impl Into<String>,
    ) -> Report {
        Report {
            name,
            question,
            source,
            method: method.into(),
            conditions: self.clone(),
            unsteady_runs: 0,
            answers: Vec::new(),
            findings: Vec::new(),
            figures: Vec::new(),
            recommendations: Vec::new(),
        }
    }

    /// For the experiments whose tier is an SSD in any case.
    pub fn describe_as_ssd(&mut self, rest: &str) {
        (self.medium, self.model_factor) = (Some(Medium::Ssd), None);
        self.medium_description = format!("an SSD tier, and {rest}");
    }

    /// The scale and the runs, in words.
    pub fn extent(&self) -> String {
        let scale = match self.scale {
            scale if scale < 1.0 && (scale * (1.0 / scale).round() - 1.0).abs() < 1e-6 => {
                format!("1/{:.0}", 1.0 / scale)
            }
            scale => scale.to_string(),
        };
        let io = if self.direct_io { "" } else { ", without direct I/O" };
        format!(
            "scale {scale}, {} of {} s{io}",
            units::counted(self.repeats as u64, "run"),
            self.seconds
        )
    }
}

/// The error after Ctrl-C.
#[derive(Debug)]
pub struct Interrupted;

impl Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")
    }
}

/// Where data goes.
#[derive(Clone)]
pub struct Drive {
    dir: PathBuf,
    /// Without one, the disk is as it is.
    model: Option<Speeds>,
}

pub struct Lab {
    pub conditions: Conditions,
    pub purchase: Purchase,
    pub cores: usize,
    site: Site,
    tier_file: PathBuf,
    drive: Drive,
    volume: Option<TempDir>,
    unsteady_runs: Cell<usize>,
    interrupt: Arc<AtomicBool>,
}

fn remove_dir(dir: &Path) -> Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir).with_context(|| format!("cannot remove {}", dir.display()))?;
    }
    Ok(())
}

fn empty_tier(file: &Path, size: u64) -> Result<Tier> {
    if file.exists() {
        fs::remove_file(file).context("cannot remove the last run's tier")?;
    }
    Ok(Tier::new(file, size))
}

fn copy_dir(from: &Path, to: &Path, syncs: bool) -> std::io::Result<()> {
    fs::create_dir(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        match entry.file_type()?.is_dir() {
            true => copy_dir(&from, &to, syncs),
            false if !syncs => fs::copy(from, &to).map(drop),
            // Or the run would compete with the copy's writeback.
            false => fs::copy(from, &to).and_then(|_| fs::File::open(to)?.sync_all()),
        }
    })
}

impl Lab {
    pub fn new(plan: Plan, interrupt: Arc<AtomicBool>) -> Result<Self> {
        if let Some(path) = plan.tier.as_ref().filter(|path| !path.is_dir()) {
            ensure!(
                fs::symlink_metadata(path).is_err(),
                "--tier {} exists; experiments write only to a file of their own, so name a \
                 directory on the medium",
                path.display()
            );
        }
        let largest = match plan.purchase.workload {
            Some(_) => (plan.purchase.memory as f64 * plan.scale) as u64 / 6 * 5,
            None => ((252.0 * GB * plan.scale) as u64).max(device::span(plan.scale)),
        };
        let place = TierSettings { path: plan.tier.clone(), ..TierSettings::in_memory(largest) };
        let site = Site::new(None, Some(&place))?;
        let tier_file = site.tier_file().expect("the site was given a tier").to_owned();
        let cores = machine::cores();

        let volume = plan.disk.as_ref().map(|dir| {
            let made = tempfile::Builder::new().prefix("kvbench-").tempdir_in(dir);
            made.with_context(|| format!("cannot create a directory in --disk {}", dir.display()))
        });
        let volume = volume.transpose()?;
        let db = Options::new().tier(Tier::new(&tier_file, MIB)).open(site.dir().join("probe"))?;
        let detected = db.stats().tier.detected_medium.expect("it has a tier");
        let model_factor =
            plan.tier.is_none().then(|| (cores as f64 / optane::CORES as f64).min(1.0));
        // A buyer's own disk is part of the question.
        let model =
            model_factor.filter(|_| plan.purchase.workload.is_none()).map(Speeds::of_the_paper);
        let direct_io = model.is_some() || site.has_direct_io();
        let drive = Drive { dir: site.dir().join("data"), model };
        let medium_description = match model_factor {
            Some(factor) => {
                let place = if site.tier_is_in_memory() { "" } else { ", over a mapped file" };
                let disk = if model.is_some() { " and of the paper's disk" } else { "" };
                format!("a model of Optane{disk}, at {factor} of the bandwidth{place}")
            }
            None => format!("a real medium, detected as {detected}"),
        };
        let Plan { scale, seconds, repeats, purchase, .. } = plan;
        let (machine, medium) = (machine::describe(), model_factor.is_none().then_some(detected));
        let conditions = Conditions {
            machine,
            medium,
            medium_description,
            model_factor,
            scale,
            direct_io,
            seconds,
            repeats,
        };
        let unsteady_runs = Cell::new(0);
        Ok(Self {
            conditions,
            purchase,
            cores,
            site,
            tier_file,
            drive,
            volume,
            unsteady_runs,
            interrupt,
        })
    }

    /// The network volume, with the basis of results on it and its description.
    pub fn cloud_drive(&self) -> (Drive, Basis, String) {
        match &self.volume {
            Some(dir) => {
                let drive = Drive { dir: dir.path().into(), model: None };
                (drive, Basis::Measured, "the data on a real volume".into())
            }
            None => {
                let drive =
                    Drive { dir: self.site.dir().join("cloud"), model: Some(Speeds::CLOUD) };
                let description =
                    "a model of a volume of 1 ms, 3,000 requests and 125 MiB a second";
                (drive, Basis::Modelled, description.into())
            }
        }
    }

    /// The temporary directory's disk, as it is.
    pub fn local_drive(&self) -> Drive {
        Drive { dir: self.site.dir().join("local"), model: None }
    }

    /// Has `work` load and run its data on `drive`.
    pub fn on<T>(&mut self, drive: &Drive, work: impl FnOnce(&mut Self) -> T) -> T {
        let usual = std::mem::replace(&mut self.drive, drive.clone());
        let outcome = work(self);
        self.drive = usual;
        outcome
    }

    pub fn empty_dir(&self, name: &str) -> Result<PathBuf> {
        let dir = self.drive.dir.join(name);
        remove_dir(&dir)?;
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        Ok(dir)
    }

    /// The runs since the last call that did not reach a steady state.
    pub fn take_unsteady_runs(&self) -> usize {
        self.unsteady_runs.take()
    }

    /// That of every result that depends on the tier's speed.
    pub fn basis(&self) -> Basis {
        if self.conditions.model_factor.is_some() { Basis::Modelled } else { Basis::Measured }
    }

    pub fn repeats(&self) -> std::ops::Range<usize> {
        0..self.conditions.repeats
    }

    pub fn check_interrupt(&self) -> Result<()> {
        if self.interrupt.load(Relaxed) { bail!(Interrupted) } else { Ok(()) }
    }

    /// What stands for so many of a paper's gigabytes.
    pub fn size(&self, gigabytes: f64) -> u64 {
        ((gigabytes * GB * self.conditions.scale) as u64).max(MIB)
    }

    /// An empty tier on the medium as it is, without the model.
    pub fn bare_tier(&self, size: u64) -> Result<Tier> {
        empty_tier(&self.tier_file, size)
    }

    /// An empty SSD tier with no limit on its writes: on the real medium, or else the local disk.
    pub fn ssd_tier(&self, size: u64) -> Result<Tier> {
        let local = self.site.dir().join("ssd-tier");
        let file = if self.conditions.medium.is_some() { &self.tier_file } else { &local };
        Ok(empty_tier(file, size)?.medium(Medium::Ssd).bytes_per_day(u64::MAX))
    }

    /// An empty tier of `size` bytes. It must have been closed before the next is asked for.
    pub fn tier(&self, size: u64, admission: Admission) -> Result<Tier> {
        // The published design evicts what has been idle for half of a run.
        let idle = std::time::Duration::from_secs_f64(self.conditions.seconds.clamp(1.0, 1800.0));
        let mut tier = self.bare_tier(size)?.admission(admission).idle_time(idle);
        if !self.conditions.direct_io {
            tier = tier.os_cache_size(0);
        }
        // The published policies have each caller write its own block, so none is dropped.
        if admission != Admission::Adaptive {
            tier = nvcache::lab::lossless(tier);
        }
        Ok(self.conditions.model_factor.into_iter().fold(tier, Optane::under))
    }

    /// One of Table 2's workloads, at this scale.
    pub fn wtperf(&self, name: &str) -> Result<Workload> {
        let mut workload = Workload::builtin(name, &[])?;
        workload.scale(self.conditions.scale);
        let Workload { engine, chores, .. } = &mut workload;
        let scan = chores.table_scan.as_mut().map(|scan| &mut scan.seconds);
        let intervals =
            [engine.checkpoint_seconds.as_mut(), chores.checkpoint_seconds.as_mut(), scan];
        for seconds in intervals.into_iter().flatten().filter(|seconds| **seconds > 0.0) {
            *seconds = seconds.max(SHORTEST_INTERVAL);
        }
        self.fit(workload)
    }

    /// YCSB's workload of that letter, with Table 3's data and 32 GB of DRAM, at this scale.
    pub fn ycsb(&self, letter: char) -> Result<Workload> {
        let gigabytes = [130.0, 194.0, 259.0, 219.0, 210.0][letter as usize - 'A' as usize];
        let settings = [
            format!("recordcount={}", self.size(gigabytes) / 1100),
            format!("threadcount={}", if letter == 'D' { 100 } else { 20 }),
            "operationcount=0".into(),
        ];
        let name = format!("ycsb-{}", letter.to_ascii_lowercase());
        let mut workload = Workload::builtin(&name, &settings)?;
        workload.engine.cache_size = self.size(32.0);
        self.fit(workload)
    }

    /// Cuts a paper's workload to the machine's cores, and keeps its data at the paper's size.
    pub fn fit(&self, mut workload: Workload) -> Result<Workload> {
        let most = (THREADS_A_CORE * self.cores) as u64;
        if workload.threads() > most {
            workload.set_threads(
                (most as u32 / workload.data.databases).max(workload.groups.len() as u32),
            )?;
        }
        workload.engine.compression = Compression::None;
        Ok(self.timed(workload))
    }

    /// Has a workload run by the clock, and bypass the OS cache, which would hold all of its data.
    pub fn timed(&self, mut workload: Workload) -> Workload {
        let seconds = self.conditions.seconds;
        workload.run = Schedule {
            warmup_seconds: WARMUP.0 * seconds,
            seconds: Some(seconds),
            ..Schedule::default()
        };
        workload.engine.direct_io = self.conditions.direct_io;
        workload.engine.tier = None;
        workload.load.reopen = true;
        workload
    }

    /// Loads the data for the runs that follow, in place of the last.
    pub fn load(&mut self, workload: &Workload) -> Result<Outcome> {
        let dir = self.empty_dir("loaded")?;
        let mut workload = Workload { run: Schedule::default(), ..workload.clone() };
        workload.engine.cache_size = workload.engine.cache_size.max(64 * MIB);
        let model = self.drive.model.map(|_| Speeds::INSTANT);
        self.on(&Drive { model, ..self.drive.clone() }, |lab| lab.run_in(dir, &workload, None))
    }

    /// Runs on the data as it was loaded.
    pub fn run(&self, workload: &Workload, tier: Option<Tier>) -> Result<Outcome> {
        let [loaded, copy] = ["loaded", "copy"].map(|name| self.drive.dir.join(name));
        if !workload.groups.iter().any(|group| group.mix.writes())
            && workload.chores.truncate.is_none()
        {
            return self.run_in(loaded, workload, tier);
        }
        remove_dir(&copy)?;
        copy_dir(&loaded, &copy, self.drive.model.is_none())
            .context("cannot copy the data for a run that writes")?;
        self.run_in(copy, workload, tier)
    }

    fn run_in(&self, dir: PathBuf, workload: &Workload, tier: Option<Tier>) -> Result<Outcome> {
        let mut setup = Setup { dir, tier, ..self.site.setup(&workload.engine, &self.interrupt) };
        if let Some(model) = self.drive.model {
            setup.options = model.under(setup.options);
        }
        let warms_up = workload.run.warmup_seconds > 0.0;
        setup.longest_warmup = warms_up.then_some(WARMUP.1 * self.conditions.seconds);
        let outcome =
            run(workload, &setup).with_context(|| format!("workload {}", workload.name))?;
        self.check_interrupt()?;
        self.unsteady_runs.update(|runs| runs + usize::from(outcome.unsteady));
        ensure!(
            outcome.errors == 0,
            "workload {}: {}",
            workload.name,
            outcome.error_messages.join("; ")
        );
        Ok(outcome)
    }
}

/// The tier's hits, in percent of its lookups.
pub fn hit_percent(outcome: &Outcome) -> f64 {
    outcome.activity.tier.hit_ratio.map_or(f64::NAN, |ratio| 100.0 * ratio)
}

/// The tier's inserts, in percent of its lookups.
pub fn insert_percent(outcome: &Outcome) -> f64 {
    100.0 * outcome.activity.tier.inserts as f64 / outcome.activity.tier.lookups as f64
}

/// Throughput as a multiple of a `baseline`'s.
pub fn speed_up(outcome: &Outcome, baseline: &Outcome) -> f64 {
    outcome.ops.per_sec() / baseline.ops.per_sec()
}
