//! Writing new blocks. Those that land next to each other go out in one call.

use std::sync::atomic::Ordering::Relaxed;

use crate::Result;
use crate::address::{Address, BlockId, SECTOR};
use crate::store::{BlockManager, Devices};

/// The most that is held back for one call.
const LONGEST_RUN: usize = 256 << 10;

/// Writes blocks that stand or fall together: unless [`BlockWriter::keep`] is called, dropping it
/// frees them all.
pub struct BlockWriter<'a> {
    blocks: &'a BlockManager,
    /// Each block, and the one that it is a rewrite of.
    written: Vec<(Address, Address)>,
    /// How many of them are in the file. The rest are in `run`, as they will lie there.
    flushed: usize,
    run: Vec<u8>,
}

impl BlockManager {
    /// A writer with no blocks yet.
    pub fn writer(&self) -> BlockWriter<'_> {
        BlockWriter { blocks: self, written: Vec::new(), flushed: 0, run: Vec::new() }
    }

    /// Writes one block.
    pub fn write(&self, raw: &[u8]) -> Result<Address> {
        self.write_one(self.next_id(), raw)
    }

    pub(crate) fn write_one(&self, id: BlockId, raw: &[u8]) -> Result<Address> {
        let mut writer = self.writer();
        let address = writer.write_as(id, raw, Address::NONE)?;
        writer.flush()?;
        writer.keep();
        Ok(address)
    }
}

impl BlockWriter<'_> {
    /// Adds a block, which can be read after [`BlockWriter::flush`]. `replaces` tells the tier
    /// which block it is a rewrite of, if any.
    pub fn write(&mut self, raw: &[u8], replaces: Address) -> Result<Address> {
        self.write_as(self.blocks.next_id(), raw, replaces)
    }

    fn write_as(&mut self, id: BlockId, raw: &[u8], replaces: Address) -> Result<Address> {
        let mut stored = self.blocks.codec.encode(raw);
        if let Some(cipher) = self.blocks.cipher() {
            cipher.seal(&mut stored, 0, &id.to_bytes());
        }
        let len = stored.len().next_multiple_of(SECTOR as usize);
        let address = Address::new(self.blocks.allocate(len as u64)?, id, &stored);
        stored.resize(len, 0);

        let follows =
            self.written.last().is_some_and(|(last, _)| last.extent().end == address.offset());
        let flushed =
            if follows && self.run.len() + len <= LONGEST_RUN { Ok(()) } else { self.flush() };
        self.written.push((address, replaces));
        flushed?;
        if self.run.is_empty() {
            self.run = stored;
        } else {
            self.run.extend_from_slice(&stored);
        }
        Ok(address)
    }

    /// Writes what has been held back.
    pub fn flush(&mut self) -> Result<()> {
        let pending = &self.written[self.flushed..];
        let Some(start) = pending.first().map(|(first, _)| first.offset()) else { return Ok(()) };
        let run = std::mem::take(&mut self.run);
        self.blocks.changing(|Devices { file, tier }| {
            file.write_at(&run, start)?;
            self.blocks.io().blocks_written.fetch_add(pending.len() as u64, Relaxed);
            self.blocks.io().bytes_written.fetch_add(run.len() as u64, Relaxed);
            let Some(tier) = tier else { return Ok(()) };
            for (address, replaces) in pending {
                let stored = &run[(address.offset() - start) as usize..][..address.stored_len()];
                let replaces = (!replaces.is_none()).then(|| replaces.tier_key());
                tier.notify_write(address.tier_key(), stored, replaces);
            }
            Ok(())
        })?;
        self.flushed = self.written.len();
        Ok(())
    }

    /// Something points to the blocks now. They must have been flushed.
    pub fn keep(&mut self) {
        assert_eq!(self.flushed, self.written.len(), "a block that is kept has been written");
        self.written.clear();
        self.flushed = 0;
    }
}

impl Drop for BlockWriter<'_> {
    fn drop(&mut self) {
        for &(address, _) in &self.written {
            self.blocks.free(address);
        }
    }
}
