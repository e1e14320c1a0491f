//! What a commit does to one key, and to many.

use itertools::Either;
use tierstone_btree::{Change, KeyRange};

use super::map::RowMap;

/// A value of at most this size is cheap to write again, however little of it has changed.
const SMALL_VALUE: usize = 256;

/// What a commit does to one key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Row<'a> {
    pub key: &'a [u8],
    /// `None` deletes it.
    pub value: Option<&'a [u8]>,
    /// If the value differs from the last only here, only this is logged.
    pub patched: Option<(usize, usize)>,
}

impl<'a> Row<'a> {
    pub fn new(key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        Self { key, value, patched: None }
    }

    #[inline]
    pub fn value_len(self) -> usize {
        self.value.map_or(0, <[u8]>::len)
    }

    /// The bytes of its key and its value.
    #[inline]
    pub fn size(self) -> usize {
        self.key.len() + self.value_len()
    }

    /// The version that it adds to the tree.
    #[inline]
    pub fn change(self) -> Change<'a> {
        match (self.value, self.patched) {
            (None, _) => Change::Delete,
            (Some(value), Some((start, end)))
                if value.len() > SMALL_VALUE.max(2 * (end - start)) =>
            {
                Change::Modified(value)
            }
            (Some(value), _) => Change::Put(value),
        }
    }
}

/// Sorted rows, each key once.
#[derive(Clone, Copy)]
pub(crate) enum Rows<'a> {
    Listed(&'a [Row<'a>]),
    Packed(&'a RowMap),
}

impl Default for Rows<'_> {
    fn default() -> Self {
        Self::Listed(&[])
    }
}

impl<'a> Rows<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Listed(rows) => rows.len(),
            Self::Packed(rows) => rows.len(),
        }
    }

    /// The bytes of their keys and values.
    #[inline]
    pub fn size(self) -> u64 {
        match self {
            Self::Listed(rows) => rows.iter().map(|row| row.size() as u64).sum(),
            Self::Packed(rows) => rows.size(),
        }
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Row<'a>> {
        match self {
            Self::Listed(rows) => Either::Left(rows.iter().copied()),
            Self::Packed(rows) => Either::Right(rows.iter_from(&[])),
        }
    }

    /// Those from `key` on.
    pub fn iter_from(self, key: &[u8]) -> impl Iterator<Item = Row<'a>> + use<'a> {
        match self {
            Self::Listed(rows) => {
                Either::Left(rows[rows.partition_point(|row| row.key < key)..].iter().copied())
            }
            Self::Packed(rows) => Either::Right(rows.iter_from(key)),
        }
    }

    pub fn within(self, range: &KeyRange) -> impl Iterator<Item = Row<'a>> {
        self.iter_from(&range.start).take_while(|row| row.key < &range.end[..])
    }

    #[inline]
    pub fn contains(self, key: &[u8]) -> bool {
        match self {
            Self::Listed(rows) => rows.binary_search_by(|row| row.key.cmp(key)).is_ok(),
            Self::Packed(rows) => rows.get(key).is_some(),
        }
    }
}
