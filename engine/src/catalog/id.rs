//! A table's id, and the prefix that it gives the table's keys in the tree.

use tierstone_btree::{Key, KeyRange};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TableId(pub u64);

impl TableId {
    pub const CATALOG: Self = Self(0);
    pub const DEFAULT: Self = Self(1);
    /// An id below this is its own prefix. A larger one follows a byte that gives its length.
    const ONE_BYTE: u8 = 0xf0;

    /// Prefixes sort as their ids do, and none starts another.
    pub fn prefix(self) -> Key {
        if self.0 < Self::ONE_BYTE.into() {
            return Key::from_slice(&[self.0 as u8]);
        }
        let bytes = &self.0.to_be_bytes()[self.0.leading_zeros() as usize / 8..];
        [Self::ONE_BYTE + bytes.len() as u8].iter().chain(bytes).copied().collect()
    }

    /// The table that a key of the tree belongs to.
    #[inline]
    pub fn of_key(key: &[u8]) -> Option<Self> {
        let (&first, rest) = key.split_first()?;
        let Some(len) = first.checked_sub(Self::ONE_BYTE) else { return Some(Self(first.into())) };
        Some(Self(rest.get(..len.into())?.iter().fold(0, |id, &byte| id << 8 | u64::from(byte))))
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn range(self) -> KeyRange {
        KeyRange { start: self.prefix(), end: self.next().prefix() }
    }

    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(u64::from_be_bytes(bytes.try_into().ok()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_sort_as_their_ids_do_and_lead_back_to_them() {
        for id in [0, 1, 238, 239, 240, 255, 256, 65_535, 65_536, 1 << 40].map(TableId) {
            let last_key = [&id.prefix()[..], &[0xff; 20]].concat();
            assert!(id.range().contains(&last_key) && KeyRange::all().covers(&id.range()));
            assert_eq!(TableId::of_key(&last_key), Some(id));
        }
    }
}
