//! Reading the versions that lie over a frozen tree.

use tierstone_blockmgr::Result;

use super::{Cursor, Reader};
use crate::mvcc::History;
use crate::node::Change;
use crate::page::{Commit, KeyRange, Lineage};

/// Stands for a value of `len` bytes that is not copied. Like any patch, it has a cursor ask a get.
pub(super) fn elsewhere<'a>(len: usize) -> Change<'a> {
    Change::Patch(len as u32, &[])
}

/// One version of a history.
pub(super) struct Recalled {
    pub commit: Commit,
    pub is_deletion: bool,
    /// On the row that has its value.
    pub row: Cursor,
}

impl Recalled {
    /// What a reader at `at` sees of the key that has `lineage`.
    fn new(
        reader: &Reader,
        history: &History,
        lineage: &[u8],
        at: Commit,
        reads_large: bool,
    ) -> Result<Option<Self>> {
        let Some(range) = Lineage::decode(lineage).up_to(at) else { return Ok(None) };
        let mut row = Cursor::new(history.versions.clone(), range, false);
        if !reads_large {
            row.skip_large_values();
        }
        Ok(row.advance(reader)?.then(|| {
            let (commit, is_deletion) = Lineage::decode_version(row.key());
            Self { commit, is_deletion, row }
        }))
    }

    /// What a reader at `at` sees of `key`.
    pub fn of_key(
        reader: &Reader,
        history: &History,
        key: &[u8],
        at: Commit,
        reads_large: bool,
    ) -> Result<Option<Self>> {
        let mut lineage = Vec::new();
        match reader.get(key, Some(&history.keys), &mut lineage)? {
            true => Self::new(reader, history, &lineage, at, reads_large),
            false => Ok(None),
        }
    }
}

/// Offers `take` what a reader at `at` sees of each key in `range`, until it refuses one.
pub(super) fn recall_range(
    reader: &Reader,
    history: &History,
    (range, backward): (KeyRange, bool),
    at: Commit,
    mut take: impl FnMut(&[u8], Option<(Commit, Change)>) -> bool,
) -> Result<()> {
    let mut keys = Cursor::new(history.keys.clone(), range, backward);
    while keys.advance(reader)? {
        let recalled = Recalled::new(reader, history, keys.value(), at, false)?;
        let version = recalled.as_ref().map(|Recalled { commit, is_deletion, row }| {
            let value = row.unread_len().map_or(Change::Put(row.value()), elsewhere);
            (*commit, if *is_deletion { Change::Delete } else { value })
        });
        if !take(keys.key(), version) {
            break;
        }
    }
    Ok(())
}
