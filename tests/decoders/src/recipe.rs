//! Choices drawn from a check's input. Any input is a recipe: one that runs out gives zeros.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use arbitrary::{Arbitrary, Unstructured};

/// The part of an input that is yet to be used.
pub struct Recipe<'a>(Unstructured<'a>);

impl<'a> Recipe<'a> {
    /// Starts at the first byte.
    pub fn new(input: &'a [u8]) -> Self {
        Self(Unstructured::new(input))
    }

    /// Any integer, boolean or array of them.
    pub fn any<T: Arbitrary<'a>>(&mut self) -> T {
        self.0.arbitrary().expect("plain values are padded with zeros")
    }

    /// A number in `range`.
    pub fn within(&mut self, range: RangeInclusive<usize>) -> usize {
        self.0.int_in_range(range).expect("numbers are padded with zeros")
    }

    /// At most `most` bytes.
    pub fn bytes(&mut self, most: usize) -> &'a [u8] {
        let len = self.within(0..=most).min(self.0.len());
        self.0.bytes(len).expect("that many are left")
    }

    /// At most `most` keys, sorted. Their alphabet is small, so that they share long prefixes.
    pub fn keys(&mut self, most: usize) -> Vec<Vec<u8>> {
        let (prefix, count) = (self.bytes(6), self.within(0..=most));
        let letter = |byte: &u8| [0, 1, b'k', 0xff][usize::from(byte % 4)];
        let key = |_| prefix.iter().copied().chain(self.bytes(7).iter().map(letter)).collect();
        (0..count).map(key).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// A copy of `valid` with a few edits, many of them at its ends, where lengths are kept.
    pub fn damage(&mut self, valid: &[u8]) -> Vec<u8> {
        let mut bytes = valid.to_vec();
        for _ in 0..self.within(1..=4) {
            let Some(last) = bytes.len().checked_sub(1) else { break };
            let at = match self.within(0..=3) {
                0 => self.within(0..=last.min(8)),
                1 => last - self.within(0..=last.min(8)),
                _ => self.within(0..=last),
            };
            match self.within(0..=7) {
                0..=2 => bytes[at] ^= 1 << self.within(0..=7),
                3 => bytes[at] = self.any(),
                4 => bytes[at..=last.min(at + self.within(0..=9))].fill(0xff),
                5 => bytes.insert(at, self.any()),
                6 => drop(bytes.remove(at)),
                _ => bytes.truncate(at),
            }
        }
        bytes
    }
}

/// `bytes`, cut or padded with zeros to the size of a fixed record.
pub(crate) fn fitted<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0))
}
