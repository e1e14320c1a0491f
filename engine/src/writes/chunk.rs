//! A few neighbouring rows, packed into one allocation.
//!
//! That is in the tree's heap, so the chunks that a large commit frees become its versions.
//!
//! ```text
//! each row:  key length (u16), kind (u8), value length (u32), key, value, the patched part (2 × u32)
//! ```

use std::ops::Range;

use smallvec::SmallVec;
use tierstone_blockmgr::Buffer;
use tierstone_btree::{Key, KeyRange, Slice, compare, prefetch};

use super::heads::{Heads, INLINE, make_room};
use super::row::Row;

/// The bytes of rows in a chunk that has several.
const FULL: usize = 8 << 10;

const HEAD: usize = 7;
const DELETED: u8 = 0;
const WHOLE: u8 = 1;
const PATCHED: u8 = 2;

pub(super) struct Chunk {
    bytes: Slice<u8>,
    /// How many of them have been written, and how many of those belong to a row that is still there.
    used: usize,
    live: usize,
    /// Where each row starts, in key order. A large row has its chunk to itself.
    starts: SmallVec<[u16; INLINE]>,
    heads: Heads,
    /// How many rows have a value.
    pub values: usize,
}

fn packed_size(row: Row) -> usize {
    HEAD + row.size() + row.patched.map_or(0, |_| 8)
}

/// The allocation for so many `bytes` of `rows`. A first chunk must grow fast. Many must waste little,
/// and yet not be copied for each row.
fn room_for(bytes: usize, rows: usize) -> usize {
    let room = match bytes / rows {
        row if row > FULL / 16 => bytes + bytes / 4,
        _ if bytes <= FULL / 4 => 2 * bytes,
        row => (bytes + (8 * row).min(FULL / 8)).next_multiple_of(FULL / 16),
    };
    room.min(FULL).max(bytes)
}

#[inline]
fn key_at(bytes: &[u8], start: u16) -> &[u8] {
    let row = &bytes[usize::from(start)..];
    &row[HEAD..][..u16::from_ne_bytes([row[0], row[1]]).into()]
}

impl Clone for Chunk {
    fn clone(&self) -> Self {
        self.copy(0..self.len(), 1)
    }
}

impl Chunk {
    fn with_room(bytes: usize) -> Self {
        Self {
            bytes: Slice::zeroed(bytes),
            used: 0,
            live: 0,
            starts: SmallVec::new(),
            heads: Heads::default(),
            values: 0,
        }
    }

    pub fn of(row: Row) -> Self {
        let mut chunk = Self::with_room(room_for(packed_size(row), 1));
        chunk.put(0, row);
        chunk
    }

    /// Has the rows' heads fetched together, for a reader of all of them.
    #[inline]
    pub fn prefetch(&self) {
        let bytes = self.bytes.as_ptr().addr();
        self.starts.iter().for_each(|&start| prefetch(bytes + usize::from(start), 1));
    }

    /// Some of its rows, with room to grow if `more` bytes are to come. Otherwise none may ever.
    fn copy(&self, rows: Range<usize>, more: usize) -> Self {
        self.prefetch();
        let size: usize = rows.clone().map(|i| packed_size(self.row(i))).sum();
        let room = if more > 0 { room_for(size + more, rows.len() + 1) } else { size };
        let mut copy = Self::with_room(room);
        copy.starts.reserve_exact(rows.len());
        rows.enumerate().for_each(|(at, i)| copy.store(at, self.row(i)));
        copy.heads = Heads::of(copy.len(), |i| key_at(&copy.bytes, copy.starts[i]));
        copy
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.starts.len()
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> Row<'_> {
        let number = |bytes: &[u8]| {
            u32::from_ne_bytes(*bytes.first_chunk().expect("it was written")) as usize
        };
        let (row, key) =
            (&self.bytes[self.starts[i] as usize..], key_at(&self.bytes, self.starts[i]));
        let (value, rest) = row[HEAD + key.len()..].split_at(number(&row[3..]));
        let patched = (row[2] == PATCHED).then(|| (number(rest), number(&rest[4..])));
        Row { key, value: (row[2] != DELETED).then_some(value), patched }
    }

    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.heads.search(key, self.len(), |i| key_at(&self.bytes, self.starts[i]))
    }

    /// What it has allocated.
    #[cfg(test)]
    pub fn memory(&self) -> usize {
        let starts = if self.starts.spilled() { 2 * self.starts.capacity() } else { 0 };
        self.bytes.len() + starts + self.heads.memory()
    }

    /// Whether it has rows, and all are below `key`.
    #[inline]
    pub fn ends_before(&self, key: &[u8]) -> bool {
        self.starts.last().is_some_and(|&last| compare(key_at(&self.bytes, last), key).is_lt())
    }

    /// The first row from `key` on.
    #[inline]
    pub fn rank(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|at| at)
    }

    pub fn rows_within(&self, range: &KeyRange) -> Range<usize> {
        self.rank(&range.start)..self.rank(&range.end)
    }

    /// Makes `row` the one at `at`.
    fn put(&mut self, at: usize, row: Row) {
        self.store(at, row);
        self.heads
            .insert((row.key, at), self.starts.len(), |i| key_at(&self.bytes, self.starts[i]));
    }

    /// The same, but for the heads. It moves to a larger allocation if need be.
    fn store(&mut self, at: usize, row: Row) {
        let size = packed_size(row);
        if self.used + size > self.bytes.len() {
            if self.used == self.live {
                let mut bytes = Slice::zeroed(room_for(self.used + size, self.len() + 1));
                bytes[..self.used].copy_from_slice(&self.bytes[..self.used]);
                self.bytes = bytes;
            } else {
                *self = self.copy(0..self.len(), size);
            }
        }
        let (head, rest) = self.bytes[self.used..][..size].split_at_mut(HEAD);
        head[..2].copy_from_slice(
            &u16::try_from(row.key.len()).expect("keys are limited").to_ne_bytes(),
        );
        head[2] = row.value.map_or(DELETED, |_| row.patched.map_or(WHOLE, |_| PATCHED));
        head[3..].copy_from_slice(&(row.value_len() as u32).to_ne_bytes());
        rest[..row.key.len()].copy_from_slice(row.key);
        rest[row.key.len()..row.size()].copy_from_slice(row.value.unwrap_or_default());
        if let Some((start, end)) = row.patched {
            let both = [start, end].map(|offset| (offset as u32).to_ne_bytes());
            rest[row.size()..].copy_from_slice(both.as_flattened());
        }
        make_room(&mut self.starts);
        self.starts.insert(at, u16::try_from(self.used).expect("a chunk is split long before"));
        (self.used, self.live) = (self.used + size, self.live + size);
        self.values += usize::from(row.value.is_some());
    }

    /// Removes some rows, and returns the bytes of their keys and values.
    pub fn remove(&mut self, rows: Range<usize>) -> usize {
        let mut size = 0;
        for i in rows.clone() {
            let row = self.row(i);
            size += row.size();
            (self.live, self.values) =
                (self.live - packed_size(row), self.values - usize::from(row.value.is_some()));
        }
        self.heads.remove(rows.clone());
        self.starts.drain(rows);
        if self.live == 0 && self.bytes.len() > FULL {
            *self = Self::with_room(0);
        }
        size
    }

    /// Adds a row at `at`. A large one gets a chunk of its own, so that its neighbours never copy it.
    /// `follow` gets the chunks that are split off, each with the least key that belongs in it.
    #[inline]
    pub fn insert(&mut self, at: usize, row: Row, follow: impl FnMut(Key, Self)) {
        match self.len() == 0 || self.live + packed_size(row) <= FULL {
            true => self.put(at, row),
            false => self.split(at, row, follow),
        }
    }

    #[inline(never)]
    fn split(&mut self, at: usize, row: Row, mut follow: impl FnMut(Key, Self)) {
        let (len, size) = (self.len(), packed_size(row));
        let start_of = |chunk: &Self| Key::from_slice(chunk.row(0).key);
        if at == len {
            let last = self.row(len - 1);
            let ascends =
                self.starts[len - 1] as usize + packed_size(last) == self.used && size < FULL / 8;
            let mut next = Self::with_room(if ascends { FULL } else { room_for(size, 1) });
            next.put(0, row);
            // It takes all later keys, or each of a descending row of them would get a chunk.
            follow(KeyRange::only(last.key).end, next);
        } else if at == 0 {
            follow(start_of(self), std::mem::replace(self, Self::of(row)));
        } else if size > FULL / 2 {
            let right = self.copy(at..len, 0);
            follow(Key::from_slice(row.key), Self::of(row));
            follow(start_of(&right), right);
            *self = self.copy(0..at, 0);
        } else {
            let (middle, goes_left) = (len / 2, at <= len / 2);
            let mut left = self.copy(0..middle, if goes_left { size } else { 0 });
            let mut right = self.copy(middle..len, if goes_left { 0 } else { size });
            if goes_left {
                left.put(at, row)
            } else {
                right.put(at - middle, row)
            }
            follow(start_of(&right), right);
            *self = left;
        }
    }
}
