//! Overwriting free space with zeros, so that no deleted value can be read out of the file.
//!
//! Each piece is taken from the allocator while it is written, like a block. So this is as safe as
//! any reuse of space, and runs beside other writers.

use crate::Result;
use crate::address::SECTOR;
use crate::extents::Extent;
use crate::store::BlockManager;

/// The most that is kept from the allocator at a time.
const PIECE: u64 = 128 << 10;

impl BlockManager {
    /// Zeroes, durably, all that is free now and that no new block takes meanwhile.
    ///
    /// A capture would record the piece in hand as neither used nor free. `exclude_captures` is
    /// called for each piece, and what it returns is held until that piece is free again.
    pub fn scrub<G>(&self, exclude_captures: impl Fn() -> G) -> Result<()> {
        let free = self.space.with(|space| space.free_extents());
        for extent in free.iter() {
            for start in extent.clone().step_by(PIECE as usize) {
                let _excluded = exclude_captures();
                self.scrub_if_free(start..extent.end.min(start + PIECE))?;
            }
        }
        self.changing(|devices| devices.file.sync())
    }

    fn scrub_if_free(&self, piece: Extent) -> Result<()> {
        if self.space.with(|space| space.take(piece.clone())) {
            let zeroed = self.zero(piece.clone());
            // No pin needs a block that is younger than all of them.
            self.space.with(|space| space.free(piece, u64::MAX));
            return zeroed;
        }
        // A new block has taken a part of it.
        let middle = piece.start + (piece.end - piece.start) / SECTOR / 2 * SECTOR;
        if middle > piece.start {
            self.scrub_if_free(piece.start..middle)?;
            self.scrub_if_free(middle..piece.end)?;
        }
        Ok(())
    }

    /// Reads first, because much of the free space has never been written, or was zeroed before.
    fn zero(&self, piece: Extent) -> Result<()> {
        let mut bytes = vec![0; (piece.end - piece.start) as usize];
        self.changing(|devices| {
            let was_read = devices.file.read_at(&mut bytes, piece.start).is_ok();
            if was_read && bytes.iter().fold(0, |any, byte| any | byte) == 0 {
                return Ok(());
            }
            bytes.fill(0);
            devices.file.write_at(&bytes, piece.start)
        })
    }
}
