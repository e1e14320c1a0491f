//! Writing new blocks. They go out several to a call, and as one where they land side by side.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::Result;
use crate::address::{Address, BlockId, SECTOR};
use crate::extents::Extent;
use crate::store::{BlockManager, Devices};
use crate::stretch::Stretch;

/// The most that is held back for one call.
const MOST_HELD: usize = 256 << 10;

/// Writes blocks that stand or fall together: unless [`BlockWriter::keep`] is called, dropping it
/// frees them all.
pub struct BlockWriter<'a> {
    blocks: &'a BlockManager,
    written: Vec<Address>,
    /// The blocks that are not in the file yet: each with the one that it replaces, and where it
    /// starts in `held`.
    pending: Vec<(Address, Address, usize)>,
    held: Vec<u8>,
    /// Where in the file each piece of `held` goes.
    runs: Vec<Extent>,
    stretch: Stretch,
}

impl BlockManager {
    /// A writer with no blocks yet.
    pub fn writer(&self) -> BlockWriter<'_> {
        let (written, pending, held, runs, stretch) = Default::default();
        BlockWriter { blocks: self, written, pending, held, runs, stretch }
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
    /// which block it takes the place of, if any.
    pub fn write(&mut self, raw: &[u8], replaces: Address) -> Result<Address> {
        self.write_as(self.blocks.next_id(), raw, replaces)
    }

    fn write_as(&mut self, id: BlockId, raw: &[u8], replaces: Address) -> Result<Address> {
        let mut stored = self.blocks.codec.encode(raw);
        if let Some(cipher) = self.blocks.cipher() {
            cipher.seal(&mut stored, 0, &id.to_bytes());
        }
        let len = stored.len().next_multiple_of(SECTOR as usize);
        if self.held.len() + len > MOST_HELD {
            self.write_held()?;
        }
        let (offset, gap) = self.stretch.place(self.blocks, len as u64)?;
        let address = Address::new(offset, id, &stored);
        self.written.push(address);

        match self.runs.last_mut() {
            Some(run) if run.end == offset - gap => {
                run.end = address.extent().end;
                self.held.resize(self.held.len() + gap as usize, 0);
            }
            _ => self.runs.push(address.extent()),
        }
        self.pending.push((address, replaces, self.held.len()));
        stored.resize(len, 0);
        if self.held.is_empty() && self.stretch.expected == 0 {
            self.held = stored;
        } else {
            if self.held.is_empty() {
                self.held.reserve(MOST_HELD.min(len + self.stretch.expected as usize * 9 / 8));
            }
            self.held.extend_from_slice(&stored);
        }
        if self.held.len() > MOST_HELD {
            self.write_held()?;
        }
        Ok(address)
    }

    /// Says that about so many more stored bytes will follow, to be placed side by side.
    pub fn expect(&mut self, bytes: u64) {
        self.stretch.expected += bytes;
    }

    /// Says that the blocks will soon be freed, and so had better not break up long holes.
    pub fn fill_holes(&mut self) {
        self.stretch.fills_holes = true;
    }

    /// Writes what has been held back.
    pub fn flush(&mut self) -> Result<()> {
        self.write_held()?;
        self.stretch.release(self.blocks);
        Ok(())
    }

    fn write_held(&mut self) -> Result<()> {
        let Some(last) = self.runs.last_mut() else { return Ok(()) };
        let padding = self.stretch.pad(self.blocks);
        last.end += padding;
        self.held.resize(self.held.len() + padding as usize, 0);

        let (held, mut rest) = (&self.held, &self.held[..]);
        let bytes_of = |run: &Extent| {
            (rest.split_off(..(run.end - run.start) as usize).expect("each run is held"), run.start)
        };
        let runs: Vec<_> = self.runs.iter().map(bytes_of).collect();
        self.blocks.changing(|Devices { file, tier }| {
            let started = self.blocks.is_direct().then(Instant::now);
            file.write_many(&runs)?;
            started.inspect(|at| self.blocks.latency.note_write(held.len(), at.elapsed()));
            self.blocks.io().blocks_written.fetch_add(self.pending.len() as u64, Relaxed);
            self.blocks.io().bytes_written.fetch_add(held.len() as u64, Relaxed);
            let Some(tier) = tier else { return Ok(()) };
            for &(address, replaces, at) in &self.pending {
                tier.notify_write(address, &held[at..][..address.stored_len()], replaces);
            }
            Ok(())
        })?;
        (self.pending, self.held, self.runs) = Default::default();
        Ok(())
    }

    /// The blocks that have been added, and not yet kept.
    pub fn written(&self) -> &[Address] {
        &self.written
    }

    /// Something points to the blocks now. They must have been flushed.
    pub fn keep(&mut self) {
        assert!(self.pending.is_empty(), "a block that is kept has been written");
        self.written.clear();
    }
}

impl Drop for BlockWriter<'_> {
    fn drop(&mut self) {
        self.stretch.release(self.blocks);
        for &address in &self.written {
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
        let settings = crate::Settings { compression: Some(Compression::None), page_size: None };
        let config = Config { settings, ..Config::default() };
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
