//! `load`. Whatever stops it, the database holds the input up to some line, and the error says
//! which. For a plain dump with a bad line, that is the line before. Any other input is checked to
//! its end before anything is written, unless it is too long for that and comes through a pipe.
//!
//! [`source`] gives the rows of an input, from its [`text`] and the [`parser`] of its format:
//! [`jsonl`], [`csv`] (on top of [`fields`]), [`mdb`] or [`ldb`].

mod csv;
mod fields;
mod jsonl;
mod ldb;
mod mdb;
mod parser;
mod source;
mod text;

use std::fmt;
use std::io::{self, Read};

use serde::Serialize;
use tierstone::{Db, Error, Transaction};

use crate::access::Access;
use crate::cli::{Format, Load};
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::Output;
use crate::record::Entry;
use source::{Source, stopped};

/// The input that one commit takes: enough to make its sync cheap, and little to hold in memory.
const BATCH_BYTES: usize = 4 << 20;

/// How much of the input is durable.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Written {
    lines: u64,
    rows: u64,
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self { lines: 0, .. } => f.write_str("no row was written"),
            Self { lines, rows } => {
                write!(f, "all up to line {lines} was written (rows: {rows}), and no later row")
            }
        }
    }
}

pub fn load(access: &Access, load: &Load, out: &mut Output) -> Result {
    // The input is opened first, so that a mistyped one leaves no new database behind.
    let (mut input, len) = input::open(&load.file)?;
    let existing = match access.write(&load.dir, false) {
        Err(Failure::Engine(Error::NotFound { .. })) if load.create => None,
        opened => Some(opened?),
    };
    let ahead = out.with_spinner("checking", || check_ahead(load, &mut input, len.is_some()))?;
    let db = existing.map_or_else(|| access.write(&load.dir, true), Ok)?;

    let progress = out.byte_bar("loading", len);
    let mut source = Source::new(load, progress.wrap_read(ahead.chain(input)))?;
    let mut loader = Loader::new(&db);
    let result = loader.read(&mut source).and_then(|()| Ok(db.close()?));
    let written = loader.written;
    result.map_err(|cause| source.stopped(cause, written))?;
    progress.finish_and_clear();
    source.warnings().iter().for_each(|warning| out.warn(warning));
    out.result(&written, format_args!("rows loaded: {}", written.rows))
}

/// Checks the input before anything is written, where its end is within reach. Returns what that
/// has taken from `input`.
fn check_ahead(load: &Load, input: &mut impl Read, is_file: bool) -> Result<io::Cursor<Vec<u8>>> {
    let mut ahead = Vec::new();
    let unread = |cause| stopped(load, 1, Failure::reading(&load.file)(cause), Written::default());
    let is_whole =
        input.take(BATCH_BYTES as u64).read_to_end(&mut ahead).map_err(unread)? < BATCH_BYTES;
    let again = || -> Result<Box<dyn Read>> {
        Ok(if is_whole { Box::new(&ahead[..]) } else { input::open(&load.file)?.0 })
    };
    if is_whole || is_file {
        let is_dump = load.format == Format::Jsonl;
        if load.checked || (is_dump && jsonl::starts_with_mark(&ahead, load.encoding)) {
            Source::frames(load, again()?)?.check()?;
        }
        if !is_dump || load.table.is_some() {
            Source::new(load, again()?)?.check()?;
        }
    }
    Ok(io::Cursor::new(ahead))
}

struct Loader<'a> {
    db: &'a Db,
    batch: Option<Transaction>,
    /// What will have been written once the batch commits.
    staged: Written,
    written: Written,
}

impl<'a> Loader<'a> {
    fn new(db: &'a Db) -> Self {
        Self { db, batch: None, staged: Written::default(), written: Written::default() }
    }

    fn read(&mut self, source: &mut Source) -> Result {
        let mut batch_start = 0;
        loop {
            match self.stage_next(source) {
                Err(failure) if source.is_in_doubt() => return Err(failure),
                Err(failure) => return self.commit().and(Err(failure)),
                Ok(false) => return self.commit(),
                Ok(true) if source.bytes_read() - batch_start >= BATCH_BYTES as u64 => {
                    batch_start = source.bytes_read();
                    self.commit()?;
                }
                Ok(true) => {}
            }
        }
    }

    /// Adds what comes next to the batch, or fails and leaves the batch as it was. Returns false at
    /// the end of the input.
    fn stage_next(&mut self, source: &mut Source) -> Result<bool> {
        let Some(line) = source.next_line()? else { return Ok(false) };
        if let Some(Entry { table, row }) = source.parse(&line)? {
            let table = self.db.table(table.as_deref().unwrap_or("default"))?;
            if let Some((key, value)) = row {
                self.batch.get_or_insert_with(|| self.db.begin()).put(&table, key, value)?;
                self.staged.rows += 1;
            }
        }
        self.staged.lines = source.line_number();
        Ok(true)
    }

    fn commit(&mut self) -> Result {
        self.batch.take().map_or(Ok(()), Transaction::commit)?;
        self.written = self.staged;
        Ok(())
    }
}
