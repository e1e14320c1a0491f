//! The two lines around a checked dump, which tell a whole one from one that was cut or changed.
//!
//! The checksum is of each line's text, so line ends, blank lines and a byte-order mark may change
//! on the way. Dumps may be concatenated.

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};

/// A line of the frame.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(tag = "dump", rename_all = "lowercase")]
pub enum Mark {
    Begin,
    End { lines: u64, crc32: u32 },
}

impl Mark {
    pub fn parse(line: &str) -> Option<Self> {
        // Rows are many, and need not be parsed twice.
        line.starts_with(r#"{"dump""#).then(|| serde_json::from_str(line).ok())?
    }
}

/// The lines since a frame began.
#[derive(Default)]
pub struct Digest {
    lines: u64,
    hasher: Hasher,
}

impl Digest {
    pub fn add(&mut self, line: &[u8]) {
        self.lines += 1;
        self.hasher.update(line);
    }

    pub fn end(&self) -> Mark {
        Mark::End { lines: self.lines, crc32: self.hasher.clone().finalize() }
    }
}

/// Follows the frames of an input, line by line.
pub struct Frames {
    /// Whether a row outside any frame is an error.
    required: bool,
    open: Option<Digest>,
    any: bool,
    broken: bool,
}

impl Frames {
    pub fn new(required: bool) -> Self {
        Self { required, open: None, any: false, broken: false }
    }

    /// Takes the next line's text, which is trimmed. Returns whether it is a row or a table.
    pub fn follow(&mut self, line: &str) -> Result<bool> {
        let problem = match (Mark::parse(line), &mut self.open) {
            _ if line.is_empty() => return Ok(false),
            (None, Some(digest)) => {
                digest.add(line.as_bytes());
                return Ok(true);
            }
            (None, None) if !self.required => return Ok(true),
            (None, None) => "this line is not part of a checked dump: use dump --checked",
            (Some(Mark::Begin), None) => {
                (self.open, self.any) = (Some(Digest::default()), true);
                return Ok(false);
            }
            (Some(Mark::Begin), Some(_)) => "the checked dump is cut short, and another begins",
            (Some(_), None) => "the checked dump that ends here has lost its beginning",
            (Some(end), Some(digest)) if end == digest.end() => {
                self.open = None;
                return Ok(false);
            }
            _ => "the checked dump that ends here has lost lines, or has been changed",
        };
        self.broken = true;
        Err(Failure::Invalid(problem.into()))
    }

    /// Whether the latest lines belong to a checked dump that is not known to be whole.
    pub fn is_in_doubt(&self) -> bool {
        self.open.is_some() || self.broken
    }

    /// Takes the end of the input.
    pub fn finish(&self) -> Result {
        let problem = match self.open {
            Some(_) => "the checked dump is cut short: it has no end mark",
            None if self.required && !self.any => "the input is empty, and not a checked dump",
            None => return Ok(()),
        };
        Err(Failure::Invalid(problem.into()))
    }
}
