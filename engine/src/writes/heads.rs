//! Searching sorted keys without reading them, which would cost a cache miss each.

use std::cmp::Ordering;
use std::ops::Range;

use smallvec::{Array, SmallVec};
use tierstone_btree::{after_prefix, compare, head};

/// Fewer keys than this are searched as they are.
const FEW: usize = 8;

/// So many keys need no allocation, which would be another miss.
pub(super) const INLINE: usize = 48;

/// Four bytes of each key, after the start that all of them share. The keys stay with their owner, whose
/// `key_at` gives them by their places.
#[derive(Clone, Default)]
pub(super) struct Heads {
    prefix: SmallVec<[u8; 32]>,
    /// One for each key, or none.
    words: SmallVec<[u32; INLINE]>,
}

/// Makes room for one more item. Doubling would cost small rows a tenth of their size.
#[inline]
pub(super) fn make_room<A: Array>(items: &mut SmallVec<A>) {
    if items.len() == items.capacity() {
        items.reserve_exact(items.len() / 4);
    }
}

impl Heads {
    /// What it has allocated for its words.
    #[cfg(test)]
    pub fn memory(&self) -> usize {
        if self.words.spilled() { 4 * self.words.capacity() } else { 0 }
    }

    pub fn of<'a>(count: usize, key_at: impl Fn(usize) -> &'a [u8]) -> Self {
        if count < FEW {
            return Self::default();
        }
        let (first, last) = (key_at(0), key_at(count - 1));
        let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let mut words = SmallVec::with_capacity(count);
        (0..count).for_each(|i| words.push(head(&key_at(i)[shared..])));
        Self { prefix: SmallVec::from_slice(&first[..shared]), words }
    }

    /// Notes that one of the `count` keys is new: `key`, which is `at` that place.
    #[inline]
    pub fn insert<'a>(
        &mut self,
        (key, at): (&[u8], usize),
        count: usize,
        key_at: impl Fn(usize) -> &'a [u8],
    ) {
        match after_prefix(&self.prefix, key) {
            Ok(suffix) if !self.words.is_empty() => {
                make_room(&mut self.words);
                self.words.insert(at, head(suffix));
            }
            _ if count < FEW && self.words.is_empty() => {}
            _ => *self = Self::of(count, key_at),
        }
    }

    pub fn remove(&mut self, places: Range<usize>) {
        if !self.words.is_empty() {
            self.words.drain(places);
        }
    }

    /// The place of `key` among `count` keys, or else where it would go.
    #[inline]
    pub fn search<'a>(
        &self,
        key: &[u8],
        count: usize,
        key_at: impl Fn(usize) -> &'a [u8],
    ) -> Result<usize, usize> {
        let (mut low, mut high) = (0, count);
        if !self.words.is_empty() {
            let outside = |side: Ordering| if side.is_lt() { 0 } else { count };
            let head = head(after_prefix(&self.prefix, key).map_err(outside)?);
            low = self.words.partition_point(|&other| other < head);
            high = match self.words[low..] {
                [_, second, ..] if second == head => {
                    self.words.partition_point(|&other| other <= head)
                }
                [first, ..] if first == head => low + 1,
                _ => low,
            };
        }
        while low < high {
            let middle = low.midpoint(high);
            match compare(key_at(middle), key) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }
}

#[cfg(test)]
mod tests {
    use tierstone_btree::hash;

    use super::*;

    #[test]
    fn it_finds_what_a_binary_search_does_as_keys_come_and_go() {
        let (mut keys, mut heads) = (Vec::<Vec<u8>>::new(), Heads::default());
        for n in 0..20_000u64 {
            let random = hash(&n.to_le_bytes()).to_le_bytes();
            // Keys of zeros and ones, whose shared start grows and shrinks.
            let shared = std::iter::repeat_n(1, (n / 500 % 7) as usize);
            let key = Vec::from_iter(
                shared.chain(random[1..1 + usize::from(random[0] % 8)].iter().map(|byte| byte % 2)),
            );
            let found = keys.binary_search(&key);
            assert_eq!(heads.search(&key, keys.len(), |i| &keys[i]), found);
            match found {
                Ok(at) => {
                    let places = if n.is_multiple_of(50) { at..keys.len() } else { at..at + 1 };
                    keys.drain(places.clone());
                    heads.remove(places);
                }
                Err(at) => {
                    keys.insert(at, key);
                    heads.insert((&keys[at], at), keys.len(), |i| &keys[i]);
                }
            }
        }
    }
}
