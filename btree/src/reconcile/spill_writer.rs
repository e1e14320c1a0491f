//! Cuts a stream of sorted rows into the blocks of a spill, and makes its index.

use tierstone_blockmgr::{Address, BlockWriter, Result};

use crate::memory::Slice;
use crate::page::{Cut, Cutter, Filter, Row, RowBuffer, SpillIndex, Stored, hash};

pub(super) struct SpillWriter<'a, 'b> {
    blocks: &'a mut BlockWriter<'b>,
    /// A block that the rows take the place of, as a hint for the tier.
    replaces: Address,
    cutter: Cutter,
    addresses: Vec<Address>,
    /// Where each block starts, but for the first.
    keys: RowBuffer,
    hashes: Vec<u64>,
}

impl<'a, 'b> SpillWriter<'a, 'b> {
    pub fn new(blocks: &'a mut BlockWriter<'b>, page_size: usize, replaces: Address) -> Self {
        let (addresses, keys, hashes) = Default::default();
        Self { blocks, replaces, cutter: Cutter::new(page_size), addresses, keys, hashes }
    }

    /// About the size of the index so far.
    pub fn index_size(&self) -> usize {
        size_of_val(&self.addresses[..]) + self.keys.size() + Filter::size_for(self.hashes.len())
    }

    pub fn push(&mut self, (key, value): Row) -> Result<()> {
        self.hashes.push(hash(key));
        self.cutter.rows.push(&[], key, value);
        while let Some(cut) = self.cutter.next_full() {
            self.write(cut)?;
        }
        Ok(())
    }

    fn write(&mut self, Cut { page, start, .. }: Cut) -> Result<()> {
        if !self.addresses.is_empty() {
            self.keys.push(&[], &start, Stored::Inline(&[]));
        }
        self.addresses.push(self.blocks.write(page.bytes(), self.replaces)?);
        Ok(())
    }

    /// Writes the rows that are left. There has been at least one. `None` means that the index
    /// would be larger than `limit`.
    pub fn finish(mut self, limit: usize) -> Result<Option<SpillIndex>> {
        while let Some(cut) = self.cutter.next_last(false) {
            self.write(cut)?;
        }
        let index = self.keys.whole().map(|keys| SpillIndex {
            rows: self.hashes.len() as u32,
            blocks: Slice::from_fn(self.addresses.len(), |i| self.addresses[i]),
            keys,
            filter: Filter::build(&self.hashes),
        });
        Ok(index.filter(|index| index.size() <= limit))
    }
}
