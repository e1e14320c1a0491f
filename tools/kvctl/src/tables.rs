//! The commands that list, drop and rename tables.

use serde_json::json;
use tierstone::Db;

use crate::escape::Escaped;
use crate::failure::Result;
use crate::output::Output;
use crate::record::Record;

/// The most tables that a hint names.
const HINTED: usize = 5;

pub fn list(db: &Db, out: &mut Output) -> Result {
    let print = |name: &String| out.result(&Record::table(name), Escaped(name.as_bytes()));
    db.tables()?.iter().try_for_each(print)
}

pub fn drop(db: &Db, table: &str, out: &mut Output) -> Result {
    db.drop_table(table)?;
    db.close()?;
    out.receipt(&Record::table(table))
}

pub fn rename(db: &Db, from: &str, to: &str, out: &mut Output) -> Result {
    db.rename_table(from, to)?;
    db.close()?;
    out.receipt(&json!({ "from": from, "table": to }))
}

/// Tells a person who has read an empty default table that there are others. A hint is not worth
/// a failure, so errors only leave it out.
pub fn hint_at_others(db: &Db, table: &str, out: &Output) {
    if !out.wants_hints() || table != "default" || !matches!(db.first(), Ok(None)) {
        return;
    }
    let mut others = db.tables().unwrap_or_default();
    others.retain(|name| name != table);
    if !others.is_empty() {
        let names: Vec<_> =
            others.iter().take(HINTED).map(|name| Escaped(name.as_bytes()).to_string()).collect();
        let more = if others.len() > HINTED { ", and more that `kvctl tables` lists" } else { "" };
        out.hint(format_args!(
            "the default table is empty; try --table with {}{more}",
            names.join(", ")
        ));
    }
}
