//! The model test on a real file system whose device loses power, with the engine's threads, its
//! mapped log, direct I/O and a tier on the same device.
//!
//! Each cut falls after a random number of the device's requests. The file system is then mounted
//! as the cut left it, and the next cut falls on what was recovered from that.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tierstone::{Admission, Compression, Db, Durability, Medium, Options, Tier, testing};

use super::input::Input;
use super::session::{Session, check_backup};
use super::state::{History, State, Survives};
use super::updates::Updates;
use crate::kernel::{Device, Omission, Tap};

/// What [`power_cut_test`] does.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct PowerCuts {
    /// How often to cut the power
    #[arg(long, default_value_t = 100)]
    cuts: u64,
    /// It fixes the calls, but not where the threads are when the power fails
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Rows of about 115 bytes in the table that outgrows the cache, of 256 KiB to 1 MiB
    #[arg(long, default_value_t = 30_000)]
    rows: u64,
    /// Leave out some syncs, to show that the test then fails
    #[arg(long)]
    omit: Option<Omission>,
}

/// What a run went through, and the sums of the engine's statistics over all its openings.
#[derive(Default)]
pub struct Reached(BTreeMap<String, u64>);

impl Reached {
    fn count(&mut self, name: impl Into<String>, count: impl Into<u64>) {
        *self.0.entry(name.into()).or_default() += count.into();
    }

    fn add_statistics(&mut self, db: &Db) {
        let stats = serde_json::json!(db.stats());
        for (group, figures) in stats.as_object().into_iter().flatten() {
            for (name, figure) in figures.as_object().into_iter().flatten() {
                figure.as_u64().inspect(|&n| self.count(format!("{group}.{name}"), n));
            }
        }
    }
}

impl fmt::Display for Reached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, count)| writeln!(f, "{name} {count}"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Workload {
    /// Every call of the API, on little data.
    Calls,
    /// Random updates, on far more data than the cache holds.
    Updates,
}

/// A database, and what it should hold.
struct Subject {
    workload: Workload,
    encrypted: bool,
    history: History,
}

/// One opening of a database.
struct Life {
    db: Db,
    durability: Durability,
    tap: Tap,
}

struct Run {
    settings: PowerCuts,
    device: Device,
    input: Input,
    /// A backup that was finished before the cut, and what it must hold.
    backup: Option<(PathBuf, State)>,
    reached: Reached,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Subject {
    fn options(&self) -> Options {
        match self.encrypted {
            true => Options::new().encryption_key([7; 32].into()),
            false => Options::new(),
        }
    }
}

impl Run {
    fn open(&mut self, subject: &Subject) -> Life {
        let rng = &mut self.input.rng;
        let durability =
            pick(rng, &[Durability::Sync, Durability::Buffered, Durability::Checkpoint]);
        let (direct, tiered) = (rng.bool(), rng.bool());
        let mut options = (subject.options().durability(durability).direct_io(direct))
            .compression(pick(rng, &[Compression::None, Compression::Lz4, Compression::Zstd(1)]))
            .page_size(pick(rng, &[2 << 10, 8 << 10, 8 << 10, 16 << 10]))
            .sync_interval(Duration::from_millis(pick(rng, &[2, 100])))
            .checkpoint_log_size(pick(rng, &[32 << 10, 512 << 10, 0]));
        if tiered {
            let tier = Tier::new(self.device.root().join("tier"), 4 << 20).medium(Medium::Ssd);
            options = options.tier(tier.admission(Admission::Always).os_cache_size(0));
        }
        let options =
            testing::with_tiny_cache(options, pick(rng, &[256 << 10, 512 << 10, 1 << 20]));
        let tap = Tap::new(self.settings.omit);
        let path = self.device.root().join(format!("{:?}", subject.workload));
        let db = testing::with_file_system(options, Arc::new(tap.clone())).open(path);
        let io = if direct { "direct" } else { "buffered" };
        self.reached.count(format!("openings.{durability:?}.{io}"), true);
        self.reached.count("openings.with_tier", tiered);
        Life { db: db.expect("the database recovers"), durability, tap }
    }

    /// Opens the database, and checks that it has all that was promised.
    fn recover(&mut self, subject: &mut Subject) -> Life {
        let life = self.open(subject);
        let found = State::read(&life.db).expect("the database recovers its rows");
        let verified = life.db.verify().expect("the database recovers sound");
        assert_eq!(verified.rows, found.row_count());
        let lossy = subject.history.recover(found, true);
        self.reached.count("recoveries.lossy", lossy);
        life
    }

    /// Makes calls until the power has failed, or `steps` are done.
    fn work(&mut self, subject: &mut Subject, life: &Life, steps: u32) {
        let (history, device) = (&mut subject.history, &self.device);
        let steps = (0..steps).take_while(|_| device.has_power());
        match subject.workload {
            Workload::Calls => {
                let backup = device.root().join("backup");
                let _ = std::fs::remove_dir_all(&backup);
                let mut session = Session::new(
                    life.db.clone(),
                    life.durability,
                    backup,
                    history,
                    &mut self.input,
                );
                self.backup = None;
                for _ in steps {
                    // The power is still on, so a backup of the step before has to survive.
                    self.backup = session.backup.take().or(self.backup.take());
                    session.step().unwrap();
                }
            }
            Workload::Updates => {
                let (db, durability, rows) = (&life.db, life.durability, self.settings.rows);
                let rng = &mut self.input.rng;
                let mut updates = Updates { db, durability, history, rng, rows };
                if updates.history.now.row_count() == 0 {
                    updates.load().unwrap();
                }
                steps.for_each(|_| updates.step().unwrap());
            }
        }
    }

    fn kill(&mut self, life: Life) {
        self.reached.add_statistics(&life.db);
        life.tap.kill();
    }

    /// From one mount to the cut that ends it.
    fn live_until_cut(&mut self, subject: &mut Subject) {
        let (plan, scale) = (self.input.rng.u32(..10), pick(&mut self.input.rng, &[30, 300, 1500]));
        if plan == 0 {
            // The next recovery reads what only the page cache has.
            let life = self.recover(subject);
            self.work(subject, &life, 30);
            self.kill(life);
            self.reached.count("kills", true);
        }
        if plan < 3 {
            self.device.cut_power_after(self.input.rng.u64(..40));
            let life = self.open(subject);
            self.reached.count("cuts.during_recovery", !self.device.has_power());
            return self.kill(life);
        }
        let life = self.recover(subject);
        self.device.cut_power_after(self.input.rng.u64(..scale));
        self.work(subject, &life, 250);
        if self.device.has_power() && self.input.rng.bool() {
            life.db.close().unwrap();
            subject.history.promise(Survives::PowerLoss);
        }
        self.reached.count("cuts.during_work", !self.device.has_power());
        self.kill(life);
    }
}

/// Runs under `tests/kernel/mock-disk`.
///
/// # Panics
///
/// If a database loses what it has promised, or does anything else that the model does not allow.
pub fn power_cut_test(settings: PowerCuts) -> Reached {
    let _replay = super::Replay(format!("{settings:?}, though the cuts may fall elsewhere"));
    let (device, input) = (Device::from_environment(), Input::new(settings.seed));
    let mut run = Run { settings, device, input, backup: None, reached: Reached::default() };
    let mut subjects = [Workload::Calls, Workload::Updates].map(|workload| {
        let (mut history, device) = (History::new(), run.device.clone());
        history.has_power = Some(Rc::new(move || device.has_power()));
        Subject { workload, encrypted: run.input.one_in(4), history }
    });
    for _ in 0..settings.cuts {
        let subject = &mut subjects[run.input.rng.usize(..2)];
        run.live_until_cut(subject);
        run.device.reboot();
        subject.history.lose_power();
        run.reached.count("cuts", true);
        if let Some(backup) = run.backup.take() {
            check_backup(&subject.options(), &backup);
            run.reached.count("backups", true);
        }
    }
    subjects.iter_mut().for_each(|subject| run.recover(subject).db.close().unwrap());
    run.reached
}
