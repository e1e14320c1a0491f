//! The rows of an input, in any format. Each is within the limits, and bound for the right table.

use std::io::Read;

use super::Written;
use super::csv::Csv;
use super::jsonl::JsonLines;
use super::ldb::Ldb;
use super::mdb::Mdb;
use super::parser::Parser;
use super::text::Text;
use crate::cli::{Format, Load};
use crate::failure::{Failure, Result};
use crate::input::check_limits;
use crate::output::Warning;
use crate::record::Entry;

/// Old DOS tools end a file with this.
const END_OF_FILE: &str = "\u{1a}";

pub struct Source<'a> {
    load: &'a Load,
    text: Text<'a>,
    parser: Box<dyn Parser + 'a>,
    /// Whether every line so far was blank.
    is_empty: bool,
    /// Under `--table`, the table that the input gave its first row.
    first_table: Option<String>,
}

impl<'a> Source<'a> {
    pub fn new(load: &'a Load, input: impl Read + 'a) -> Result<Self> {
        let parser: Box<dyn Parser> = match load.format {
            Format::Jsonl => Box::new(JsonLines::new(load.checked)),
            Format::Csv => Box::new(Csv::new(&load.columns, None)),
            Format::Tsv => Box::new(Csv::new(&load.columns, Some(b'\t'))),
            Format::MdbDump => Box::new(Mdb::default()),
            Format::Ldb => Box::new(Ldb::default()),
        };
        Ok(Self { load, text: Text::new(load, input)?, parser, is_empty: true, first_table: None })
    }

    /// One that follows the frames of a checked dump, and gives no rows.
    pub fn frames(load: &'a Load, input: impl Read + 'a) -> Result<Self> {
        let parser = Box::new(JsonLines::frames_only(load.checked));
        Ok(Self { parser, ..Self::new(load, input)? })
    }

    /// Reads to the end, only to find what is wrong.
    pub fn check(mut self) -> Result {
        let mut read = || {
            while let Some(line) = self.next_line()? {
                self.parse(&line)?;
            }
            Ok(())
        };
        read().map_err(|cause| self.stopped(cause, Written::default()))
    }

    /// Gives `None` only at the end of an input that is whole.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        match self.text.next_line()? {
            Some(line) if line != END_OF_FILE => Ok(Some(line)),
            _ => self.parser.finish().map(|()| None),
        }
    }

    pub fn parse(&mut self, line: &str) -> Result<Option<Entry>> {
        // Any line may start with a byte-order mark, since files get concatenated.
        let line = line.trim_start_matches('\u{feff}');
        self.is_empty &= line.trim().is_empty();
        let Some(mut entry) = self.parser.parse(line, &mut self.text)? else { return Ok(None) };
        // Before the table is opened, or a refused row would still create it.
        entry.row.iter().try_for_each(|(key, value)| check_limits(key, value))?;
        if let Some(target) = &self.load.table {
            let named = entry.table.replace(target.clone());
            if entry.row.is_some() {
                self.refuse_second_table(named.as_deref().unwrap_or("default"))?;
            }
        }
        Ok(Some(entry))
    }

    /// Rows of two tables could overwrite each other in one.
    fn refuse_second_table(&mut self, table: &str) -> Result {
        match self.first_table.get_or_insert_with(|| table.into()) {
            first if first == table => Ok(()),
            first => Failure::invalid(format!(
                "--table would merge the rows of \"{first}\" and \"{table}\": dump one table at a time"
            )),
        }
    }

    pub fn line_number(&self) -> u64 {
        self.text.lines.number()
    }

    pub fn bytes_read(&self) -> u64 {
        self.text.bytes_read
    }

    pub fn is_in_doubt(&self) -> bool {
        self.parser.is_in_doubt()
    }

    pub fn warnings(&self) -> Vec<Warning> {
        if self.is_empty { vec![Warning::EMPTY_INPUT] } else { self.parser.warnings() }
    }

    /// The failure of a load that got as far as this.
    pub fn stopped(&self, cause: Failure, written: Written) -> Failure {
        stopped(self.load, self.line_number().max(1), cause, written)
    }
}

pub fn stopped(load: &Load, line: u64, cause: Failure, written: Written) -> Failure {
    Failure::Load { file: load.file.clone(), line, cause: Box::new(cause), written }
}
