//! Real processes, killed with `SIGKILL` at random moments.
//!
//! Each writer of the child numbers its steps, and prints a number once its commits have returned.
//! The rows are a function of those numbers, so the parent knows exactly what must be there.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use fastrand::Rng;
use tierstone::{Admission, Bytes, Db, Error, Options, Result, Tier};

use crate::data::noise;

const WRITERS: u64 = 3;
const SLOTS: u64 = 1000;
const ACCOUNTS: u64 = 20;

/// Where the kills landed.
#[derive(Debug, Default)]
pub struct Tally {
    /// All of them.
    pub kills: u64,
    /// Those while the database was opening.
    pub during_recovery: u64,
    /// Those during a checkpoint that the child had asked for. Others come by log size.
    pub during_checkpoints: u64,
    /// Steps acknowledged, and found again.
    pub steps: u64,
}

fn options(dir: &Path) -> Options {
    let tier = Tier::new(dir.join("tier"), 16 << 20).admission(Admission::Always);
    Options::new().cache_size(1 << 20).page_size(2 << 10).checkpoint_log_size(2 << 20).tier(tier)
}

fn number(value: Option<Bytes>) -> i64 {
    value.map_or(0, |value| i64::from_le_bytes(value[..8].try_into().unwrap()))
}

fn slot_key(writer: u64, step: u64) -> String {
    format!("{:04}/{writer}", step * 387 % SLOTS)
}

fn slot_value(step: u64) -> Vec<u8> {
    let len = if step.is_multiple_of(199) { 20_000 } else { step as usize % 900 };
    [step.to_le_bytes().to_vec(), noise(step, len)].concat()
}

fn write(db: &Db, writer: u64) -> Result<()> {
    let (accounts, steps) = (db.table("accounts")?, db.table("steps")?);
    let mut rng = Rng::new();
    for step in number(steps.get([writer as u8])?) as u64 + 1.. {
        db.put(slot_key(writer, step), slot_value(step))?;
        db.transact(|txn| {
            let amount = rng.i64(0..100);
            for change in [-amount, amount] {
                let account = rng.u64(..ACCOUNTS).to_be_bytes();
                let balance = number(txn.get(&accounts, account)?) + change;
                txn.modify(&accounts, account, 0, balance.to_le_bytes())?;
            }
            txn.put(&steps, [writer as u8], step.to_le_bytes())
        })?;
        println!("{writer} {step}");
    }
    Ok(())
}

/// What the child does until it is killed.
pub fn child(dir: &Path) -> Result<()> {
    println!("opening");
    let open = |direct| options(dir).direct_io(direct).open(dir.join("db"));
    let db = match open(fastrand::bool()) {
        Err(Error::DirectIoUnsupported { .. }) => open(false)?,
        other => other?,
    };
    println!("running");
    for writer in 0..WRITERS {
        let db = db.clone();
        std::thread::spawn(move || {
            eprintln!("a writer stopped: {:?}", write(&db, writer));
            std::process::exit(1);
        });
    }
    loop {
        std::thread::sleep(Duration::from_millis(fastrand::u64(..60)));
        println!("checkpointing");
        if fastrand::u32(..10) == 0 {
            db.compact()?
        } else {
            db.checkpoint()?
        };
        println!("running");
    }
}

fn check(db: &Db, acknowledged: &mut [u64]) -> Result<()> {
    let table = |name| db.open_table(name).ok();
    let balances = table("accounts").into_iter().flat_map(|accounts| accounts.scan(..));
    let total =
        balances.map(|row| row.map(|(_, value)| number(Some(value)))).sum::<Result<i64>>()?;
    assert_eq!(total, 0, "a transfer was torn");
    for (writer, acknowledged) in (0..).zip(acknowledged) {
        let last =
            number(table("steps").map_or(Ok(None), |steps| steps.get([writer as u8]))?) as u64;
        assert!(
            (*acknowledged..=*acknowledged + 1).contains(&last),
            "step {last} for {acknowledged}"
        );
        for step in last.saturating_sub(SLOTS - 1).max(1)..=last {
            let found = db.get(slot_key(writer, step))?.expect("an acknowledged put is there");
            // The put of the step that was under way may have replaced the oldest.
            let replaced = step + SLOTS == last + 1 && found == slot_value(last + 1);
            assert!(replaced || found == slot_value(step), "writer {writer} lost step {step}");
        }
        *acknowledged = last;
    }
    db.verify().map(drop)
}

/// Kills `program child DIR` again and again.
///
/// # Panics
///
/// If an acknowledged write is lost, or a transaction torn.
pub fn kill_test(program: &Path, seed: u64, kills: u64) -> Tally {
    let dir = tempfile::tempdir().unwrap();
    drop(Db::open(dir.path().join("db")).unwrap());
    let (mut rng, mut tally, mut acknowledged) =
        (Rng::with_seed(seed), Tally::default(), [0; WRITERS as usize]);
    while tally.kills < kills {
        let mut child = Command::new(program)
            .arg("child")
            .arg(dir.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let (cue, within) = [("opening", 8_000), ("running", 100_000), ("checkpointing", 3_000)]
            [tally.kills as usize % 3];
        let mut seen: Vec<String> =
            lines.by_ref().take_while(|line| line != cue).chain([cue.into()]).collect();
        std::thread::scope(|scope| {
            scope.spawn(|| seen.extend(lines));
            std::thread::sleep(Duration::from_micros(rng.u64(..within)));
            child.kill().unwrap();
        });
        assert_eq!(child.wait().unwrap().code(), None, "the child failed by itself");

        let mut phase = "";
        for line in &seen {
            match line.split_once(' ') {
                Some((writer, step)) => {
                    acknowledged[writer.parse::<usize>().unwrap()] = step.parse().unwrap()
                }
                None => phase = line,
            }
        }
        tally.kills += 1;
        tally.during_recovery += u64::from(phase == "opening");
        tally.during_checkpoints += u64::from(phase == "checkpointing");
        // Mostly read-only, which leaves the recovery to the next child.
        let db =
            options(dir.path()).read_only(rng.u32(..10) > 0).open(dir.path().join("db")).unwrap();
        check(&db, &mut acknowledged).unwrap();
    }
    Tally { steps: acknowledged.iter().sum(), ..tally }
}
