//! The output of RocksDB's `ldb dump --hex`: a line for each row, and then their number, by which
//! a dump that has lost lines is known.

use super::parser::Parser;
use super::text::Text;
use crate::escape::from_hex;
use crate::failure::{Failure, Result};
use crate::record::Entry;

#[derive(Default)]
pub struct Ldb {
    /// The rows since the last count. Dumps may be concatenated.
    rows: u64,
    has_count: bool,
}

impl Parser for Ldb {
    fn parse(&mut self, line: &str, _: &mut Text) -> Result<Option<Entry>> {
        let is_whole = line.ends_with(['\n', '\r']);
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(None),
            ["Keys", "in", "range:", count] if count.parse() == Ok(self.rows) => {
                *self = Self { rows: 0, has_count: true };
                Ok(None)
            }
            ["Keys", "in", "range:", count] => Failure::invalid(format!(
                "ldb counted {count} rows, but the dump has {}: it has been changed",
                self.rows
            )),
            [key, "==>", value] if key.starts_with("0x") && value.starts_with("0x") => {
                // The count is still to come, so this value may have lost digits.
                if !is_whole {
                    return cut_short();
                }
                let decode = |text: &str| from_hex(text.as_bytes()).map_err(Failure::Invalid);
                self.rows += 1;
                Ok(Some(Entry { table: None, row: Some((decode(key)?, decode(value)?)) }))
            }
            _ => Failure::invalid("expected `0xKEY ==> 0xVALUE`, as `ldb dump --hex` prints it"),
        }
    }

    fn finish(&self) -> Result {
        if self.has_count && self.rows == 0 { Ok(()) } else { cut_short() }
    }
}

fn cut_short<T>() -> Result<T> {
    Failure::invalid("the dump is cut short: it does not end in `Keys in range`")
}
