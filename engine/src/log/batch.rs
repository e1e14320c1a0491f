//! A commit's changes, and their form in the log.
//!
//! Each operation is a tag and then fields, of which keys and values have a varint length first.
//! Range deletions come before the rows, and take effect before them.

use smallvec::SmallVec;
use tierstone_blockmgr::wire::{Reader, put_varint};
use tierstone_btree::{KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN};

use crate::writes::{Row, Rows};

/// Key, value.
const PUT: u8 = 1;
/// Key.
const DELETE: u8 = 2;
/// Key, offset, bytes.
const PATCH: u8 = 3;
/// Start, end.
const DELETE_RANGE: u8 = 4;

#[derive(Clone, Copy, Default)]
pub(crate) struct Batch<'a> {
    /// Sorted and disjoint.
    pub ranges: &'a [KeyRange],
    pub rows: Rows<'a>,
}

/// One operation, as its tag and its fields.
pub(super) struct Operation<'a> {
    tag: u8,
    key: &'a [u8],
    offset: Option<usize>,
    bytes: Option<&'a [u8]>,
}

impl<'a> Batch<'a> {
    /// `rows` are sorted, each key once.
    #[inline]
    pub fn new(ranges: &'a [KeyRange], rows: &'a [Row<'a>]) -> Self {
        Self { ranges, rows: Rows::Listed(rows) }
    }

    /// About the bytes that it takes in the log, and at least those it takes in pages.
    #[inline]
    pub fn size(&self) -> u64 {
        let ranges: usize =
            self.ranges.iter().map(|range| range.start.len() + range.end.len()).sum();
        self.rows.size() + (ranges + 16 * self.len()) as u64
    }

    /// How many operations it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.ranges.len() + self.rows.len()
    }

    pub fn only_deletes(&self) -> bool {
        self.rows.iter().all(|row| row.value.is_none())
    }

    #[inline]
    pub(super) fn operations(self) -> impl Iterator<Item = Operation<'a>> {
        let operation = |tag, key, offset, bytes| Operation { tag, key, offset, bytes };
        let ranges = self.ranges.iter();
        let ranges = ranges.map(move |range| {
            operation(DELETE_RANGE, &range.start[..], None, Some(&range.end[..]))
        });
        ranges.chain(self.rows.iter().map(move |row| match (row.value, row.patched) {
            (None, _) => operation(DELETE, row.key, None, None),
            (Some(value), None) => operation(PUT, row.key, None, Some(value)),
            (Some(value), Some((start, end))) => {
                operation(PATCH, row.key, Some(start), Some(&value[start..end]))
            }
        }))
    }
}

impl Operation<'_> {
    /// The bytes that [`Operation::encode`] adds.
    pub fn len(&self) -> usize {
        let varint = |n: usize| n.max(1).ilog2() as usize / 7 + 1;
        let sized = |bytes: &[u8]| varint(bytes.len()) + bytes.len();
        1 + sized(self.key) + self.offset.map_or(0, varint) + self.bytes.map_or(0, sized)
    }

    #[inline]
    pub fn encode(&self, out: &mut Buffer) {
        let sized = |out: &mut Buffer, bytes: &[u8]| {
            put_varint(out, bytes.len() as u64);
            out.extend_from_slice(bytes);
        };
        out.push(self.tag);
        sized(out, self.key);
        self.offset.inspect(|&offset| put_varint(out, offset as u64));
        self.bytes.inspect(|bytes| sized(out, bytes));
    }
}

/// A log record being built. Most need no allocation.
pub(crate) type Buffer = SmallVec<[u8; 1280]>;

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
