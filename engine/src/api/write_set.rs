//! A transaction's private writes.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use tierstone_btree::{Key, KeyRange};

use crate::log::Row;

#[derive(Clone)]
pub(super) struct Write {
    /// `None` deletes the key.
    pub value: Option<Bytes>,
    /// The only part that differs from the committed value, if the rest need not be logged.
    pub patched: Option<(usize, usize)>,
    /// What it counts towards the transaction's limit.
    pub size: u64,
}

/// The rows are newer than the ranges: deleting a range removes the rows in it.
#[derive(Clone, Default)]
pub(super) struct WriteSet {
    rows: BTreeMap<Key, Write>,
    /// Sorted and disjoint.
    ranges: Vec<KeyRange>,
    size: u64,
}

impl WriteSet {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.ranges.is_empty()
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// About the heap that it takes.
    pub fn memory(&self) -> u64 {
        let entries = self.rows.len() * size_of::<(Key, Write)>() + size_of_val(self.ranges());
        self.size + 2 * entries as u64
    }

    pub fn ranges(&self) -> &[KeyRange] {
        &self.ranges
    }

    pub fn rows(&self) -> Vec<Row<'_>> {
        let rows = self.rows.iter();
        rows.map(|(key, write)| Row { key, value: write.value.as_deref(), patched: write.patched })
            .collect()
    }

    pub fn row(&self, key: &[u8]) -> Option<&Write> {
        self.rows.get(key)
    }

    /// What the transaction has made of `key`, or `None` if it has left it alone.
    pub fn get(&self, key: &[u8]) -> Option<Option<&Bytes>> {
        let deleted = || KeyRange::find(&self.ranges, key).map(|_| None);
        self.row(key).map(|write| write.value.as_ref()).or_else(deleted)
    }

    /// The first row with a value in `range`, or the last.
    pub fn first_in(&self, range: &KeyRange, backward: bool) -> Option<(Key, Bytes)> {
        if range.is_empty() {
            return None;
        }
        let bounds = (Bound::Included(&range.start[..]), Bound::Excluded(&range.end[..]));
        let rows = self.rows.range::<[u8], _>(bounds);
        let mut rows = rows.filter_map(|(key, write)| Some((key.clone(), write.value.clone()?)));
        if backward { rows.next_back() } else { rows.next() }
    }

    pub fn insert(&mut self, key: Key, write: Write) {
        self.size += write.size;
        self.size -= self.rows.insert(key, write).map_or(0, |old| old.size);
    }

    pub fn delete_range(&mut self, mut range: KeyRange, size: u64) {
        let removed = self.rows.extract_if(range.start.clone()..range.end.clone(), |_, _| true);
        self.size = self.size + size - removed.map(|(_, write)| write.size).sum::<u64>();
        let first = self.ranges.partition_point(|other| other.end < range.start);
        let last = self.ranges.partition_point(|other| other.start <= range.end);
        for other in self.ranges.drain(first..last) {
            range = KeyRange { start: range.start.min(other.start), end: range.end.max(other.end) };
        }
        self.ranges.insert(first, range);
    }
}
