//! CSV and TSV as spreadsheets and scripts save them. The first row settles the delimiter and the
//! columns. Where it could mean two things, or a field would be left out, the user must choose.

use super::fields::Splitter;
use super::parser::Parser;
use super::text::Text;
use crate::cli::Columns;
use crate::escape::from_hex;
use crate::failure::{Failure, Result};
use crate::output::Warning;
use crate::record::Entry;

const DELIMITERS: [u8; 4] = *b",;\t|";

const FIRST_ROW_LOADED: Warning = Warning {
    kind: "no_header",
    message: "the first row is not `key,value`, so it was loaded as data: \
              say which it is with --header or --no-header",
};

pub struct Csv<'a> {
    flags: &'a Columns,
    delimiter: Option<u8>,
    splitter: Option<Splitter>,
    layout: Option<Layout>,
}

/// What the first row has shown.
struct Layout {
    key: usize,
    value: usize,
    /// The fields that every row has. Any after them must be empty.
    width: usize,
    header: Option<Vec<Vec<u8>>>,
}

impl<'a> Csv<'a> {
    /// `delimiter` is the format's own, if it has one.
    pub fn new(flags: &'a Columns, delimiter: Option<u8>) -> Self {
        Self { flags, delimiter: flags.delimiter.or(delimiter), splitter: None, layout: None }
    }
}

impl Parser for Csv<'_> {
    fn parse(&mut self, line: &str, rest: &mut Text) -> Result<Option<Entry>> {
        if line.trim().is_empty() {
            return Ok(None);
        }
        let splitter = match &mut self.splitter {
            Some(splitter) => splitter,
            unset => {
                // Excel's way to name the delimiter.
                if let [b's', b'e', b'p', b'=', named] =
                    *line.trim_end_matches(['\r', '\n']).as_bytes()
                {
                    self.delimiter = self.flags.delimiter.or(Some(named));
                    return Ok(None);
                }
                let delimiter = self.delimiter.map_or_else(|| find_delimiter(line), Ok)?;
                unset.insert(Splitter::new(delimiter, !self.flags.no_quotes))
            }
        };
        let mut fields = splitter.split(line, rest)?;
        if self.flags.trim {
            fields.iter_mut().try_for_each(|field| trim(field, self.flags))?;
        }
        // A spreadsheet saves an empty row as its delimiters.
        if fields.iter().all(Vec::is_empty) {
            return Ok(None);
        }
        let layout = match &mut self.layout {
            Some(layout) => layout,
            unset => match unset.insert(Layout::new(&fields, self.flags)?) {
                Layout { header: Some(_), .. } => return Ok(None),
                layout => layout,
            },
        };
        Ok(Some(Entry { table: None, row: Some(layout.row(fields, self.flags)?) }))
    }

    fn finish(&self) -> Result {
        Ok(())
    }

    fn warnings(&self) -> Vec<Warning> {
        let is_guess =
            matches!(self.layout, Some(Layout { header: None, .. })) && !self.flags.no_header;
        is_guess.then_some(FIRST_ROW_LOADED).into_iter().collect()
    }
}

/// The one delimiter that `line` has outside quotes.
fn find_delimiter(line: &str) -> Result<u8> {
    let is_used =
        |delimiter: &u8| line.split('"').step_by(2).any(|text| text.as_bytes().contains(delimiter));
    match DELIMITERS.into_iter().filter(is_used).map(char::from).collect::<Vec<_>>()[..] {
        [] => Ok(b','),
        [only] => Ok(only as u8),
        [a, b, ..] => Failure::invalid(format!(
            "both {a:?} and {b:?} could be the delimiter: name it with --delimiter"
        )),
    }
}

fn has_spaces_around(field: &[u8]) -> bool {
    field.trim_ascii().len() < field.len()
}

fn trim(field: &mut Vec<u8>, flags: &Columns) -> Result {
    // The parser has taken such a quote for data.
    if !flags.no_quotes && !field.starts_with(b"\"") && field.trim_ascii().starts_with(b"\"") {
        return Failure::invalid("a quote follows a space: remove the space, or use --no-quotes");
    }
    *field = field.trim_ascii().to_vec();
    Ok(())
}

/// The columns that the header calls `name`, whatever the case and the spaces around it.
fn named(header: &[Vec<u8>], name: &str) -> Vec<usize> {
    let has_name =
        |&column: &usize| header[column].trim_ascii().eq_ignore_ascii_case(name.trim().as_bytes());
    (0..header.len()).filter(has_name).collect()
}

fn is_usual_header(fields: &[Vec<u8>]) -> bool {
    !named(fields, "key").is_empty() && !named(fields, "value").is_empty()
}

fn without_padding(fields: &[Vec<u8>]) -> &[Vec<u8>] {
    &fields[..fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)]
}

impl Layout {
    fn new(first: &[Vec<u8>], flags: &Columns) -> Result<Self> {
        let chosen = flags.key_column.as_deref().zip(flags.value_column.as_deref());
        let names =
            chosen.or((!flags.no_header && is_usual_header(first)).then_some(("key", "value")));
        if names.is_none() && !flags.header {
            return Ok(Self { key: 0, value: 1, width: 2, header: None });
        }
        let header = without_padding(first);
        let column = |name| match named(header, name)[..] {
            [only] => Ok(only),
            [] => Failure::invalid(format!("the header has no column \"{name}\"")),
            _ => Failure::invalid(format!("the header has several columns \"{name}\"")),
        };
        let (key, value) = match names {
            Some((key, value)) => (column(key)?, column(value)?),
            None => (0, 1),
        };
        if chosen.is_none() && header.len() != 2 {
            return Err(wrong_width(header.len(), 2));
        }
        Ok(Self { key, value, width: header.len(), header: Some(header.to_vec()) })
    }

    fn row(&self, mut fields: Vec<Vec<u8>>, flags: &Columns) -> Result<(Vec<u8>, Vec<u8>)> {
        let filled = without_padding(&fields);
        if fields.len() < self.width || filled.len() > self.width {
            return Err(wrong_width(fields.len(), self.width));
        }
        let is_header = match &self.header {
            Some(header) => filled == header,
            None => !flags.no_header && is_usual_header(filled),
        };
        if is_header {
            return Failure::invalid(
                "this looks like a header, but is not the first row: remove the title or the \
                 repeated header, or leave no header and use --no-header",
            );
        }
        if let Some(header) = &self.header
            && [self.key, self.value].iter().any(|&column| {
                has_spaces_around(&header[column]) && has_spaces_around(&fields[column])
            })
        {
            return Failure::invalid(
                "this row has spaces around a field, and so has the header: drop them with --trim, \
                 or remove the header's if these are data",
            );
        }
        let (key, value) = (fields[self.key].clone(), fields.swap_remove(self.value));
        if key.is_empty() {
            return Failure::invalid("the key is empty");
        }
        let decode = |field: Vec<u8>| match flags.hex {
            true => from_hex(&field).map_err(Failure::Invalid),
            false => Ok(field),
        };
        Ok((decode(key)?, decode(value)?))
    }
}

fn wrong_width(found: usize, width: usize) -> Failure {
    let remedy = match found < width {
        true => "remove any title or comment, or name the delimiter with --delimiter",
        false => {
            "put quotes around a field that holds the delimiter, or choose two columns with \
                  --key-column and --value-column"
        }
    };
    Failure::Invalid(format!("expected {width} fields, and found {found}: {remedy}"))
}
