//! Seeded random calls to the whole API, with every answer checked against plain maps.

mod crashes;
mod input;
mod power_cuts;
mod reads;
mod session;
mod spilling;
mod state;
mod transactions;
mod updates;

use std::path::Path;

pub use crashes::{Tally, crash_test};
pub use power_cuts::{PowerCuts, power_cut_test};
pub use spilling::Spilling;
use tierstone::{Durability, Options};

use self::input::Input;
use self::session::{Session, check_backup};
use self::state::{History, State};

/// Says how to repeat a run that fails.
struct Replay(String);

impl Drop for Replay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to replay this failure: {}", self.0);
        }
    }
}

/// Runs one seed on the real file system, with the background threads, through clean reopenings.
/// The calls depend on the seed alone, so all options must give the same answers.
///
/// # Panics
///
/// If a call fails, or its answer is not the model's.
pub fn model_test(
    seed: u64,
    options: &Options,
    durability: Durability,
    dir: &Path,
    steps: u32,
) -> Spilling {
    let _replay = Replay(format!("model_test with seed {seed} and {options:?}"));
    let options = options.clone().durability(durability);
    let (mut history, mut input) = (History::new(), Input::new(seed));
    let mut spilling = Spilling::default();
    for life in 0..4 {
        let db = options.open(dir.join("db")).unwrap();
        history.expect_running(&State::read(&db).unwrap());
        let backup_dir = dir.join(format!("backup{life}"));
        let mut session = Session::new(db, durability, backup_dir, &mut history, &mut input);
        (0..steps / 4).try_for_each(|_| session.step()).unwrap();
        session.backup.iter().for_each(|backup| check_backup(&options, backup));
        if life == 3 {
            session.verify().unwrap();
        }
        spilling += Spilling::of(&session.db);
    }
    spilling
}
