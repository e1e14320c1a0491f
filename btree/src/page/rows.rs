//! Sorted rows in the form that they are stored in, searchable as they are.
//!
//! ```text
//! count: u16, prefix length: u16, prefix
//! hints: [u32; 16]          every (count / 17)th head; only if count > 32
//! heads: [u32; count]       the four bytes after the prefix, as a big-endian number
//! slots: [(u16, u16); count]   where the row ends; its suffix's length, and a flag
//! rows:  key suffix, value
//! ```
//!
//! The flag marks the address of a large value or, with no value at all, a deletion.
//! [`Page::decode`] checks the slots, after which no call can go out of bounds.

use std::cmp::Ordering;
use std::ops::Range;

use tierstone_blockmgr::wire::Reader;
use tierstone_blockmgr::{Address, Buffer, Result};

use super::key::{Key, KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN, common_prefix, joined};
use super::order::{after_prefix, compare, head};
use crate::memory::{Lines, Slice, prefetch};

/// No page decodes to more.
pub(crate) const MAX_PAGE_LEN: usize = 160 << 10;

/// A longer value gets a block of its own, which its neighbours' updates leave alone.
pub(crate) const LARGEST_INLINE: usize = 16 << 10;

/// A row's head and slot.
pub(crate) const ROW_OVERHEAD: usize = 8;

const HINTS: usize = 16;
const LARGE_FLAG: u16 = 1 << 15;

/// A page of more rows than this has hints.
const HINTED_OVER: usize = 32;

/// A search uses them above this many, when the heads are more than a descent has fetched.
const HINTS_USED_OVER: usize = 128;

/// A value as a page holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored<'a> {
    /// The value itself.
    Inline(&'a [u8]),
    /// The address and length of a block of its own.
    Large(&'a [u8; Large::LEN]),
    /// None: the row hides older ones of its key.
    Deleted,
}

impl<'a> Stored<'a> {
    pub(crate) fn bytes(self) -> &'a [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Large(bytes) => bytes,
            Self::Deleted => &[],
        }
    }

    /// A version's value.
    pub(crate) fn of(value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::Deleted, Self::Inline)
    }

    /// Whether its slot has the flag.
    pub(crate) fn is_flagged(self) -> bool {
        !matches!(self, Self::Inline(_))
    }

    #[inline]
    pub(crate) fn new(bytes: &'a [u8], large: bool) -> Self {
        match large {
            false => Self::Inline(bytes),
            true if bytes.is_empty() => Self::Deleted,
            true => Self::Large(bytes.try_into().expect("checked when it was stored or decoded")),
        }
    }
}

/// Where a large value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Large {
    pub(crate) address: Address,
    pub(crate) len: usize,
}

impl Large {
    const LEN: usize = Address::LEN + 4;

    pub(crate) fn decode(bytes: &[u8; Self::LEN]) -> Self {
        let address = Address(*bytes.first_chunk().expect("an address comes first"));
        let len = u32::from_le_bytes(*bytes.last_chunk().expect("a length comes last"));
        Self { address, len: (len as usize).min(MAX_VALUE_LEN) }
    }

    pub(crate) fn encode(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..Address::LEN].copy_from_slice(&self.address.0);
        bytes[Address::LEN..].copy_from_slice(&(self.len as u32).to_le_bytes());
        bytes
    }
}

/// A key and its value.
pub type Row<'a> = (&'a [u8], Stored<'a>);

/// Where a row is among a page's bytes.
pub(crate) struct RowRanges {
    pub suffix: Range<usize>,
    pub value: Range<usize>,
    /// Whether the value is the address of a large one or, if it is empty, a deletion.
    pub large: bool,
}

/// An immutable page.
pub struct Page {
    bytes: Slice<u8>,
    count: u16,
    prefix_len: u16,
    heads: u32,
}

/// How many of the sorted `heads` are below `head`.
#[inline]
fn rank(heads: &[[u8; 4]], head: u32) -> usize {
    heads.partition_point(|other| u32::from_le_bytes(*other) < head)
}

fn hint_bytes(count: usize) -> usize {
    if count > HINTED_OVER { HINTS * 4 } else { 0 }
}

impl Page {
    /// Builds a page of sorted rows, whose keys and values come to less than 64 KiB.
    pub fn build<'a>(rows: impl ExactSizeIterator<Item = Row<'a>> + Clone) -> Self {
        let mut prefix = rows.clone().next().map_or(&[][..], |(key, _)| key);
        for (key, _) in rows.clone() {
            if !key.starts_with(prefix) {
                prefix = &prefix[..common_prefix(prefix, key)];
            }
        }
        Self::assemble(prefix, rows.map(|(key, value)| (&key[prefix.len()..], value)))
    }

    pub(crate) fn empty() -> Self {
        Self::build([].into_iter())
    }

    pub(crate) fn copy(&self) -> Self {
        Self { bytes: self.bytes().into(), ..*self }
    }

    /// A page of some of its rows, which ascend.
    pub(crate) fn select(&self, rows: impl ExactSizeIterator<Item = usize> + Clone) -> Self {
        Self::assemble(self.prefix(), rows.map(|row| self.row(row)))
    }

    /// The rows' keys come without the prefix.
    fn assemble<'a>(prefix: &[u8], rows: impl ExactSizeIterator<Item = Row<'a>> + Clone) -> Self {
        let count = rows.len();
        let row_bytes: usize =
            rows.clone().map(|(key, value)| key.len() + value.bytes().len()).sum();
        let heads = 4 + prefix.len() + hint_bytes(count);
        let (slots, first_row) = (heads + 4 * count, heads + ROW_OVERHEAD * count);

        let mut bytes = Slice::zeroed(first_row + row_bytes);
        bytes[..2].copy_from_slice(&(count as u16).to_le_bytes());
        bytes[2..4].copy_from_slice(&(prefix.len() as u16).to_le_bytes());
        bytes[4..][..prefix.len()].copy_from_slice(prefix);
        let mut at = first_row;
        for (i, (suffix, value)) in rows.enumerate() {
            for part in [suffix, value.bytes()] {
                bytes[at..][..part.len()].copy_from_slice(part);
                at += part.len();
            }
            let end = u16::try_from(at - first_row).expect("rows fit in 64 KiB");
            let flag = if value.is_flagged() { LARGE_FLAG } else { 0 };
            let slot = u32::from(end) | u32::from(suffix.len() as u16 | flag) << 16;
            bytes[heads + 4 * i..][..4].copy_from_slice(&head(suffix).to_le_bytes());
            bytes[slots + 4 * i..][..4].copy_from_slice(&slot.to_le_bytes());
        }
        for hint in 0..hint_bytes(count) / 4 {
            let from = heads + 4 * (count / (HINTS + 1)) * (hint + 1);
            bytes.copy_within(from..from + 4, 4 + prefix.len() + 4 * hint);
        }
        Self { bytes, count: count as u16, prefix_len: prefix.len() as u16, heads: heads as u32 }
    }

    /// Takes over a block's bytes, or gives `None` if they are not a page.
    pub fn decode(bytes: Slice<u8>) -> Option<Self> {
        let mut reader = Reader(&bytes);
        let (count, prefix_len) = (reader.u16()?, reader.u16()?);
        let heads = 4 + usize::from(prefix_len) + hint_bytes(count.into());
        reader.bytes(heads - 4 + 4 * usize::from(count))?;
        let (slots, _) = reader.bytes(4 * usize::from(count))?.as_chunks();
        let longest_suffix = MAX_KEY_LEN.checked_sub(prefix_len.into())?;
        let (mut start, mut sound) = (0, true);
        for slot in slots {
            let (end, suffix, large) = unpack(slot);
            sound &= suffix <= longest_suffix && start + suffix <= end;
            sound &= !large || start + suffix + Large::LEN == end || start + suffix == end;
            start = end;
        }
        (sound && start == reader.0.len()).then_some(Self {
            bytes,
            count,
            prefix_len,
            heads: heads as u32,
        })
    }

    /// The bytes to store.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How many rows it has.
    #[inline]
    pub fn count(&self) -> usize {
        self.count.into()
    }

    /// What all of its keys start with.
    #[inline]
    pub fn prefix(&self) -> &[u8] {
        &self.bytes[4..4 + usize::from(self.prefix_len)]
    }

    #[inline]
    fn words(&self, at: usize, count: usize) -> &[[u8; 4]] {
        self.bytes[at..at + 4 * count].as_chunks().0
    }

    #[inline(always)]
    pub(crate) fn ranges(&self, i: usize) -> RowRanges {
        let (heads, count) = (self.heads as usize, self.count());
        let slots = self.words(heads + 4 * count, count);
        let rows = heads + ROW_OVERHEAD * count;
        let start = rows + i.checked_sub(1).map_or(0, |before| unpack(&slots[before]).0);
        let (end, suffix, large) = unpack(&slots[i]);
        RowRanges { suffix: start..start + suffix, value: start + suffix..rows + end, large }
    }

    /// Row `i`, its key without the prefix.
    #[inline]
    pub fn row(&self, i: usize) -> Row<'_> {
        let RowRanges { suffix, value, large } = self.ranges(i);
        (&self.bytes[suffix], Stored::new(&self.bytes[value], large))
    }

    /// Starts fetching the key of a row at `offset`, and the start of its value.
    #[inline(always)]
    pub(crate) fn prefetch(&self, offset: usize) {
        prefetch(self.bytes.as_ptr().addr().wrapping_add(offset), 2);
    }

    #[inline(always)]
    fn lines(&self, bytes: Range<usize>) -> Lines {
        Lines::of(self.bytes.as_ptr().addr() + bytes.start, bytes.len())
    }

    /// What a search reads before it comes to a row, with or without the `slots`.
    #[inline]
    pub(crate) fn index_lines(&self, slots: bool) -> Lines {
        self.lines(0..self.heads as usize + if slots { ROW_OVERHEAD } else { 4 } * self.count())
    }

    /// The whole key of row `i`.
    pub fn key(&self, i: usize) -> Key {
        joined(self.prefix(), &self.bytes[self.ranges(i).suffix])
    }

    /// The row that has `key`, or else where it would go.
    #[inline(always)]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let (prefix, count) = (self.prefix(), self.count());
        let suffix =
            after_prefix(prefix, key).map_err(|side| if side.is_lt() { 0 } else { count })?;
        let (head, heads) = (head(suffix), self.words(self.heads as usize, count));
        let mut run = 0..count;
        if count > HINTS_USED_OVER {
            let step = count / (HINTS + 1);
            let hint = rank(self.words(4 + prefix.len(), HINTS), head);
            run = hint * step..if hint < HINTS { (hint + 1) * step } else { count };
        }
        let mut low = run.start + rank(&heads[run], head);
        let same = |other: &[u8; 4]| u32::from_le_bytes(*other) == head;
        let mut high = match &heads[low..] {
            [_, second, ..] if same(second) => low + heads[low..].partition_point(same),
            [first, ..] if same(first) => low + 1,
            _ => low,
        };
        while low < high {
            let middle = low.midpoint(high);
            let RowRanges { suffix: found, value, .. } = self.ranges(middle);
            if low + 1 == high {
                // The value is likely to be wanted next.
                self.lines(found.start..value.end).prefetch();
            }
            match compare(&self.bytes[found], suffix) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// How many rows are below `key`.
    #[inline]
    pub fn lower_bound(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|at| at)
    }

    /// What its rows count for when pages are cut.
    pub(crate) fn size_with_whole_keys(&self) -> usize {
        self.bytes.len() + self.count() * self.prefix().len()
    }

    /// Which of the parts that its keys divide a range into holds `key`.
    pub(crate) fn part_for(&self, key: &[u8]) -> usize {
        self.search(key).map_or_else(|after| after, |at| at + 1)
    }

    /// The rows whose keys are in `range`.
    pub(crate) fn rows_within(&self, range: &KeyRange) -> Range<usize> {
        let start = self.lower_bound(&range.start);
        start..self.lower_bound(&range.end).max(start)
    }

    /// The large values that it points to.
    pub(crate) fn large_values(&self) -> impl Iterator<Item = Large> {
        (0..self.count()).filter_map(|i| match self.row(i).1 {
            Stored::Large(large) => Some(Large::decode(large)),
            _ => None,
        })
    }

    /// Whether the keys ascend, and the heads and hints are theirs.
    pub fn is_sorted(&self) -> bool {
        let heads = self.words(self.heads as usize, self.count());
        let hints = self.words(4 + self.prefix().len(), hint_bytes(self.count()) / 4);
        let step = self.count() / (HINTS + 1);
        let suffixes = (0..self.count()).map(|i| self.row(i).0);
        suffixes.clone().is_sorted_by(|a, b| a < b)
            && suffixes.zip(heads).all(|(suffix, stored)| head(suffix).to_le_bytes() == *stored)
            && hints.iter().zip(1..).all(|(hint, n)| *hint == heads[n * step])
    }
}

/// A slot's end, suffix length and large flag.
#[inline]
fn unpack(slot: &[u8; 4]) -> (usize, usize, bool) {
    let slot = u32::from_le_bytes(*slot);
    let (end, key) = (slot as u16, (slot >> 16) as u16);
    (end.into(), (key & !LARGE_FLAG).into(), key & LARGE_FLAG != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn search_agrees_with_a_sorted_list_whatever_the_heads_share() {
        let alphabet = [0u8, 1, 0xff];
        let mut all = vec![vec![]];
        for i in 0..364 {
            all.extend(alphabet.map(|byte| [&all[i][..], &[byte]].concat()));
        }
        all.sort();
        for (skip, step, take) in [(0, 1, 2000), (1, 3, 33), (400, 2, 32), (700, 1, 1), (0, 1, 0)] {
            let keys: Vec<_> = all.iter().skip(skip).step_by(step).take(take).cloned().collect();
            let built = Page::build(keys.iter().map(|key| (&key[..], Stored::Inline(key))));
            let page = Page::decode(built.bytes().into()).unwrap();
            assert!(page.is_sorted());
            for key in &all {
                assert_eq!(page.search(key), keys.binary_search(key), "{key:?}");
            }
            for (i, key) in keys.iter().enumerate() {
                assert_eq!((&page.key(i)[..], page.row(i).1), (&key[..], Stored::Inline(key)));
            }
        }
    }
}
