//! `load`. Whatever stops it, the database holds the input up to some line, and the error says
//! which. For bad input that is the line before the bad one. A checked dump that is not whole
//! changes nothing, unless it is too long to be read to its end first, and comes through a pipe.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use serde::Serialize;
use tierstone::{Db, Error, MAX_KEY_LEN, MAX_VALUE_LEN, Transaction};

use crate::access::Access;
use crate::cli::Load;
use crate::failure::{Failure, Result};
use crate::frame::{Frames, Mark};
use crate::input::{self, check_limits};
use crate::output::Output;
use crate::record::Entry;

/// The input that one commit takes: enough to make its sync cheap, and little to hold in memory.
const BATCH_BYTES: usize = 4 << 20;

/// A byte takes at most six in JSON.
const LONGEST_LINE: usize = 6 * (MAX_VALUE_LEN + 2 * MAX_KEY_LEN);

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
    let (input, len) = input::open(&load.file)?;
    let existing = match access.write(&load.dir, false) {
        Err(Failure::Engine(Error::NotFound { .. })) if load.create => None,
        opened => Some(opened?),
    };
    let mut input = BufReader::new(input);
    let ahead = check_ahead(load, &mut input, len.is_some())?;
    let db = existing.map_or_else(|| access.write(&load.dir, true), Ok)?;

    let progress = out.byte_bar("loading", len);
    let mut loader = Loader::new(&db, Frames::new(load.checked));
    let result = loader.read(BufReader::new(progress.wrap_read(ahead.chain(input))), &load.file);
    let Loader { line, written, is_empty, .. } = loader;
    result.and_then(|()| Ok(db.close()?)).map_err(|cause| stopped(line, cause, written))?;
    drop(progress);
    if is_empty {
        out.warn_of_empty_input();
    }
    out.result(&written, format_args!("rows loaded: {}", written.rows))
}

fn stopped(line: u64, cause: Failure, written: Written) -> Failure {
    Failure::Load { line, cause: Box::new(cause), written }
}

/// Checks the frame of a checked dump before anything is written, where its end is within reach.
/// Returns what that has taken from `input`.
fn check_ahead(
    load: &Load,
    input: &mut impl BufRead,
    is_file: bool,
) -> Result<io::Cursor<Vec<u8>>> {
    let unread = |cause| stopped(1, Failure::reading(&load.file)(cause), Written::default());
    let mut ahead = Vec::new();
    input.take(100).read_until(b'\n', &mut ahead).map_err(unread)?;
    if load.checked || text_of(&ahead).is_ok_and(|first| Mark::parse(first.trim()).is_some()) {
        if is_file && let (again, Some(_)) = input::open(&load.file)? {
            check_frames(load, BufReader::new(again))?;
        } else if input.take(BATCH_BYTES as u64).read_to_end(&mut ahead).map_err(unread)?
            < BATCH_BYTES
        {
            check_frames(load, &ahead[..])?;
        }
    }
    Ok(io::Cursor::new(ahead))
}

fn check_frames(load: &Load, mut input: impl BufRead) -> Result {
    let (mut frames, mut number) = (Frames::new(load.checked), 0);
    let mut check = || {
        while let Some(line) = next_line(&mut input).map_err(Failure::reading(&load.file))? {
            number += 1;
            frames.follow(text_of(&line)?.trim())?;
        }
        frames.finish()
    };
    check().map_err(|cause| stopped(number.max(1), cause, Written::default()))
}

struct Loader<'a> {
    db: &'a Db,
    frames: Frames,
    batch: Option<Transaction>,
    batch_bytes: usize,
    /// The line being read, from 1.
    line: u64,
    /// Whether every line so far was blank.
    is_empty: bool,
    /// What will have been written once the batch commits.
    staged: Written,
    written: Written,
}

impl<'a> Loader<'a> {
    fn new(db: &'a Db, frames: Frames) -> Self {
        let (staged, written) = Default::default();
        Self { db, frames, batch: None, batch_bytes: 0, line: 0, is_empty: true, staged, written }
    }

    fn read(&mut self, mut input: impl BufRead, path: &Path) -> Result {
        while let Some(line) = next_line(&mut input).transpose() {
            self.line += 1;
            match line.map_err(Failure::reading(path)).and_then(|line| self.stage(&line)) {
                Err(failure) if self.frames.is_in_doubt() => return Err(failure),
                Err(failure) => return self.commit().and(Err(failure)),
                Ok(()) if self.batch_bytes >= BATCH_BYTES => self.commit()?,
                Ok(()) => {}
            }
        }
        self.frames.finish()?;
        self.commit()
    }

    /// Adds a line to the batch, or fails and leaves the batch as it was.
    fn stage(&mut self, line: &[u8]) -> Result {
        let text = text_of(line)?;
        self.is_empty &= text.trim().is_empty();
        if self.frames.follow(text.trim())? {
            let Entry { table, row } = Entry::parse(text).map_err(Failure::Invalid)?;
            // Before the table is opened, or a refused row would still create it.
            row.iter().try_for_each(|(key, value)| check_limits(key, value))?;
            let table = self.db.table(table)?;
            if let Some((key, value)) = row {
                self.batch.get_or_insert_with(|| self.db.begin()).put(&table, key, value)?;
                self.staged.rows += 1;
            }
        }
        self.staged.lines = self.line;
        self.batch_bytes += line.len();
        Ok(())
    }

    fn commit(&mut self) -> Result {
        self.batch.take().map_or(Ok(()), Transaction::commit)?;
        (self.batch_bytes, self.written) = (0, self.staged);
        Ok(())
    }
}

/// Stops early at a zero, which JSON never has, or where no row could be as long. Either is then
/// refused, so that a device or a binary file is not read into memory.
fn next_line(input: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    loop {
        let (start, piece) = (line.len(), input.take(1 << 20).read_until(b'\n', &mut line)?);
        if line.pop_if(|last| *last == b'\n').is_some() {
            return Ok(Some(line));
        } else if piece == 0 || line[start..].contains(&0) || line.len() > LONGEST_LINE {
            return Ok((!line.is_empty()).then_some(line));
        }
    }
}

/// A line's text. Any line may start with a byte-order mark, since files get concatenated.
fn text_of(line: &[u8]) -> Result<&str> {
    let problem = match (line, str::from_utf8(line)) {
        ([0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..], _) => {
            "this looks like UTF-16 or UTF-32: convert the input to UTF-8".into()
        }
        (_, Ok(text)) => return Ok(text.trim_start_matches('\u{feff}')),
        (_, Err(error)) => format!(
            "byte {} is not UTF-8: convert the input, or use `key_base64` and `value_base64`",
            error.valid_up_to() + 1
        ),
    };
    Err(Failure::Invalid(problem))
}
