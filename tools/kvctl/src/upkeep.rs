//! The commands that work on a whole database.

use std::path::Path;

use indicatif::HumanBytes;
use serde_json::{Value, json};
use tierstone::{Bytes, Db, Lost, Salvaged};

use crate::access::Access;
use crate::cli::Copy;
use crate::escape::Escaped;
use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::record;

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
    let found = with_spinner(out, "verifying", || db.verify())?;
    let (used, free) = (HumanBytes(found.used_bytes), HumanBytes(found.free_bytes));
    let counts = format!("tables {}, rows {}, blocks {}", found.tables, found.rows, found.blocks);
    out.result(&found, format_args!("sound: {counts}, {used} used, {free} free"))
}

pub fn compact(db: &Db, out: &mut Output) -> Result {
    let before = db.stats().space.file_bytes;
    with_spinner(out, "compacting", || db.compact())?;
    let after = db.stats().space.file_bytes;
    db.close()?;
    out.result(
        &json!({ "before_bytes": before, "after_bytes": after }),
        format_args!("compacted from {} to {}", HumanBytes(before), HumanBytes(after)),
    )
}

pub fn backup(db: &Db, to: &Path, out: &mut Output) -> Result {
    with_spinner(out, "copying", || db.backup(to))?;
    report_copy(to, out)
}

pub fn copy(access: &Access, copy: &Copy, out: &mut Output) -> Result {
    let (options, db) = (access.for_copy(copy)?, access.read(&copy.from)?);
    with_spinner(out, "copying", || db.backup_with(&copy.to, &options))?;
    report_copy(&copy.to, out)
}

fn report_copy(to: &Path, out: &mut Output) -> Result {
    out.result(&json!({ "to": to.to_string_lossy() }), format_args!("copied to {}", to.display()))
}

pub fn salvage(access: &Access, dir: &Path, to: &Path, out: &mut Output) -> Result {
    let Salvaged { rows, lost, log_damage, .. } =
        with_spinner(out, "salvaging", || access.options.salvage(dir, to))?;
    let log_damage = log_damage.map(|error| error.to_string());

    let mut lines = vec![format!("rows saved: {rows}")];
    lines.extend(lost.iter().map(loss_as_text));
    lines.extend(log_damage.iter().map(|cause| format!("lost: the end of the log: {cause}")));
    let losses: Vec<_> = lost.iter().map(loss_as_json).collect();
    let json = json!({ "rows": rows, "lost": losses, "log_damage": log_damage });

    match out.result(&json, lines.join("\n")).and_then(|()| out.flush()) {
        Err(failure) if !failure.is_closed_pipe() => Err(failure),
        // A loss shows in the exit code even if nobody reads the report.
        _ if !lost.is_empty() || log_damage.is_some() => Err(Failure::PartlySalvaged),
        printed => printed,
    }
}

fn loss_as_text(Lost { table, start, end, cause, .. }: &Lost) -> String {
    let Some(table) = table else { return format!("lost: the names of some tables: {cause}") };
    let edge = |key: &Option<Bytes>, otherwise: &str| {
        key.as_ref().map_or(otherwise.into(), |key| format!("\"{}\"", Escaped(key)))
    };
    let (start, end) = (edge(start, "its start"), edge(end, "its end"));
    format!("lost: table {}, from {start} up to {end}: {cause}", Escaped(table.as_bytes()))
}

fn loss_as_json(lost: &Lost) -> Value {
    let mut json = json!({ "table": lost.table, "cause": lost.cause.to_string() });
    for (name, key) in [("start", &lost.start), ("end", &lost.end)] {
        match record::encode(key.as_deref()) {
            (Some(text), _) => json[name] = text.into(),
            (_, Some(base64)) => json[format!("{name}_base64")] = base64.into(),
            (None, None) => {}
        }
    }
    json
}

fn with_spinner<T>(out: &Output, doing: &'static str, work: impl FnOnce() -> T) -> T {
    let _spinner = out.spinner(doing);
    work()
}
