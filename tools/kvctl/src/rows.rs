//! The commands that read rows, or write one.

use std::ops::Bound::{Excluded, Included, Unbounded};

use tierstone::Db;

use crate::access::Access;
use crate::cli::{Put, Row, Scan};
use crate::escape::Escaped;
use crate::failure::{Failure, Result};
use crate::input::{check_limits, read_value};
use crate::output::Output;
use crate::record::Record;

pub fn get(access: &Access, Row { dir, key, table }: &Row, raw: bool, out: &mut Output) -> Result {
    let value = access.read(dir)?.open_table(table)?.get(&key.0)?;
    let value = value.ok_or_else(|| Failure::NoSuchKey(key.0.clone()))?;
    if raw {
        return out.raw(&value);
    }
    out.result(&Record::row(table, &key.0, Some(&value)), Escaped(&value))
}

pub fn put(access: &Access, put: &Put, out: &mut Output) -> Result {
    let Row { dir, key, table } = &put.row;
    let value = match (&put.value, &put.value_file) {
        (Some(value), _) => value.0.clone(),
        (None, Some(path)) => read_value(path)?,
        (None, None) => unreachable!("the parser demands one of them"),
    };
    check_limits(&key.0, &value)?;
    let db = access.write(dir, put.create)?;
    if put.create { db.table(table) } else { db.open_table(table) }?.put(&key.0, value)?;
    db.close()?;
    out.receipt(&Record::row(table, &key.0, None))
}

pub fn delete(access: &Access, Row { dir, key, table }: &Row, out: &mut Output) -> Result {
    let db = access.write(dir, false)?;
    db.open_table(table)?.delete(&key.0)?;
    db.close()?;
    out.receipt(&Record::row(table, &key.0, None))
}

pub fn scan(access: &Access, scan: &Scan, out: &mut Output) -> Result {
    let table = access.read(&scan.dir)?.open_table(&scan.table)?;
    let mut rows = match &scan.prefix {
        Some(prefix) => table.scan_prefix(&prefix.0),
        None => table.scan((
            scan.start.as_ref().map_or(Unbounded, |key| Included(key.0.clone())),
            scan.end.as_ref().map_or(Unbounded, |key| Excluded(key.0.clone())),
        )),
    };
    for _ in 0..scan.limit.unwrap_or(usize::MAX) {
        let row = if scan.reverse { rows.next_back_ref() } else { rows.next_ref() };
        let Some((key, value)) = row.transpose()? else { break };
        if scan.keys_only {
            out.result(&Record::row(&scan.table, key, None), Escaped(key))?;
        } else {
            let record = Record::row(&scan.table, key, Some(value));
            out.result(&record, format_args!("{}\t{}", Escaped(key), Escaped(value)))?;
        }
    }
    Ok(())
}

pub fn tables(db: &Db, out: &mut Output) -> Result {
    let print = |name: &String| out.result(&Record::table(name), Escaped(name.as_bytes()));
    db.tables()?.iter().try_for_each(print)
}

/// Dumps the tables in `only`, or all if it is empty.
pub fn dump(db: &Db, only: &[String], out: &mut Output) -> Result {
    let names = if only.is_empty() { &db.tables()? } else { only };
    // A mistyped name fails before anything is printed.
    only.iter().try_for_each(|name| db.open_table(name).map(drop))?;
    let progress = out.row_counter("dumping");
    for name in names {
        out.json(&Record::table(name))?;
        let mut rows = db.open_table(name)?.scan(..);
        while let Some((key, value)) = rows.next_ref().transpose()? {
            out.json(&Record::row(name, key, Some(value)))?;
            progress.inc(1);
        }
    }
    Ok(())
}
