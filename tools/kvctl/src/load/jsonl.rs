//! The format of `kvctl dump`.

use tierstone_text::{Encoding, Lines};

use super::parser::Parser;
use super::text::Text;
use crate::failure::{Failure, Result};
use crate::frame::{Frames, Mark};
use crate::record::Entry;

pub struct JsonLines {
    frames: Frames,
    skips_rows: bool,
}

impl JsonLines {
    pub fn new(must_be_checked: bool) -> Self {
        Self { frames: Frames::new(must_be_checked), skips_rows: false }
    }

    /// Faster, and it calls a dump that ends inside a row cut, not malformed.
    pub fn frames_only(must_be_checked: bool) -> Self {
        Self { skips_rows: true, ..Self::new(must_be_checked) }
    }
}

/// Whether an input that begins with `start` is a checked dump.
pub fn starts_with_mark(start: &[u8], encoding: Option<&'static Encoding>) -> bool {
    let first = Lines::new(start, encoding, 100).and_then(|mut lines| lines.read());
    matches!(first, Ok(Some(line)) if Mark::parse(String::from_utf8_lossy(&line).trim()).is_some())
}

impl Parser for JsonLines {
    fn parse(&mut self, line: &str, _: &mut Text) -> Result<Option<Entry>> {
        if !self.frames.follow(line.trim())? || self.skips_rows {
            return Ok(None);
        }
        Entry::parse(line.trim_end()).map(Some).map_err(Failure::Invalid)
    }

    fn finish(&self) -> Result {
        self.frames.finish()
    }

    fn is_in_doubt(&self) -> bool {
        self.frames.is_in_doubt()
    }
}
