//! Splits a row of CSV into fields. The parser guesses at bad quoting, which lets one stray quote
//! swallow the rows after it, so each field is checked against the text that it came from.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::text::{LONGEST_ROW, Text};
use crate::failure::{Failure, Result};

pub struct Splitter {
    parser: Reader,
    quoting: bool,
}

impl Splitter {
    pub fn new(delimiter: u8, quoting: bool) -> Self {
        Self { parser: ReaderBuilder::new().delimiter(delimiter).quoting(quoting).build(), quoting }
    }

    /// The fields of the row that starts with `line`, which is not blank. A field in quotes may go
    /// on in `rest`.
    pub fn split(&mut self, line: &str, rest: &mut Text) -> Result<Vec<Vec<u8>>> {
        let first_line = rest.lines.number();
        let bad_quote = |problem| {
            Failure::invalid(format!(
                "a quote in the row that starts on line {first_line} {problem}: put the field in \
                 quotes and double those inside it, or use --no-quotes"
            ))
        };
        let (mut text, mut fields) = (Vec::new(), Vec::new());
        append_line(&mut text, line.trim_start_matches('\r'));
        let (mut start, mut at, mut piece, mut field) = (0, 0, [0; 1024], Vec::new());
        loop {
            // The parser would take empty input for the end of the file.
            if at == text.len() {
                match rest.next_line()? {
                    Some(line) if text.len() < LONGEST_ROW => append_line(&mut text, &line),
                    _ => return bad_quote("is never closed"),
                }
            }
            let (result, read, written) = self.parser.read_field(&text[at..], &mut piece);
            at += read;
            field.extend_from_slice(&piece[..written]);
            let ReadFieldResult::Field { record_end } = result else { continue };
            if self.quoting && !is_well_quoted(&text[start..at - 1], &field) {
                return bad_quote("closes before its field ends");
            }
            fields.push(std::mem::take(&mut field));
            start = at;
            if record_end {
                return match text[at..].iter().all(|byte| b"\r\n".contains(byte)) {
                    true => Ok(fields),
                    false => Failure::invalid("some lines end in CR alone: convert them to LF"),
                };
            }
        }
    }
}

fn append_line(text: &mut Vec<u8>, line: &str) {
    text.extend_from_slice(line.as_bytes());
    if !line.ends_with(['\n', '\r']) {
        text.push(b'\n');
    }
}

/// Whether `text` has no quotes around it, or is exactly `field` with its quotes doubled.
fn is_well_quoted(text: &[u8], field: &[u8]) -> bool {
    let doubled =
        field.iter().flat_map(|byte| std::iter::repeat_n(byte, 1 + usize::from(*byte == b'"')));
    match text {
        [b'"', inside @ .., b'"'] => inside.iter().eq(doubled),
        _ => !text.starts_with(b"\""),
    }
}
