//! `dump`: tables and their rows as JSON Lines, plain or in a frame.

use crate::access::Access;
use crate::cli::Dump;
use crate::failure::{Failure, Result};
use crate::frame::{Digest, Mark};
use crate::output::Output;
use crate::record::Record;

/// Begins the frame. It comes before anything that can fail, so that any failure leaves a dump
/// that is cut, and not an empty one.
pub fn begin(dump: &Dump, out: &mut Output) -> Result {
    if dump.checked { out.json(&Mark::Begin) } else { Ok(()) }
}

pub fn dump(access: &Access, dump: &Dump, out: &mut Output) -> Result {
    let db = access.read(&dump.dir)?;
    let names = if dump.table.is_empty() { &db.tables()? } else { &dump.table };
    // A mistyped name fails before any row is printed.
    dump.table.iter().try_for_each(|name| db.open_table(name).map(drop))?;
    let progress = out.row_counter("dumping");
    let (mut digest, mut line) = (dump.checked.then(Digest::default), Vec::new());
    let mut print = |record: Record| {
        let Some(digest) = &mut digest else { return out.json(&record) };
        line.clear();
        serde_json::to_writer(&mut line, &record).map_err(|e| Failure::Output(e.into()))?;
        digest.add(&line);
        line.push(b'\n');
        out.raw(&line)
    };
    for name in names {
        print(Record::table(name))?;
        let mut rows = db.open_table(name)?.scan(..);
        while let Some((key, value)) = rows.next_ref().transpose()? {
            print(Record::row(name, key, Some(value)))?;
            progress.inc(1);
        }
    }
    digest.map_or(Ok(()), |digest| out.json(&digest.end()))
}
