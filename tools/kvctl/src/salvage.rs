//! `salvage`: copies what is readable, and reports every range that is not.

use std::path::Path;

use serde_json::{Value, json};
use tierstone::{Bytes, Lost, Salvaged};

use crate::access::Access;
use crate::escape::Escaped;
use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::record;

pub fn salvage(access: &Access, dir: &Path, to: &Path, out: &mut Output) -> Result {
    let Salvaged { rows, lost, log_damage, .. } =
        out.with_spinner("salvaging", || access.options.salvage(dir, to))?;
    let log_damage = log_damage.map(|error| error.to_string());

    let mut lines = vec![format!("rows saved: {rows}")];
    lines.extend(lost.iter().map(|lost| loss_as_text(lost, out)));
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

fn loss_as_text(Lost { table, start, end, cause, .. }: &Lost, out: &Output) -> String {
    let Some(table) = table else { return format!("lost: the names of some tables: {cause}") };
    let edge = |key: &Option<Bytes>, otherwise: &str| {
        key.as_ref().map_or(otherwise.into(), |key| format!("\"{}\"", out.shown(key)))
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
