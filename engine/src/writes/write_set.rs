//! A transaction's private writes.

use tierstone_btree::KeyRange;

use super::map::RowMap;
use super::range_set::RangeSet;
use super::row::Row;

/// The rows are newer than the ranges: deleting a range removes the rows in it. So a key that it has
/// once had, it has for ever.
#[derive(Clone, Default)]
pub(crate) struct WriteSet {
    rows: RowMap,
    ranges: RangeSet,
    /// What counts towards the transaction's limit, which the tables' prefixes do not.
    size: u64,
    changes: u64,
}

impl WriteSet {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.ranges.is_empty()
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// How often it has been changed.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn rows(&self) -> &RowMap {
        &self.rows
    }

    pub fn ranges(&self) -> &RangeSet {
        &self.ranges
    }

    pub fn into_rows(self) -> RowMap {
        self.rows
    }

    /// What the transaction has made of `key`, or `None` if it has left it alone.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.rows.get(key).map(|row| row.value).or_else(|| self.ranges.around(key).map(|_| None))
    }

    /// Its size once `key`, of a table with a prefix of `prefix_len`, has a value of `len` bytes.
    /// Below `limit`, the answer may be too high.
    #[inline]
    pub fn size_with(&self, key: &[u8], prefix_len: usize, len: usize, limit: u64) -> u64 {
        let if_new = self.size + (key.len() - prefix_len + len) as u64;
        let replaced = (if_new > limit).then(|| self.rows.get(key)).flatten();
        if_new - replaced.map_or(0, |old| (old.size() - prefix_len) as u64)
    }

    #[inline]
    pub fn insert(&mut self, row: Row, prefix_len: usize) {
        let replaced = self.rows.insert(row).unwrap_or(prefix_len as u64);
        (self.size, self.changes) = (self.size + row.size() as u64 - replaced, self.changes + 1);
    }

    /// Its size once `range` is deleted, at most.
    pub fn size_with_range(&self, range: &KeyRange) -> u64 {
        self.size + (range.start.len() + range.end.len()) as u64
    }

    pub fn delete_range(&mut self, range: KeyRange, prefix_len: usize) {
        let removed = self.rows.remove(&range);
        self.size =
            self.size_with_range(&range) + (removed.rows * prefix_len) as u64 - removed.bytes;
        self.changes += 1;
        self.ranges.insert(range);
    }
}
