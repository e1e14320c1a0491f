//! The bytes on the medium, all little-endian.
//!
//! ```text
//! tier   superblock page | zone | zone | ... | page that starts with the magic number
//! zone   header, 256 B | entries and gaps
//! entry  header, 32 B | block | zeros up to the alignment
//! ```
//!
//! An SSD's zones of blocks have no header, and end in a [summary](super::summary) instead.
//!
//! A header's check covers its offset and the tier's random salt, so that it is valid only where
//! it was written, and a new salt empties the tier.

use std::hash::{BuildHasher, RandomState};

use crate::device::MAGIC;
use crate::geometry::{Geometry, HEADER, PAGE};

/// The format of a tier whose zones have summaries, and of any other.
const FORMATS: (u32, u32) = (2, 1);

/// The bit of an entry's length that marks it as erased.
const ERASED: u32 = 1 << 31;

pub(super) type Header = [u8; HEADER];

/// What a tier holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    /// Keys never repeat, so an entry that outlives its removal is harmless.
    Blocks = 1,
    /// Keys are reused, so a removal must be durable.
    Values = 2,
}

/// A tier's contents, and whether its zones have summaries.
pub(super) type Kind = (Contents, bool);

/// A random number chosen when a tier is built.
#[derive(Clone, Copy)]
pub(crate) struct Salt(pub u64);

impl Salt {
    pub(super) fn superblock(self, geometry: &Geometry, (contents, summaries): Kind) -> Header {
        let pages = geometry.size / PAGE as u64 - 1;
        let format = if summaries { FORMATS.0 } else { FORMATS.1 };
        let shape = format | (contents as u32) << 16 | geometry.align << 24;
        let words = [u64::from_le_bytes(MAGIC), pair(shape, pages as u32), self.0];
        self.seal(0, words, 0)
    }

    /// The salt, if the superblock is sound and describes just such a tier.
    pub(super) fn of(found: &Header, geometry: &Geometry, kind: Kind) -> Option<Self> {
        let salt = Self(words(found)[2]);
        (salt.superblock(geometry, kind) == *found).then_some(salt)
    }

    /// Makes a header of 28 bytes of fields and their check.
    fn seal(self, offset: u64, [a, b, c]: [u64; 3], d: u32) -> Header {
        let check = [a, b, c, d.into()].iter().fold(mix(self.0 ^ offset), |sum, x| mix(sum ^ x));
        let mut header = [0; HEADER];
        for (to, word) in header.as_chunks_mut().0.iter_mut().zip([a, b, c, pair(d, check as u32)])
        {
            *to = word.to_le_bytes();
        }
        header
    }

    fn unseal(self, offset: u64, header: &Header) -> Option<([u64; 3], u32)> {
        let [a, b, c, d] = words(header);
        (*header != [0; HEADER] && self.seal(offset, [a, b, c], d as u32) == *header)
            .then_some(([a, b, c], d as u32))
    }
}

/// Says which of a zone's entries count. The lines are offsets in the tier.
#[derive(Clone, Copy, Default)]
pub(super) struct ZoneHeader {
    /// Raising this disowns at one stroke every entry from `settled` on.
    pub version: u32,
    /// Entries before this line count whatever their version, so cleaning can leave them alone.
    pub settled: u64,
    /// Entries before this line were mostly hot at the last cleaning: a hint for after a restart.
    pub hot_line: u64,
    /// No entry counts past this line, which an opening of values draws after the last that it sees.
    pub end: Option<u64>,
}

impl ZoneHeader {
    pub fn encode(&self, salt: Salt, offset: u64) -> Header {
        salt.seal(offset, [self.settled, self.hot_line, self.end.unwrap_or(0)], self.version)
    }

    pub fn decode(header: &Header, salt: Salt, offset: u64) -> Option<Self> {
        let ([settled, hot_line, end], version) = salt.unseal(offset, header)?;
        Some(Self { version, settled, hot_line, end: (end != 0).then_some(end) })
    }

    pub fn owns(&self, entry: &EntryHeader, offset: u64) -> bool {
        offset < self.settled || entry.version == self.version
    }
}

#[derive(Clone, Copy)]
pub(super) struct EntryHeader {
    pub key: u128,
    pub len: u32,
    /// The CRC-32 of the block.
    pub checksum: u32,
    /// Its zone's version when it was written.
    pub version: u32,
    /// Whether it only says how much space to skip.
    pub erased: bool,
}

impl EntryHeader {
    pub fn encode(&self, salt: Salt, offset: u64) -> Header {
        let len = self.len | if self.erased { ERASED } else { 0 };
        let words = [self.key as u64, (self.key >> 64) as u64, pair(len, self.checksum)];
        salt.seal(offset, words, self.version)
    }

    pub fn decode(header: &Header, salt: Salt, offset: u64) -> Option<Self> {
        let ([low, high, block], version) = salt.unseal(offset, header)?;
        let key = u128::from(high) << 64 | u128::from(low);
        let (len, erased) = (block as u32 & !ERASED, block as u32 & ERASED != 0);
        Some(Self { key, len, checksum: (block >> 32) as u32, version, erased })
    }
}

/// Starts each sector of a summary.
pub(super) struct SectorHeader {
    /// The same in all the sectors of one summary, and random.
    pub version: u32,
    /// The bytes of its records, and their CRC-32.
    pub len: usize,
    pub checksum: u32,
}

impl SectorHeader {
    /// Keeps an entry that once lay in the same place from passing for one.
    const SIGN: u64 = u64::from_le_bytes(*b"SUMMARY\0");

    pub fn encode(&self, salt: Salt, offset: u64) -> Header {
        salt.seal(offset, [Self::SIGN, self.len as u64, self.checksum.into()], self.version)
    }

    pub fn decode(header: &Header, salt: Salt, offset: u64) -> Option<Self> {
        let ([sign, len, checksum], version) = salt.unseal(offset, header)?;
        (sign == Self::SIGN).then_some(Self {
            version,
            len: len as usize,
            checksum: checksum as u32,
        })
    }
}

fn words(header: &Header) -> [u64; 4] {
    std::array::from_fn(|i| u64::from_le_bytes(header.as_chunks().0[i]))
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// SplitMix64's finalizer: a bijection in which every bit affects every other.
pub(super) fn mix(mut x: u64) -> u64 {
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

pub(super) fn random() -> u64 {
    RandomState::new().hash_one(std::time::SystemTime::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_valid_only_unchanged_in_its_own_place_and_tier() {
        let entry =
            EntryHeader { key: 7 << 64 | 9, len: 100, checksum: 5, version: 3, erased: false };
        let header = entry.encode(Salt(1), 8192);
        let found = EntryHeader::decode(&header, Salt(1), 8192).unwrap();
        assert_eq!((found.key, found.len, found.checksum, found.version), (entry.key, 100, 5, 3));

        assert!(EntryHeader::decode(&header, Salt(2), 8192).is_none());
        assert!(EntryHeader::decode(&header, Salt(1), 8224).is_none());
        for bit in 0..HEADER * 8 {
            let mut damaged = header;
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(EntryHeader::decode(&damaged, Salt(1), 8192).is_none(), "bit {bit}");
        }
    }
}
