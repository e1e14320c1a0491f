//! The model test on a simulated disk, through kills, power losses, errors and a full disk.

use std::path::PathBuf;

use fastrand::Rng;
use tierstone::{Db, Durability, Error, Options};

use super::input::{Input, random_options};
use super::session::{Session, check_backup};
use super::spilling::Spilling;
use super::state::{History, State, Survives};
use crate::sim::{Call, Fault, Sim};

const DIR: &str = "/data/db";

/// What a run went through. A crash test that never loses a write proves nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    /// Kills and power losses.
    pub crashes: u64,
    /// Those that struck while the database was opening.
    pub during_recovery: u64,
    /// Recoveries that lost commits which had not been promised.
    pub lossy: u64,
    /// Syncs that failed.
    pub failed_syncs: u64,
    /// Calls that found the disk full.
    pub disk_full: u64,
    /// Blocks that came from a tier.
    pub tier_hits: u64,
    /// What became of spills.
    pub spills: Spilling,
    /// Recoveries that found spills in the checkpoint.
    pub onto_spills: u64,
    /// Bytes read and written, which tells whether a replay was exact.
    pub bytes_moved: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.crashes += other.crashes;
        self.during_recovery += other.during_recovery;
        self.lossy += other.lossy;
        self.failed_syncs += other.failed_syncs;
        self.disk_full += other.disk_full;
        self.tier_hits += other.tier_hits;
        self.spills += other.spills;
        self.onto_spills += other.onto_spills;
        self.bytes_moved += other.bytes_moved;
    }
}

struct Run {
    sim: Sim,
    rng: Rng,
    input: Input,
    history: History,
    encrypted: bool,
    tally: Tally,
}

impl Run {
    fn options(&mut self) -> (Options, Durability) {
        let (mut options, durability) = random_options(&mut self.rng);
        if self.encrypted {
            options = options.encryption_key([7; 32].into());
        }
        (self.sim.options(options), durability)
    }

    /// Rare calls are picked out, or the many writes would take nearly all the faults.
    fn arm(&mut self, within: u64) {
        let rng = &mut self.rng;
        let fault =
            [Fault::Kill, Fault::Kill, Fault::Kill, Fault::Error, Fault::NoSpace][rng.usize(..5)];
        let (only, within) = match rng.u32(..8) {
            0..2 => (Some(Call::Sync), within / 12),
            2 => (Some([Call::SyncDir, Call::Allocate, Call::Other][rng.usize(..3)]), within / 25),
            _ => (None, within),
        };
        self.sim.inject(fault, only, rng.u64(..=within));
    }

    fn crash(&mut self) {
        self.sim.disarm();
        self.tally.crashes += 1;
        if self.rng.bool() {
            self.sim.lose_power();
            self.history.lose_power();
        } else {
            self.sim.kill();
        }
    }

    /// Opens the database, after any number of crashes and failures on the way.
    fn recover(&mut self) -> (Db, Durability) {
        loop {
            if self.rng.u32(..8) == 0 {
                self.check_read_only();
            }
            let (options, durability) = self.options();
            let (faults, process) = (self.sim.faults(), self.sim.process_id());
            if self.rng.u32(..3) == 0 {
                self.arm(60);
            }
            let opened = options.open(DIR);
            self.sim.disarm();
            let smooth = self.sim.faults() == faults;
            match opened {
                Ok(db) if self.sim.process_id() == process => {
                    self.tally.onto_spills += u64::from(db.stats().space.spilled_bytes > 0);
                    let found = State::read(&db).expect("a recovered database reads");
                    self.tally.lossy += u64::from(self.history.recover(found, smooth));
                    if smooth {
                        assert_eq!(
                            db.verify().map(|v| v.rows).ok(),
                            Some(self.history.now.row_count()),
                            "{:?}",
                            db.verify()
                        );
                    }
                    return (db, durability);
                }
                Err(error) => assert!(!smooth, "recovery failed by itself: {error}"),
                Ok(_) => {}
            }
            self.tally.during_recovery += 1;
            self.crash();
            // A disk too full to create the database on would stay so.
            self.sim.limit_space(None);
        }
    }

    fn check_read_only(&mut self) {
        let before = self.sim.files(DIR);
        match self.options().0.read_only(true).open(DIR) {
            Err(Error::NotFound { .. }) => {}
            opened => {
                let db = opened.expect("a read-only open succeeds");
                self.history.expect_prefix(&State::read(&db).expect("it reads"));
                db.verify().expect("it verifies");
            }
        }
        assert!(self.sim.files(DIR) == before, "a read-only open changed a file");
    }

    /// From one opening to the crash or the close that ends it.
    fn life(&mut self, number: u32) {
        // An error of background work may come to light many calls after its fault.
        let faults = self.sim.faults();
        let (db, durability) = self.recover();
        let (process, failed_syncs) = (self.sim.process_id(), self.sim.failed_syncs());
        let steps = self.rng.u32(..80);
        let within = [30, 300, 1000][self.rng.usize(..3)];
        self.arm(within);
        match self.rng.u32(..12) {
            0 => self.sim.limit_space(Some(self.rng.usize(..150_000))),
            1..6 => self.sim.limit_space(None),
            _ => {}
        }

        let backup_dir = PathBuf::from(format!("/backups/{number}"));
        let mut session =
            Session::new(db, durability, backup_dir, &mut self.history, &mut self.input);
        for _ in 0..steps {
            let result = session.step();
            if self.sim.process_id() != process {
                break;
            }
            let Err(error) = result else { continue };
            assert!(self.sim.faults() > faults, "a call failed by itself: {error}");
            assert!(
                matches!(error, Error::Io { .. } | Error::DiskFull { .. } | Error::Halted { .. }),
                "{error}"
            );
            self.tally.disk_full += u64::from(matches!(error, Error::DiskFull { .. }));
            self.sim.disarm();
            session.abort_transactions();
            session.history.expect_running(&State::read(&session.db).expect("reads go on"));
            if let Error::Halted { .. } = error {
                assert!(matches!(session.db.put("k", "v"), Err(Error::Halted { .. })));
                break;
            }
        }

        let (db, backup) = (session.db.clone(), session.backup.take());
        self.tally.spills += Spilling::of(&db);
        self.tally.tier_hits += db.stats().tier.hits;
        let closed = self.rng.u32(..5) == 0 && db.close().is_ok();
        if closed {
            session.history.promise(Survives::PowerLoss);
        }
        // Dropping the handles must not close it behind the model's back.
        self.sim.kill();
        drop((session, db));
        self.tally.failed_syncs += self.sim.failed_syncs() - failed_syncs;
        self.crash();
        if let Some(backup) = backup {
            check_backup(&self.options().0, &backup);
            self.sim.tamper(&backup.0.to_string_lossy(), "data.tierstone", None);
        }
    }
}

/// Runs one seed: a dozen openings of one database, each under new options.
///
/// # Panics
///
/// If the database does anything that the model does not allow.
pub fn crash_test(seed: u64) -> Tally {
    let _replay = super::Replay(format!(
        "cargo run --release -p tierstone-tests -- simulate --seed {seed} --crashes 1"
    ));
    let mut rng = Rng::with_seed(seed);
    let mut run = Run {
        sim: Sim::new(rng.u64(..)),
        input: Input::new(rng.u64(..)),
        history: History::new(),
        encrypted: rng.u32(..4) == 0,
        tally: Tally::default(),
        rng,
    };
    (0..12).for_each(|number| run.life(number));
    run.recover();
    Tally { bytes_moved: run.sim.bytes_moved(), ..run.tally }
}
