//! The output of LMDB's `mdb_dump`. Each database is a header of `name=value` lines, two lines of
//! hex for each row, and an end mark. A named database becomes the table of that name.

use super::parser::Parser;
use super::text::Text;
use crate::escape::from_hex;
use crate::failure::{Failure, Result};
use crate::output::Warning;
use crate::record::Entry;

const REORDERED: Warning = Warning {
    kind: "key_order",
    message: "LMDB sorted these keys as integers or from their ends, and Tierstone sorts by bytes",
};

const ONLY_NAMES: Warning = Warning {
    kind: "named_databases",
    message: "some rows look like LMDB's list of named databases: dump their rows with mdb_dump -a",
};

#[derive(Default)]
pub struct Mdb {
    place: Place,
    table: Option<String>,
    last_key: Option<Vec<u8>>,
    is_reordered: bool,
    lists_databases: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    #[default]
    Start,
    Header,
    Rows,
    AfterEnd,
}

impl Parser for Mdb {
    fn parse(&mut self, line: &str, rest: &mut Text) -> Result<Option<Entry>> {
        let line = without_end(line);
        match (self.place, line.trim()) {
            (Place::Rows, "DATA=END") => self.place = Place::AfterEnd,
            (Place::Rows, _) if !line.is_empty() => return self.row(line, rest).map(Some),
            (_, "") => {}
            (Place::Header, "HEADER=END") => {
                self.place = Place::Rows;
                return Ok(Some(Entry { table: self.table.clone(), row: None }));
            }
            (Place::Header, _) => self.setting(line)?,
            (_, "VERSION=3") => {
                (self.place, self.table, self.last_key) = (Place::Header, None, None)
            }
            _ => {
                return Failure::invalid(
                    "expected VERSION=3, with which mdb_dump begins a database",
                );
            }
        }
        Ok(None)
    }

    fn finish(&self) -> Result {
        if self.place == Place::AfterEnd { Ok(()) } else { cut_short() }
    }

    fn warnings(&self) -> Vec<Warning> {
        let all =
            [self.is_reordered.then_some(REORDERED), self.lists_databases.then_some(ONLY_NAMES)];
        all.into_iter().flatten().collect()
    }
}

impl Mdb {
    fn setting(&mut self, line: &str) -> Result {
        match line.split_once('=') {
            Some(("database", name)) => self.table = Some(name.into()),
            // LMDB 0.9.24 prints a backslash as itself, and the byte 0x41 as `\41` too.
            Some(("format", format)) if format.trim() != "bytevalue" => {
                return Failure::invalid("only hex keeps every byte: run mdb_dump without -p");
            }
            Some(("integerkey" | "reversekey", _)) => self.is_reordered = true,
            // The rest is about LMDB's own file.
            Some(_) => {}
            None => return Failure::invalid("expected `name=value` or HEADER=END"),
        }
        Ok(())
    }

    fn row(&mut self, line: &str, rest: &mut Text) -> Result<Entry> {
        let key = bytes(line)?;
        // The end mark is still to come, so a line without an end may have lost digits.
        let value = match rest.next_line()? {
            Some(line) if line.ends_with(['\n', '\r']) => bytes(without_end(&line))?,
            _ => return cut_short(),
        };
        if self.last_key.replace(key.clone()).as_ref() == Some(&key) {
            return Failure::invalid(
                "this key has several values (dupsort), and a table keeps only one for each key",
            );
        }
        self.lists_databases |= self.table.is_none() && describes_database(&value);
        Ok(Entry { table: self.table.clone(), row: Some((key, value)) })
    }
}

/// Whether `value` looks like what a 64-bit LMDB keeps under a database's name: padding, flags and
/// a depth, then three counts of pages, a count of rows and the root, of which only an empty
/// database has none.
fn describes_database(value: &[u8]) -> bool {
    match value {
        [_, _, 0, 0, _, 0, 0, 0, counts @ ..] => counts == [&[0; 32][..], &[0xff; 8]].concat(),
        [_, _, 0, 0, _, 0, 1..=32, 0, counts @ ..] => {
            counts.len() == 40 && counts.chunks(8).all(|count| count[5..] == [0; 3])
        }
        _ => false,
    }
}

fn without_end(line: &str) -> &str {
    line.trim_end_matches(['\n', '\r'])
}

fn bytes(line: &str) -> Result<Vec<u8>> {
    // An editor may have taken the space from the line of an empty value.
    if !line.is_empty() && !line.starts_with(' ') {
        return Failure::invalid("expected a key or its value, as a space and hex digits");
    }
    from_hex(line.trim().as_bytes()).map_err(Failure::Invalid)
}

fn cut_short<T>() -> Result<T> {
    Failure::invalid("the dump is cut short: it does not end in DATA=END")
}
