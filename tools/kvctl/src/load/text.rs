//! The input as lines of checked UTF-8.

use std::io::{self, Read};
use std::path::Path;

use tierstone::{MAX_KEY_LEN, MAX_VALUE_LEN};
use tierstone_text::Lines;

use crate::cli::{Format, Load};
use crate::failure::{Failure, Result};

/// A byte takes at most six in JSON, and fewer in any other format.
pub const LONGEST_ROW: usize = 6 * (MAX_VALUE_LEN + 2 * MAX_KEY_LEN);

pub struct Text<'a> {
    pub lines: Lines<'a>,
    pub bytes_read: u64,
    load: &'a Load,
}

impl<'a> Text<'a> {
    pub fn new(load: &'a Load, input: impl Read + 'a) -> Result<Self> {
        let lines = Lines::new(input, load.encoding, LONGEST_ROW).map_err(unread(&load.file))?;
        Ok(Self { lines, bytes_read: 0, load })
    }

    /// The next line, with its end.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        let Some(line) = self.lines.read().map_err(unread(&self.load.file))? else {
            return Ok(None);
        };
        self.bytes_read += line.len() as u64;
        if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..] = line[..] {
            return Failure::invalid(
                "this looks like UTF-32, or UTF-16 among other text: convert the input to UTF-8",
            );
        }
        String::from_utf8(line).map(Some).map_err(|error| {
            let binary = match self.load.format {
                Format::Jsonl => ", or use `key_base64` and `value_base64`",
                Format::Ldb => ", or use ldb dump --hex",
                _ => "",
            };
            Failure::Invalid(format!(
                "byte {} is not UTF-8: name the encoding, as in --encoding windows-1252{binary}",
                error.utf8_error().valid_up_to() + 1
            ))
        })
    }
}

fn unread(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| match error.kind() {
        io::ErrorKind::InvalidData => Failure::Invalid(error.to_string()),
        _ => Failure::reading(path)(error),
    }
}
