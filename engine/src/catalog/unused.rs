//! The keys that belong to no table.

use tierstone_btree::{Cursor, KeyRange, Tree};

use super::id::TableId;
use super::keys::{NAMED, entries};
use crate::error::{Lift, Result};

/// The ranges of dropped tables, and of those not yet created. It takes no lock.
pub(crate) fn unused_ranges(tree: &Tree) -> Result<Vec<KeyRange>> {
    let mut cursor = Cursor::new(tree.snapshot(), entries(NAMED), false);
    let mut ids = vec![TableId::CATALOG, TableId::DEFAULT];
    while cursor.advance(tree).lift()? {
        ids.extend(TableId::from_bytes(&cursor.take_value()));
    }
    ids.sort();
    let KeyRange { start, end } = KeyRange::all();
    let starts = [start].into_iter().chain(ids.iter().map(|id| id.range().end));
    let ends = ids.iter().map(|id| id.prefix()).chain([end]);
    let gaps = starts.zip(ends).map(|(start, end)| KeyRange { start, end });
    Ok(gaps.filter(|gap| !gap.is_empty()).collect())
}
