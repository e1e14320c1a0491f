//! The keys of the catalog's own rows.

use tierstone_btree::KeyRange;

use super::id::TableId;
use crate::error::{self, Result};

const MAX_NAME_LEN: usize = 255;

/// Followed by a table's id, big-endian: its bulk load is unfinished. The value is the least key that
/// the load may have written.
pub(crate) const LOADING: [u8; 2] = [0, b'l'];
/// The next id.
pub(crate) const NEXT_ID: [u8; 2] = [0, b'n'];
/// Followed by a name: its table's id.
pub(crate) const NAMED: [u8; 2] = [0, b't'];
/// Followed by a typed table's id, big-endian: its key's type, a zero byte, and its codec's name.
pub(crate) const TYPES: [u8; 2] = [0, b'y'];

/// The catalog's keys of one of those kinds.
pub(crate) fn entries(kind: [u8; 2]) -> KeyRange {
    KeyRange::new(&kind, &[kind[0], kind[1] + 1])
}

pub(crate) fn name_key(name: &str) -> Result<Vec<u8>> {
    if !(1..=MAX_NAME_LEN).contains(&name.len()) {
        let len = name.len();
        return Err(error::invalid(format!(
            "a table's name has 1 to {MAX_NAME_LEN} bytes, not {len}"
        )));
    }
    Ok([&NAMED, name.as_bytes()].concat())
}

/// The key of the row that marks a table's bulk load as unfinished.
pub(crate) fn loading_key(id: TableId) -> Vec<u8> {
    [&LOADING[..], &id.to_bytes()].concat()
}

pub(crate) fn types_key(id: TableId) -> Vec<u8> {
    [&TYPES[..], &id.to_bytes()].concat()
}
