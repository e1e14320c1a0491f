//! What the catalog keeps of a typed table.

use super::table::TableState;
use crate::error::{Error, Result};

/// The names of a key's type and of a codec.
pub(crate) struct Types {
    pub key: String,
    pub codec: String,
}

fn describe(encoded: &[u8]) -> String {
    let text = String::from_utf8_lossy(encoded);
    let (key, codec) = text.split_once('\0').unwrap_or((&text, ""));
    format!("keys of type {key} and values in {codec}")
}

impl Types {
    pub(super) fn encode(&self) -> Vec<u8> {
        format!("{}\0{}", self.key, self.codec).into()
    }

    /// Fails unless these are the types that are `stored` for `table`.
    pub(super) fn check_against(&self, stored: &[u8], table: &TableState) -> Result<()> {
        match self.encode() {
            asked if asked == stored => Ok(()),
            asked => Err(Error::WrongTypes {
                name: table.name(),
                stored: describe(stored),
                asked: describe(&asked),
            }),
        }
    }
}
