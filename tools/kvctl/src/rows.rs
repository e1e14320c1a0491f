//! The commands that read or write rows: one, or a range.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use serde_json::json;

use crate::access::Access;
use crate::cli::{Put, Range, Row, Scan};
use crate::failure::{Failure, Result};
use crate::input::{check_limits, read_value};
use crate::output::{Output, Warning};
use crate::record::Record;
use crate::tables;

pub fn get(access: &Access, Row { dir, key, table }: &Row, raw: bool, out: &mut Output) -> Result {
    let value = access.read(dir)?.open_table(table)?.get(&key.0)?;
    let value = value.ok_or_else(|| Failure::NoSuchKey(key.0.clone()))?;
    if raw {
        return out.raw(&value);
    }
    out.result(&Record::row(table, &key.0, Some(&value)), out.shown(&value))
}

pub fn put(access: &Access, put: &Put, out: &mut Output) -> Result {
    let Row { dir, key, table } = &put.row;
    let value = match (&put.value, &put.value_file) {
        (Some(value), _) => value.0.clone(),
        (None, Some(path)) => read_value(path)?,
        (None, None) => unreachable!("the parser demands one of them"),
    };
    check_limits(&key.0, &value)?;
    // That is also what a command before it in a pipeline leaves when it fails.
    let is_empty_pipe = value.is_empty() && put.value_file.as_ref().is_some_and(|path| path == "-");
    let db = access.write(dir, put.create)?;
    if put.create { db.table(table) } else { db.open_table(table) }?.put(&key.0, value)?;
    db.close()?;
    if is_empty_pipe {
        out.warn(&Warning::EMPTY_INPUT);
    }
    out.receipt(&Record::row(table, &key.0, None))
}

pub fn delete(access: &Access, Row { dir, key, table }: &Row, out: &mut Output) -> Result {
    let db = access.write(dir, false)?;
    db.open_table(table)?.delete(&key.0)?;
    db.close()?;
    out.receipt(&Record::row(table, &key.0, None))
}

pub fn delete_range(access: &Access, range: &Range, out: &mut Output) -> Result {
    let db = access.write(&range.dir, false)?;
    db.open_table(&range.table)?.delete_range(bounds(range))?;
    db.close()?;
    out.receipt(&Record::table(&range.table))
}

pub fn scan(access: &Access, scan: &Scan, out: &mut Output) -> Result {
    let Range { dir, table, .. } = &scan.range;
    let db = access.read(dir)?;
    let mut rows = db.open_table(table)?.scan(bounds(&scan.range));
    for _ in 0..scan.limit.unwrap_or(usize::MAX) {
        let row = if scan.reverse { rows.next_back_ref() } else { rows.next_ref() };
        let Some((key, value)) = row.transpose()? else { break };
        if scan.keys_only {
            out.result(&Record::row(table, key, None), out.shown(key))?;
        } else {
            let record = Record::row(table, key, Some(value));
            out.result(&record, format_args!("{}\t{}", out.shown(key), out.shown(value)))?;
        }
    }
    tables::hint_at_others(&db, table, out);
    Ok(())
}

pub fn count(access: &Access, range: &Range, out: &mut Output) -> Result {
    let db = access.read(&range.dir)?;
    let mut keys = db.open_table(&range.table)?.scan(bounds(range)).keys();
    let count = out.with_spinner("counting", || {
        std::iter::from_fn(|| Some(keys.next_ref()?.map(|_| 1))).sum::<tierstone::Result<u64>>()
    })?;
    out.result(&json!({ "table": range.table, "rows": count }), count)?;
    out.flush()?;
    tables::hint_at_others(&db, &range.table, out);
    Ok(())
}

fn bounds(Range { start, end, prefix, .. }: &Range) -> (Bound<Vec<u8>>, Bound<Vec<u8>>) {
    let end = match prefix {
        Some(prefix) => first_key_past(&prefix.0),
        None => end.as_ref().map(|key| key.0.clone()),
    };
    let start = prefix.as_ref().or(start.as_ref()).map(|key| key.0.clone());
    (start.map_or(Unbounded, Included), end.map_or(Unbounded, Excluded))
}

/// The least key that is greater than all with this prefix, if there is one.
fn first_key_past(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}
