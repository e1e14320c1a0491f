//! Placing one writer's blocks side by side, so that one request moves many of them.

use crate::Result;
use crate::address::SECTOR;
use crate::extents::Extent;
use crate::store::BlockManager;

/// A longer request saves a disk nothing.
const LONGEST: u64 = 1 << 20;

/// A gap is at most this share of the block after it.
const WIDEST_GAP: u64 = 3;

/// Free space that one writer has taken for its next blocks.
#[derive(Default)]
pub(crate) struct Stretch {
    left: Extent,
    /// The bytes that are expected to follow.
    pub expected: u64,
    /// Whether its blocks are the first to go into small holes, once there are many.
    pub fills_holes: bool,
    /// The bytes placed so far.
    placed: u64,
    /// What was skipped between blocks.
    gaps: Vec<Extent>,
}

/// The bytes to skip at `offset`, so that a read of `len` crosses no more of a device's `sector`s
/// than it must. None are skipped if that would waste much.
fn gap_before(offset: u64, len: u64, sector: u64) -> u64 {
    let gap = offset.next_multiple_of(sector) - offset;
    let saves = (offset % sector + len).div_ceil(sector) > len.div_ceil(sector);
    if saves && gap <= (len / WIDEST_GAP).max(SECTOR) { gap } else { 0 }
}

impl BlockManager {
    /// The most that blocks of so many bytes take, with the gaps between them.
    #[inline]
    pub fn with_gaps(&self, bytes: u64) -> u64 {
        if self.device_sector() > SECTOR { bytes + bytes / WIDEST_GAP } else { bytes }
    }
}

impl Stretch {
    /// Finds a place for `len` bytes. Returns it, and how many bytes before it are skipped.
    pub fn place(&mut self, blocks: &BlockManager, len: u64) -> Result<(u64, u64)> {
        let sector = blocks.device_sector();
        let fitting_gap = |left: &Extent| {
            Some(gap_before(left.start, len, sector))
                .filter(|gap| left.start + gap + len <= left.end)
        };
        if fitting_gap(&self.left).is_none() {
            give_back(blocks, std::mem::take(&mut self.left));
            // A writer that has already placed much is likely to go on.
            let wanted = self.expected.max(self.placed / 2).min(LONGEST).max(len);
            let wanted = wanted.next_multiple_of(SECTOR) + sector - SECTOR;
            self.left = blocks.allocate(len, wanted, self.fills_holes)?;
        }
        let gap = fitting_gap(&self.left).unwrap_or(0);
        let offset = self.left.start + gap;
        if gap > 0 {
            self.gaps.push(self.left.start..offset);
        }
        self.left.start = offset + len;
        (self.expected, self.placed) = (self.expected.saturating_sub(len), self.placed + len);
        blocks.prepare_to_write(offset + len);
        Ok((offset, gap))
    }

    /// Takes the rest of the device's sector that the last block ends in, if it has that, so that
    /// the write need not read the sector first. Returns how many bytes that is.
    pub fn pad(&mut self, blocks: &BlockManager) -> u64 {
        let padding = self.left.start..self.left.start.next_multiple_of(blocks.device_sector());
        if padding.is_empty() || padding.end > self.left.end {
            return 0;
        }
        self.left.start = padding.end;
        self.gaps.push(padding.clone());
        padding.end - padding.start
    }

    /// Frees all that holds no block. Call it once the blocks are written, since the gaps between
    /// them are written too.
    pub fn release(&mut self, blocks: &BlockManager) {
        for extent in self.gaps.drain(..).chain([std::mem::take(&mut self.left)]) {
            give_back(blocks, extent);
        }
    }
}

fn give_back(blocks: &BlockManager, extent: Extent) {
    if !extent.is_empty() {
        blocks.space.with(|space| space.give_back(extent));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_skips_to_a_large_sector_only_where_that_saves_one_cheaply() {
        assert_eq!(gap_before(3072, 3072, 4096), 1024);
        assert_eq!(gap_before(1024, 3072, 4096), 0, "it crosses nothing");
        assert_eq!(gap_before(2048, 3072, 4096), 0, "the gap would be most of its size");
        assert_eq!(gap_before(3584, 4608, 4096), 0, "it takes two sectors anyway");
        assert_eq!(gap_before(3584, 3072, 512), 0);
    }
}
