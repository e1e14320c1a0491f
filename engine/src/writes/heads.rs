//! Searching sorted keys without reading them, which would cost a cache miss each.

use std::ops::Range;

use smallvec::SmallVec;

/// Fewer keys than this are searched as they are.
const FEW: usize = 8;

/// Four bytes of each key, after the start that all of them share. The keys stay with their owner, whose
/// `key_at` gives them by their places.
#[derive(Clone, Default)]
pub(super) struct Heads {
    prefix: SmallVec<[u8; 16]>,
    /// One for each key, or none.
    words: Vec<u32>,
}

#[inline]
fn head(suffix: &[u8]) -> u32 {
    match suffix.first_chunk() {
        Some(four) => u32::from_be_bytes(*four),
        None => suffix.iter().zip([24, 16, 8]).map(|(&byte, shift)| u32::from(byte) << shift).sum(),
    }
}

impl Heads {
    pub fn of<'a>(count: usize, key_at: impl Fn(usize) -> &'a [u8]) -> Self {
        if count < FEW {
            return Self::default();
        }
        let (first, last) = (key_at(0), key_at(count - 1));
        let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let mut words = Vec::with_capacity(2 * count);
        words.extend((0..count).map(|i| head(&key_at(i)[shared..])));
        Self { prefix: SmallVec::from_slice(&first[..shared]), words }
    }

    /// Notes that one of the `count` keys is new, the one `at` that place.
    #[inline]
    pub fn insert<'a>(&mut self, at: usize, count: usize, key_at: impl Fn(usize) -> &'a [u8]) {
        match key_at(at).strip_prefix(&self.prefix[..]) {
            Some(suffix) if !self.words.is_empty() => self.words.insert(at, head(suffix)),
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
            let outside = || if key < &self.prefix[..] { 0 } else { count };
            let head = head(key.strip_prefix(&self.prefix[..]).ok_or_else(outside)?);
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
            match key_at(middle).cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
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
                    heads.insert(at, keys.len(), |i| &keys[i]);
                }
            }
        }
    }
}
