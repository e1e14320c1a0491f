//! Keys, ranges of keys, and commit numbers.

use smallvec::SmallVec;

use super::order::compare;

/// The longest key: a user's 16 KiB, after a table's prefix.
pub const MAX_KEY_LEN: usize = (16 << 10) + 16;

/// The longest value.
pub const MAX_VALUE_LEN: usize = 512 << 20;

/// An owned key. Most need no allocation. No key in the tree starts with `0xff`.
pub type Key = SmallVec<[u8; INLINE_KEY]>;

const INLINE_KEY: usize = 48;

/// The key of two parts. Extending a [`Key`] takes several times as long.
#[inline(always)]
pub fn joined(prefix: &[u8], suffix: &[u8]) -> Key {
    let (len, mut bytes) = (prefix.len() + suffix.len(), [0; INLINE_KEY]);
    let Some(key) = bytes.get_mut(..len) else { return Key::from_vec([prefix, suffix].concat()) };
    match prefix {
        [byte] => key[0] = *byte,
        _ => key[..prefix.len()].copy_from_slice(prefix),
    }
    key[prefix.len()..].copy_from_slice(suffix);
    Key::from_buf_and_len(bytes, len)
}

/// The keys below this are *vital*: nothing can be opened without them. So they share no block with
/// the others, whose damage then cannot reach them.
pub(crate) const END_OF_VITAL: &[u8] = &[1];

/// A position in the commit order. The first commit is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Commit(pub u64);

impl Commit {
    /// Before every commit.
    pub const ZERO: Self = Self(0);
    /// After every commit.
    pub const MAX: Self = Self(u64::MAX);

    /// The commit after this one.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Debug, PartialEq, Eq)]
pub struct KeyRange {
    /// The first key.
    pub start: Key,
    /// The first key past the range.
    pub end: Key,
}

impl Clone for KeyRange {
    /// A key's own `clone` goes byte by byte.
    #[inline]
    fn clone(&self) -> Self {
        Self::new(&self.start, &self.end)
    }
}

impl KeyRange {
    /// The range between two keys.
    #[inline]
    pub fn new(start: &[u8], end: &[u8]) -> Self {
        Self { start: Key::from_slice(start), end: Key::from_slice(end) }
    }

    /// Every key.
    #[inline]
    pub fn all() -> Self {
        Self::new(&[], &[0xff])
    }

    /// Just `key`.
    pub fn only(key: &[u8]) -> Self {
        let mut range = Self::new(key, key);
        range.end.push(0);
        range
    }

    /// Whether it holds no key.
    pub fn is_empty(&self) -> bool {
        compare(&self.start, &self.end).is_ge()
    }

    /// Whether it holds `key`.
    pub fn contains(&self, key: &[u8]) -> bool {
        compare(&self.start, key).is_le() && compare(key, &self.end).is_lt()
    }

    /// Whether it holds all of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        self.start[..] <= other.start[..] && other.end[..] <= self.end[..]
    }

    /// Whether a key is in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.start[..] < other.end[..] && other.start[..] < self.end[..]
    }

    /// Narrows it to the keys that are also in `other`. Returns whether its start moved, and
    /// whether its end did.
    pub fn clip(&mut self, other: &Self) -> [bool; 2] {
        let moved =
            [compare(&self.start, &other.start).is_lt(), compare(&other.end, &self.end).is_lt()];
        if moved[0] {
            self.start = Key::from_slice(&other.start);
        }
        if moved[1] {
            self.end = Key::from_slice(&other.end);
        }
        moved
    }

    /// Widens it to hold `other`, and the keys between the two.
    pub fn widen(&mut self, other: &Self) {
        if other.start[..] < self.start[..] {
            self.start = Key::from_slice(&other.start);
        }
        if self.end[..] < other.end[..] {
            self.end = Key::from_slice(&other.end);
        }
    }

    /// Leaves only the keys that a scan has yet to come to, once it has `passed` some.
    pub fn pass(&mut self, passed: &Self, backward: bool) {
        match backward {
            false => self.start = Key::from_slice(&passed.end),
            true => self.end = Key::from_slice(&passed.start),
        }
    }

    /// Leaves only the keys that a scan meets before `key`.
    pub fn stop_before(&mut self, key: &[u8], backward: bool) {
        self.pass(&Self::only(key), !backward);
    }

    /// Its keys below `other`, and those above it.
    pub(crate) fn without(&self, other: &Self) -> impl Iterator<Item = Self> + use<> {
        let below = Self::new(&self.start, (&self.end).min(&other.start));
        let above = Self::new((&self.start).max(&other.end), &self.end);
        [below, above].into_iter().filter(|part| !part.is_empty())
    }

    /// Those of sorted, disjoint `ranges` that have keys in it.
    pub fn among<'a>(&self, ranges: &'a [Self]) -> &'a [Self] {
        let rest = &ranges[ranges.partition_point(|r| r.end[..] <= self.start[..])..];
        &rest[..rest.partition_point(|r| r.start[..] < self.end[..])]
    }

    /// The one range among sorted, disjoint `ranges` that holds `key`.
    pub fn find<'a>(ranges: &'a [Self], key: &[u8]) -> Option<&'a Self> {
        ranges.get(ranges.partition_point(|r| &r.end[..] <= key)).filter(|r| r.contains(key))
    }
}

pub(crate) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The shortest key that is above `low`, and not above `high`.
pub(crate) fn separator(low: &[u8], high: &[u8]) -> Key {
    high[..high.len().min(common_prefix(low, high) + 1)].into()
}

/// A quick hash for filters, where a collision costs only time. Spills store filters, so it is part
/// of the format.
#[inline]
pub fn hash(key: &[u8]) -> u64 {
    let mix = |state: u64, word: u64| {
        let wide = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
        wide as u64 ^ (wide >> 64) as u64
    };
    let (words, rest) = key.as_chunks();
    let state = words.iter().fold(key.len() as u64, |s, word| mix(s, u64::from_le_bytes(*word)));
    let last = match key.last_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    mix(state, last)
}
