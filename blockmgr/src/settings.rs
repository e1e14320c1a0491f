//! What a file's blocks were last written with. Reading never depends on it: it is for whoever
//! wants to write more of the same.

use crate::codec::Compression;
use crate::wire::Reader;

/// The settings that shape blocks. `None` stands for one that is not known, or not chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// How they are compressed.
    pub compression: Option<Compression>,
    /// The size of leaves before that.
    pub page_size: Option<u32>,
}

impl Settings {
    /// These, with their gaps filled from `other`.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self {
            compression: self.compression.or(other.compression),
            page_size: self.page_size.or(other.page_size),
        }
    }

    /// Method (1 byte), level (4) and page size (4). Release 1 leaves zeros there.
    pub(crate) fn encode(self) -> Vec<u8> {
        let (method, level) = match self.compression {
            None => (0, 0),
            Some(Compression::None) => (1, 0),
            Some(Compression::Lz4) => (2, 0),
            Some(Compression::Zstd(level)) => (3, level),
        };
        [&[method][..], &level.to_le_bytes(), &self.page_size.unwrap_or(0).to_le_bytes()].concat()
    }

    /// A value that only a later release could use is not known.
    pub(crate) fn decode(reader: &mut Reader) -> Option<Self> {
        let compression = match (reader.u8()?, reader.u32()?.cast_signed()) {
            (1, _) => Some(Compression::None),
            (2, _) => Some(Compression::Lz4),
            (3, level @ ..=22) => Some(Compression::Zstd(level)),
            _ => None,
        };
        let page_size = Some(reader.u32()?).filter(|size| (1 << 10..=64 << 10).contains(size));
        Some(Self { compression, page_size })
    }
}
