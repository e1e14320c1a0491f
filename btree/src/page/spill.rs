//! What an inner page stores of a *spill*: a sorted run of changes to its leaves, newer than they.
//!
//! ```text
//! rows: u32, blocks: u16, the blocks' addresses
//! a length (varint), and a page of the keys between the blocks
//! a length (varint), and a filter of the rows' keys
//! ```

use std::ops::Range;

use tierstone_blockmgr::Address;
use tierstone_blockmgr::wire::{Reader, put_varint};

use super::filter::Filter;
use super::key::KeyRange;
use super::rows::Page;
use crate::memory::Slice;

/// The most spills that one inner page has: a bit of a byte for each.
pub(crate) const MAX_SPILLS: usize = 8;

/// The most that an inner page stores of all its spills.
pub(crate) const MAX_SPILL_INDEXES: usize = 60 << 10;

pub(crate) struct SpillIndex {
    pub rows: u32,
    /// Each is a page of values and deletions. None points to a large value.
    pub blocks: Slice<Address>,
    /// Block `i` has the keys from key `i - 1` up to key `i`.
    pub keys: Page,
    pub filter: Filter,
}

impl SpillIndex {
    pub(super) fn decode(reader: &mut Reader) -> Option<Self> {
        let (rows, count) = (reader.u32()?, usize::from(reader.u16()?));
        let (blocks, _) = reader.bytes(count * Address::LEN)?.as_chunks();
        let blocks = Slice::from_fn(count, |i| Address(blocks[i]));
        let keys = Page::decode(reader.sized()?.into())?;
        let filter = Filter::decode(reader.sized()?)?;
        let sound =
            keys.count() + 1 == count && keys.is_sorted() && !blocks.contains(&Address::NONE);
        sound.then_some(Self { rows, blocks, keys, filter })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.rows.to_le_bytes());
        out.extend_from_slice(&(self.blocks.len() as u16).to_le_bytes());
        out.extend(self.blocks.iter().flat_map(|address| address.0));
        for part in [self.keys.bytes(), self.filter.bytes()] {
            put_varint(out, part.len() as u64);
            out.extend_from_slice(part);
        }
    }

    /// At least its size in an inner page.
    pub fn size(&self) -> usize {
        12 + size_of_val(&*self.blocks) + self.keys.bytes().len() + self.filter.bytes().len()
    }

    /// What its blocks take in the file.
    pub fn stored_bytes(&self) -> u64 {
        self.blocks.iter().map(|block| block.extent().end - block.offset()).sum()
    }

    /// The one block that may have `key`.
    pub fn block_for(&self, key: &[u8]) -> usize {
        self.keys.part_for(key)
    }

    /// The blocks that may have keys in `range`.
    pub fn blocks_for(&self, range: &KeyRange) -> Range<usize> {
        let first = self.block_for(&range.start);
        first..self.keys.lower_bound(&range.end).max(first) + 1
    }
}
