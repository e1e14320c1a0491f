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
    // That is also what a command before it in a pipeline leaves when it fails.
    let is_empty_pipe = value.is_empty() && put.value_file.as_ref().is_some_and(|path| path == "-");
    let db = access.write(dir, put.create)?;
    if put.create { db.table(table) } else { db.open_table(table) }?.put(&key.0, value)?;
    db.close()?;
    if is_empty_pipe {
        out.warn_of_empty_input();
    }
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
