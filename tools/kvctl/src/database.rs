//! `stats`, `verify` and `compact`: the commands that describe, check and shrink the data file.

use indicatif::HumanBytes;
use serde_json::{Value, json};
use tierstone::Db;

use crate::failure::Result;
use crate::output::Output;

pub fn stats(db: &Db, out: &mut Output) -> Result {
    let mut stats = json!(db.stats());
    // kvctl opens none.
    stats.as_object_mut().and_then(|fields| fields.remove("tier"));
    out.result(&stats, flatten("", &stats).join("\n"))
}

/// A line for each figure, named by its path.
fn flatten(path: &str, value: &Value) -> Vec<String> {
    let Value::Object(fields) = value else { return vec![format!("{path}\t{value}")] };
    let dot = if path.is_empty() { "" } else { "." };
    fields.iter().flat_map(|(name, value)| flatten(&format!("{path}{dot}{name}"), value)).collect()
}

pub fn verify(db: &Db, out: &mut Output) -> Result {
    let found = out.with_spinner("verifying", || db.verify())?;
    let (used, free) = (HumanBytes(found.used_bytes), HumanBytes(found.free_bytes));
    let counts = format!("tables {}, rows {}, blocks {}", found.tables, found.rows, found.blocks);
    out.result(&found, format_args!("sound: {counts}, {used} used, {free} free"))
}

pub fn compact(db: &Db, out: &mut Output) -> Result {
    let before = db.stats().space.file_bytes;
    out.with_spinner("compacting", || db.compact())?;
    let after = db.stats().space.file_bytes;
    db.close()?;
    out.result(
        &json!({ "before_bytes": before, "after_bytes": after }),
        format_args!("compacted from {} to {}", HumanBytes(before), HumanBytes(after)),
    )
}
