//! The key of a record number. YCSB's are, byte for byte, those of the real client.

use serde::{Deserialize, Serialize};

const YCSB_PREFIX: &[u8] = b"user";

/// The digits of the largest hash.
const HASH_DIGITS: u32 = 19;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyFormat {
    /// `user`, then the number or its hash, padded with zeros to `digits`.
    Ycsb { hashed: bool, digits: u32 },
    /// The number, padded with zeros, so that keys sort as their numbers do.
    Decimal { size: u32 },
}

/// A buffer for one key at a time.
pub struct Key {
    bytes: Vec<u8>,
    hashed: bool,
    prefix: usize,
    digits: usize,
}

impl Key {
    pub fn new(format: KeyFormat) -> Self {
        let (prefix, hashed, digits) = match format {
            KeyFormat::Ycsb { hashed, digits } => (YCSB_PREFIX, hashed, digits),
            KeyFormat::Decimal { size } => (&[][..], false, size),
        };
        Self { bytes: prefix.to_vec(), hashed, prefix: prefix.len(), digits: digits as usize }
    }

    /// The key of `record`.
    pub fn of(&mut self, record: u64) -> &[u8] {
        self.spelling(if self.hashed { ycsb_hash(record) } else { record })
    }

    /// The key last made.
    pub fn current(&self) -> &[u8] {
        &self.bytes
    }

    /// The key that shows `number` as it is.
    pub fn spelling(&mut self, number: u64) -> &[u8] {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        self.bytes.truncate(self.prefix);
        self.bytes.resize(self.prefix + self.digits.saturating_sub(digits.len()), b'0');
        self.bytes.extend_from_slice(digits);
        &self.bytes
    }
}

/// 64-bit FNV-1a of the number's bytes, made positive as Java would.
pub fn ycsb_hash(number: u64) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = number.to_le_bytes().into_iter().fold(0xcbf2_9ce4_8422_2325, step);
    (hash as i64).unsigned_abs()
}

/// The hashes of records `0..records`, in the order of their keys when padded to `digits`.
///
/// Sorting them all would take memory for each record. Hashing is cheap, so this hashes them again
/// for each slice of the key space, and sorts one slice at a time.
pub fn hashed_in_key_order(records: u64, digits: u32) -> impl Iterator<Item = u64> {
    const SLICE_RECORDS: u64 = 1 << 18;
    const MAX_SLICES: u64 = 256;
    let slices = records.div_ceil(SLICE_RECORDS).clamp(1, MAX_SLICES);
    let width = 10u64.pow(HASH_DIGITS).div_ceil(slices);
    // Text sorts like the number that it becomes when zeros are appended to a common length.
    let longest_short = 10u64.pow(HASH_DIGITS - 1);
    let position = move |hash: u64| match hash {
        long if long >= longest_short => long,
        short => {
            let length = short.checked_ilog10().map_or(1, |log| log + 1).max(digits);
            short * 10u64.pow(HASH_DIGITS.saturating_sub(length))
        }
    };
    (0..slices).flat_map(move |slice| {
        let mut members: Vec<(u64, u64)> = (0..records)
            .map(ycsb_hash)
            .map(|hash| (position(hash), hash))
            .filter(|&(position, _)| position.wrapping_sub(slice * width) < width)
            .collect();
        members.sort_unstable();
        members.dedup();
        members.into_iter().map(|(_, hash)| hash)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_number_is_padded_and_a_long_one_is_kept_whole() {
        let mut key = Key::new(KeyFormat::Decimal { size: 4 });
        assert_eq!(key.of(123_456), b"123456");
        assert_eq!(key.of(7), b"0007");
        assert_eq!(Key::new(KeyFormat::Ycsb { hashed: false, digits: 3 }).of(7), b"user007");
    }

    #[test]
    fn slices_together_give_every_key_in_order() {
        for (records, digits) in [(600_000, 1), (5000, 18), (5000, 30)] {
            let mut key = Key::new(KeyFormat::Ycsb { hashed: true, digits });
            let mut sorted: Vec<_> = (0..records).map(|record| key.of(record).to_vec()).collect();
            sorted.sort_unstable();
            let sliced =
                hashed_in_key_order(records, digits).map(|hash| key.spelling(hash).to_vec());
            assert!(sliced.eq(sorted), "{records} records, {digits} digits");
        }
    }
}
