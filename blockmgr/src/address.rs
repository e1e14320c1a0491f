//! What points to a block: where it is, what it must hash to, and who it is.

use std::fmt;

use crate::extents::Extent;

/// Blocks start on multiples of this, so that no two share a sector. Where a device's own is larger,
/// a direct write rewrites its neighbours' bytes as they were.
pub(crate) const SECTOR: u64 = 512;

/// Names one block for ever.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BlockId {
    /// Rises with each block, across opens too, so it tells which checkpoints predate the block.
    pub serial: u64,
    /// Drawn at random by each open: serials repeat after a crash and in a copied directory.
    pub run: u32,
}

impl BlockId {
    pub fn to_bytes(self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&self.serial.to_le_bytes());
        bytes[8..].copy_from_slice(&self.run.to_le_bytes());
        bytes
    }
}

/// A block's address, the same in memory as on disk: first sector (5 bytes), serial (7),
/// run (4), length (4) and CRC-32 (4).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Address(pub [u8; Address::LEN]);

impl Address {
    /// The size of an address.
    pub const LEN: usize = 24;
    /// Points to nothing.
    pub const NONE: Self = Self([0; Self::LEN]);

    pub(crate) fn new(offset: u64, id: BlockId, stored: &[u8]) -> Self {
        let len = u32::try_from(stored.len()).expect("blocks are smaller than 4 GiB");
        let mut bytes = [0; Self::LEN];
        bytes[..5].copy_from_slice(&(offset / SECTOR).to_le_bytes()[..5]);
        bytes[5..12].copy_from_slice(&id.serial.to_le_bytes()[..7]);
        bytes[12..16].copy_from_slice(&id.run.to_le_bytes());
        bytes[16..20].copy_from_slice(&len.to_le_bytes());
        bytes[20..].copy_from_slice(&crc32fast::hash(stored).to_le_bytes());
        Self(bytes)
    }

    fn field(&self, at: usize, len: usize) -> u64 {
        let mut bytes = [0; 8];
        bytes[..len].copy_from_slice(&self.0[at..at + len]);
        u64::from_le_bytes(bytes)
    }

    /// Whether this is [`Address::NONE`].
    pub fn is_none(&self) -> bool {
        *self == Self::NONE
    }

    /// Where the block starts in the data file.
    pub fn offset(&self) -> u64 {
        self.field(0, 5) * SECTOR
    }

    /// The block's length as stored.
    pub fn stored_len(&self) -> usize {
        self.field(16, 4) as usize
    }

    /// The whole sectors that the block takes.
    pub fn extent(&self) -> Extent {
        let start = self.offset();
        start..start + self.field(16, 4).next_multiple_of(SECTOR)
    }

    pub(crate) fn id(&self) -> BlockId {
        BlockId { serial: self.field(5, 7), run: self.field(12, 4) as u32 }
    }

    pub(crate) fn matches(&self, stored: &[u8]) -> bool {
        u64::from(crc32fast::hash(stored)) == self.field(20, 4)
    }

    pub(crate) fn tier_key(&self) -> nvcache::Key {
        let low = self.field(12, 4) << 32 | self.field(20, 4);
        nvcache::Key(u128::from(self.id().serial) << 64 | u128::from(low))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {} at {}+{}", self.id().serial, self.offset(), self.stored_len())
    }
}
