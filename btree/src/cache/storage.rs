//! Pages to and from the block manager.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::striped::Counter;
use tierstone_blockmgr::sync::RwLock;
use tierstone_blockmgr::{Address, BlockManager, BlockReader, Error, Result};

use crate::memory::Slice;
use crate::node::{Inner, Nodes, Unlinked};
use crate::page::{InnerImage, Loss, MAX_PAGE_LEN, Page};

pub(crate) struct Storage {
    blocks: Arc<BlockManager>,
    gate: CachePadded<RwLock<()>>,
    spill_reads: Counter,
}

impl Storage {
    pub fn new(blocks: Arc<BlockManager>) -> Self {
        Self { blocks, gate: CachePadded::default(), spill_reads: Counter::default() }
    }

    #[inline]
    pub fn blocks(&self) -> &BlockManager {
        &self.blocks
    }

    /// Shared from writing a block until it is in the tree, and from unlinking one until it is
    /// freed. Its exclusive holder sees the tree and the free space agree.
    pub fn gate(&self) -> &RwLock<()> {
        &self.gate
    }

    /// A page of rows, which is empty if there is no block. `next` names the blocks that are likely
    /// to follow.
    pub fn read_page(
        &self,
        address: Address,
        reader: &mut BlockReader,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Page> {
        if address.is_none() {
            return Ok(Page::empty());
        }
        self.decode_leaf(address, reader.read(&self.blocks, address, MAX_PAGE_LEN, next)?)
    }

    /// A page of a spill.
    pub fn read_spill_page(
        &self,
        address: Address,
        reader: &mut BlockReader,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Page> {
        self.spill_reads.increment();
        self.check_spill_page(address, self.read_page(address, reader, next)?)
    }

    pub fn check_spill_page(&self, address: Address, page: Page) -> Result<Page> {
        if page.large_values().next().is_some() {
            return Err(self.blocks.damage(address, "a spill points to a large value"));
        }
        Ok(page)
    }

    /// How many pages of spills have been read.
    pub fn spill_reads(&self) -> u64 {
        self.spill_reads.sum()
    }

    /// The error for reading a key in a lost range.
    pub fn lost(&self, loss: &Loss) -> Error {
        let detail = "the rows of a damaged block are lost, until their range or table is deleted";
        self.blocks.damage_at(loss.offset, detail)
    }

    /// Frees what a change has taken out of the tree. The caller holds the gate.
    pub fn free(&self, unlinked: Unlinked) {
        let spilled = unlinked.spills.iter().flat_map(|spill| spill.index.blocks.iter());
        unlinked.pages.iter().chain(spilled).for_each(|&address| self.blocks.free(address));
    }

    pub fn read_inner(&self, address: Address, parent_level: u8) -> Result<InnerImage> {
        let bytes: Vec<u8> = self.blocks.read(address, MAX_PAGE_LEN)?;
        self.decode_inner(address, &bytes, parent_level)
    }

    pub fn decode_inner(
        &self,
        address: Address,
        bytes: &[u8],
        parent_level: u8,
    ) -> Result<InnerImage> {
        let image = InnerImage::decode(bytes).filter(|image| image.fits_under(parent_level));
        image.ok_or_else(|| self.blocks.damage(address, "an inner page is malformed"))
    }

    pub fn decode_leaf(&self, address: Address, bytes: Slice<u8>) -> Result<Page> {
        Page::decode(bytes).ok_or_else(|| self.blocks.damage(address, "a leaf page is malformed"))
    }

    /// Writes those of some inner nodes that have changed. Each comes with a key in its range.
    /// Their inner children have been written, and the caller holds the gate.
    pub fn write_inners(&self, nodes: &Nodes, inners: &[(&Inner, &[u8])]) -> Result<()> {
        let (mut blocks, mut written) = (self.blocks.writer(), Vec::new());
        blocks.expect(inners.iter().map(|(node, _)| node.size() as u64).sum::<u64>() / 2);
        for &(node, key) in inners {
            let state = node.latch.lock();
            if state.changes > 0 && !state.retired {
                let (changes, bytes) = (state.changes, node.encode(&state));
                drop(state);
                written.push((node, key, changes, blocks.write(&bytes, Address::NONE)?, bytes));
            }
        }
        blocks.flush()?;
        blocks.keep();
        for (node, key, changes, address, bytes) in written {
            self.blocks.free(nodes.record_write(node, key, (changes, &bytes), address));
        }
        Ok(())
    }
}
