//! Writing new blocks. They go out several to a call, and as one where they land side by side.

use std::sync::atomic::Ordering::Relaxed;

use crate::Result;
use crate::address::{Address, BlockId, SECTOR};
use crate::store::{BlockManager, Devices};

/// The most that is held back for one call.
const MOST_HELD: usize = 256 << 10;

/// Writes blocks that stand or fall together: unless [`BlockWriter::keep`] is called, dropping it
/// frees them all.
pub struct BlockWriter<'a> {
    blocks: &'a BlockManager,
    /// Each block, and the one that it is a rewrite of.
    written: Vec<(Address, Address)>,
    /// How many of them are in the file. The rest are in `held`, each in whole sectors.
    flushed: usize,
    held: Vec<u8>,
}

impl BlockManager {
    /// A writer with no blocks yet.
    pub fn writer(&self) -> BlockWriter<'_> {
        BlockWriter { blocks: self, written: Vec::new(), flushed: 0, held: Vec::new() }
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

        let fits = self.held.len() + len <= MOST_HELD;
        let flushed = if fits { Ok(()) } else { self.flush() };
        self.written.push((address, replaces));
        flushed?;
        if self.held.is_empty() {
            self.held = stored;
        } else {
            self.held.extend_from_slice(&stored);
        }
        if self.held.len() > MOST_HELD {
            self.flush()?;
        }
        Ok(address)
    }

    /// Writes what has been held back.
    pub fn flush(&mut self) -> Result<()> {
        let pending = &self.written[self.flushed..];
        if pending.is_empty() {
            return Ok(());
        }
        let held = std::mem::take(&mut self.held);
        let (mut runs, mut rest) = (Vec::new(), &held[..]);
        for run in pending.chunk_by(|(a, _), (b, _)| a.extent().end == b.offset()) {
            let (start, end) = (run[0].0.offset(), run[run.len() - 1].0.extent().end);
            let bytes = rest.split_off(..(end - start) as usize).expect("each block is held");
            runs.push((bytes, start));
        }
        self.blocks.changing(|Devices { file, tier }| {
            file.write_many(&runs)?;
            self.blocks.io().blocks_written.fetch_add(pending.len() as u64, Relaxed);
            self.blocks.io().bytes_written.fetch_add(held.len() as u64, Relaxed);
            let Some(tier) = tier else { return Ok(()) };
            let mut at = 0;
            for (address, replaces) in pending {
                tier.notify_write(*address, &held[at..][..address.stored_len()], *replaces);
                at += address.stored_len().next_multiple_of(SECTOR as usize);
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::fs::{Dir, OsFileSystem};
    use crate::{Compression, Config};

    #[test]
    fn small_blocks_wait_for_a_flush_and_a_large_one_does_not() {
        let scratch = tempfile::tempdir().unwrap();
        let dir = Dir::new(Arc::new(OsFileSystem), scratch.path()).unwrap();
        let config = Config { compression: Compression::None, ..Config::default() };
        BlockManager::create(&dir, "data", &config).unwrap();
        let blocks = BlockManager::open(&dir, "data", &config).unwrap();
        blocks.load_free_space().unwrap();
        let mut writer = blocks.writer();
        let written = [100, 100, 2 * MOST_HELD].map(|len| {
            writer.write(&vec![0; len], Address::NONE).unwrap();
            blocks.io().blocks_written.load(Relaxed)
        });
        assert_eq!(written, [0, 0, 3]);
    }
}
