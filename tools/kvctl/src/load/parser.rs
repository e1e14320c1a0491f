//! What `load` asks of each format.

use super::text::Text;
use crate::failure::Result;
use crate::output::Warning;
use crate::record::Entry;

pub trait Parser {
    /// Reads what starts at `line`, and takes any more lines of it from `rest`. A line that is
    /// neither a row nor a table gives `None`.
    fn parse(&mut self, line: &str, rest: &mut Text) -> Result<Option<Entry>>;

    /// Takes the end of the input, and fails if it came too soon.
    fn finish(&self) -> Result;

    /// Whether the latest rows may themselves be wrong, so that a failure should not commit them.
    fn is_in_doubt(&self) -> bool {
        false
    }

    /// What was doubtful about an input that has been read to its end.
    fn warnings(&self) -> Vec<Warning> {
        Vec::new()
    }
}
