//! A commit's changes, and their form in the log.
//!
//! Each operation is a tag and then fields, of which keys and values have a varint length first.
//! Range deletions come before the rows, and take effect before them.

use smallvec::SmallVec;
use tierstone_blockmgr::wire::{Reader, put_varint};
use tierstone_btree::{KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN};

/// Key, value.
const PUT: u8 = 1;
/// Key.
const DELETE: u8 = 2;
/// Key, offset, bytes.
const PATCH: u8 = 3;
/// Start, end.
const DELETE_RANGE: u8 = 4;

/// A log record being built. Most need no allocation.
pub(super) type Buffer = SmallVec<[u8; 1280]>;

/// What a commit does to one key.
#[derive(Clone, Copy, Debug)]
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
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Batch<'a> {
    /// Sorted and disjoint.
    pub ranges: &'a [KeyRange],
    /// Sorted, each key once.
    pub rows: &'a [Row<'a>],
}

impl Batch<'_> {
    /// About the bytes that it takes in the log, and at least those it takes in pages.
    pub fn size(&self) -> u64 {
        let rows = self.rows.iter().map(|row| row.key.len() + row.value.map_or(0, <[u8]>::len));
        let ranges = self.ranges.iter().map(|range| range.start.len() + range.end.len());
        rows.chain(ranges).map(|len| len as u64 + 16).sum()
    }

    pub fn only_deletes(&self) -> bool {
        self.rows.iter().all(|row| row.value.is_none())
    }

    pub(super) fn encode(&self, out: &mut Buffer) {
        let sized = |out: &mut Buffer, bytes: &[u8]| {
            put_varint(out, bytes.len() as u64);
            out.extend_from_slice(bytes);
        };
        for range in self.ranges {
            out.push(DELETE_RANGE);
            sized(out, &range.start);
            sized(out, &range.end);
        }
        for row in self.rows {
            out.push(match row {
                Row { value: None, .. } => DELETE,
                Row { patched: None, .. } => PUT,
                Row { .. } => PATCH,
            });
            sized(out, row.key);
            match (row.value, row.patched) {
                (None, _) => {}
                (Some(value), None) => sized(out, value),
                (Some(value), Some((start, end))) => {
                    put_varint(out, start as u64);
                    sized(out, &value[start..end]);
                }
            }
        }
    }
}

/// What a log record says of one key.
#[derive(Debug, PartialEq, Eq)]
pub enum Logged<'a> {
    /// Its new value.
    Put(&'a [u8]),
    /// It is deleted.
    Delete,
    /// These bytes overwrite its value from this offset on.
    Patch(usize, &'a [u8]),
}

/// A log record's payload, checked.
#[derive(Debug, Default)]
pub struct Decoded<'a> {
    /// Sorted and disjoint.
    pub ranges: Vec<KeyRange>,
    /// Sorted, each key once.
    pub rows: Vec<(&'a [u8], Logged<'a>)>,
}

impl<'a> Decoded<'a> {
    /// Gives `None` if no commit could have logged these bytes.
    pub fn new(payload: &'a [u8]) -> Option<Self> {
        let (mut reader, mut decoded) = (Reader(payload), Self::default());
        let all = KeyRange::all();
        while let Some(tag) = reader.u8() {
            let key = reader.sized().filter(|key| all.contains(key))?;
            let logged = match tag {
                DELETE_RANGE => {
                    let range = KeyRange::new(key, reader.sized()?);
                    let follows = decoded.ranges.last().is_none_or(|last| last.end <= range.start);
                    (follows && !range.is_empty() && all.covers(&range)).then_some(())?;
                    decoded.ranges.push(range);
                    continue;
                }
                PUT => Logged::Put(reader.sized().filter(|value| value.len() <= MAX_VALUE_LEN)?),
                DELETE => Logged::Delete,
                PATCH => {
                    let (offset, bytes) =
                        (usize::try_from(reader.varint()?).ok()?, reader.sized()?);
                    offset.checked_add(bytes.len()).filter(|&end| end <= MAX_VALUE_LEN)?;
                    Logged::Patch(offset, bytes)
                }
                _ => return None,
            };
            let follows = decoded.rows.last().is_none_or(|&(last, _)| last < key);
            (follows && key.len() <= MAX_KEY_LEN).then_some(())?;
            decoded.rows.push((key, logged));
        }
        Some(decoded)
    }
}

/// Overwrites `value` from `offset` on, growing it with zeros if need be.
pub(crate) fn patch(value: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    value.resize(value.len().max(end), 0);
    value[offset..end].copy_from_slice(bytes);
}
