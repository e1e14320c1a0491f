//! Overwriting free space with zeros, so that no deleted value can be read out of the file.
//!
//! A piece is held while it is written, like a freed block that a snapshot needs. No new block can
//! take it, and a checkpoint records it as free, so this runs beside writers and checkpoints.

use crate::Result;
use crate::address::SECTOR;
use crate::extents::Extent;
use crate::store::BlockManager;

/// The most that is kept from the allocator at a time.
const PIECE: u64 = 128 << 10;

impl BlockManager {
    /// Zeroes, durably, all that is free now and that no new block takes meanwhile.
    pub fn scrub(&self) -> Result<()> {
        let free = self.space.with(|space| space.free_extents());
        for extent in free.iter() {
            for start in extent.clone().step_by(PIECE as usize) {
                let piece = start..extent.end.min(start + PIECE);
                if !self.is_zero(&piece)? {
                    self.zero_if_free(piece)?;
                }
            }
        }
        self.changing(|devices| devices.file.sync())
    }

    /// Much of the free space has never been written, or was zeroed before.
    fn is_zero(&self, piece: &Extent) -> Result<bool> {
        let mut bytes = vec![0; (piece.end - piece.start) as usize];
        let was_read =
            self.with_devices(|devices| Ok(devices.file.read_at(&mut bytes, piece.start).is_ok()))?;
        Ok(was_read && bytes.iter().fold(0, |any, byte| any | byte) == 0)
    }

    fn zero_if_free(&self, piece: Extent) -> Result<()> {
        // Drawn before the pin, so that this pin holds the piece and no older one does.
        let serial = self.next_id().serial;
        let pin = self.pin();
        let held = self
            .space
            .with(|space| space.take(piece.clone()).then(|| space.free(piece.clone(), serial)));
        if held.is_some() {
            let zeros = vec![0; (piece.end - piece.start) as usize];
            return self.changing(|devices| devices.file.write_at(&zeros, piece.start));
        }
        drop(pin);
        // A new block has taken a part of it.
        let middle = piece.start + (piece.end - piece.start) / SECTOR / 2 * SECTOR;
        if middle > piece.start {
            self.zero_if_free(piece.start..middle)?;
            self.zero_if_free(middle..piece.end)?;
        }
        Ok(())
    }
}
