//! A workload whose every row follows from a few counters in the same state.

use tierstone::{Db, Result};

use crate::data::{key, noise};

pub const WRITERS: u64 = 2;
const SLOTS: u64 = 1500;
const LOADED: u64 = 300;

/// How many steps each writer has made.
pub type Steps = [u64; WRITERS as usize];

/// Any [`SLOTS`] steps in a row go to different slots.
fn slot(writer: u64, step: u64) -> String {
    key(step * 389 % SLOTS * WRITERS + writer)
}

/// `None` for a step that deletes.
fn value(step: u64) -> Option<Vec<u8>> {
    let len = if step.is_multiple_of(211) { 20_000 } else { step as usize % 900 };
    (!step.is_multiple_of(7)).then(|| noise(step, len))
}

/// Creates the tables.
pub fn prepare(db: &Db) -> Result<()> {
    db.table("steps").and_then(|_| db.table("loaded")).map(drop)
}

pub fn steps(db: &Db) -> Result<Steps> {
    let (table, mut steps) = (db.open_table("steps")?, Steps::default());
    for (writer, step) in (0..).zip(&mut steps) {
        *step =
            table.get(key(writer))?.map_or(0, |n| u64::from_le_bytes(n[..].try_into().unwrap()));
    }
    Ok(steps)
}

pub fn make_step(db: &Db, writer: u64, step: u64) -> Result<()> {
    let mut batch = db.batch();
    match value(step) {
        Some(value) => batch.put(db, slot(writer, step), value)?,
        None => batch.delete(db, slot(writer, step))?,
    }
    batch.put(&db.open_table("steps")?, key(writer), step.to_le_bytes())?;
    batch.commit()
}

/// Loads a table again, whose rows go past the log. The row `full` is there only while they are.
pub fn reload(db: &Db) -> Result<()> {
    let (flags, loaded) = (db.open_table("steps")?, db.open_table("loaded")?);
    flags.delete("full")?;
    loaded.delete_range(..)?;
    loaded.bulk_load((0..LOADED).map(|n| (key(n), noise(n, 200))))?;
    flags.put("full", "")
}

/// Reads every row, and returns the steps that they show.
///
/// # Panics
///
/// If they are not those of one moment.
pub fn check(db: &Db) -> Result<Steps> {
    let steps = steps(db)?;
    let mut expected = Vec::new();
    for (writer, last) in (0..).zip(steps) {
        let recent = last.saturating_sub(SLOTS) + 1..=last;
        expected.extend(recent.filter_map(|step| Some((slot(writer, step), value(step)?))));
    }
    expected.sort();
    // Gets and scans leave different things in the cache.
    for (key, value) in expected.iter().step_by(37) {
        assert!(db.get(key)?.is_some_and(|found| found == value), "{key} is wrong at {steps:?}");
    }
    let found = db.scan(..).collect::<Result<Vec<_>>>()?;
    assert_eq!(found.len(), expected.len(), "at {steps:?}");
    for (found, (key, value)) in found.iter().zip(&expected) {
        assert!(found.0 == key && found.1 == value, "{key} is wrong at {steps:?}");
    }

    let mut loaded = 0;
    for row in db.open_table("loaded")?.scan(..) {
        assert!(row? == (key(loaded).into(), noise(loaded, 200).into()));
        loaded += 1;
    }
    let may_be_empty = !db.open_table("steps")?.contains_key("full")?;
    assert!(loaded == LOADED || loaded == 0 && may_be_empty, "{loaded} rows of a bulk load");
    Ok(steps)
}
