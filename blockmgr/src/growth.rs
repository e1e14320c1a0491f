//! Finding room for blocks, by growing the data file if need be, and giving its free end back.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::extents::{Extent, Extents};
use crate::space::Holes;
use crate::store::BlockManager;
use crate::{Error, Result};

/// The file's size is a multiple of this, so that direct I/O never straddles its end.
const GROWTH_UNIT: u64 = 4096;
const MAX_GROWTH: u64 = 64 << 20;

/// Fresh space is zeroed once less than the first of these is left, by as much as the second.
const ZEROED_AHEAD: Range<u64> = 64 << 10..512 << 10;

impl BlockManager {
    /// Call it before writing a block that `end`s there.
    pub(crate) fn prepare_to_write(&self, end: u64) {
        if end + ZEROED_AHEAD.start > self.untouched.load(Acquire) {
            self.zero_ahead_of(end);
        }
    }

    /// Writes zeros to the fresh space after a new block that `end`s near it. A direct write to part
    /// of a file system's block that has never been written locks out every reader of the file.
    #[cold]
    fn zero_ahead_of(&self, end: u64) {
        let _resizing = self.resizing.lock();
        let untouched = self.untouched.load(Acquire);
        if end + ZEROED_AHEAD.start <= untouched {
            return;
        }
        let from = untouched.max(end / GROWTH_UNIT * GROWTH_UNIT);
        let to = (from + ZEROED_AHEAD.end).min(self.file_size()).max(from);
        // It is only for speed, and the block's own write meets the same failure.
        let zeros = vec![0; (to - from) as usize];
        let _ = self.changing(|devices| devices.file.write_at(&zeros, from));
        self.untouched.store(to, Release);
    }

    /// Takes the free space that a checkpoint has recorded.
    pub(crate) fn adopt_space(&self, size: u64, free: Extents) {
        self.space.with(|space| space.reset(size, free));
        self.report_data_size();
        self.note_untouched();
    }

    /// Takes the file's free end for fresh space. No block has been written yet.
    pub(crate) fn note_untouched(&self) {
        if self.is_direct() {
            let tail = self.space.with(|space| space.tail());
            self.untouched.store(tail.next_multiple_of(GROWTH_UNIT), Release);
        }
    }

    /// At least `len` bytes, and up to `wanted` if the file has them in one piece.
    pub(crate) fn allocate(&self, len: u64, wanted: u64, fills_holes: bool) -> Result<Extent> {
        let holes = match (fills_holes, self.latency.is_slow()) {
            (false, _) => Holes::Long,
            (true, false) => Holes::Small,
            (true, true) => Holes::SmallIfMany,
        };
        let fit = || self.space.with(|space| space.allocate(len, wanted, holes));
        if let Some(extent) = fit() {
            return Ok(extent);
        }
        let _resizing = self.resizing.lock();
        loop {
            match fit() {
                Some(extent) => return Ok(extent),
                None => self.grow(len)?,
            }
        }
    }

    /// Grows the file until `bytes` of blocks can be written even if the disk then fills.
    pub fn reserve(&self, bytes: u64, in_one_piece: bool) -> Result<()> {
        if self.space.room(in_one_piece) < bytes {
            let _resizing = self.resizing.lock();
            while let missing @ 1.. = bytes.saturating_sub(self.space.room(in_one_piece)) {
                self.grow(missing)?;
            }
        }
        Ok(())
    }

    /// Grows by a generous step or, on a disk that is nearly full, by just `least`.
    fn grow(&self, least: u64) -> Result<()> {
        let size = self.space.with(|space| space.size());
        let grow_by = |step: u64| {
            let to = (size + step).next_multiple_of(GROWTH_UNIT);
            self.changing(|devices| {
                if let Err(error) = devices.file.allocate(size, to) {
                    // A failed allocation may keep what it got, and the log may need that.
                    let _ = devices.file.truncate(size);
                    return Err(error);
                }
                self.size.store(to, Relaxed);
                Ok(())
            })?;
            self.space.with(|space| space.extend(to));
            self.report_data_size();
            Ok(())
        };
        match grow_by(least + (size / 64).min(MAX_GROWTH)) {
            Err(Error::DiskFull { .. }) => grow_by(least),
            other => other,
        }
    }

    /// Gives the free end of the file back to the file system, but for `spare` bytes and as many as
    /// it takes to leave `room` in all.
    pub fn trim(&self, room: u64, in_one_piece: bool, spare: u64) -> Result<()> {
        self.report_data_size();
        let _resizing = self.resizing.lock();
        let size = self.space.with(|space| {
            let in_holes = if in_one_piece { 0 } else { space.room_in_holes() };
            let keep = room.saturating_sub(in_holes) + spare;
            let size = (space.tail() + keep).next_multiple_of(GROWTH_UNIT);
            (size < space.size()).then(|| space.shrink(size)).map(|()| size)
        });
        let Some(size) = size else { return Ok(()) };
        if self.is_direct() {
            self.untouched.fetch_min(size, Release);
        }
        self.changing(|devices| {
            self.size.store(size, Relaxed);
            devices.file.truncate(size)
        })
    }

    /// Tells the tier how much the live blocks take. The file is far larger while it holds a
    /// reserve and an old checkpoint, which nobody reads.
    fn report_data_size(&self) {
        let _ = self.with_devices(|devices| {
            devices.tier.iter().for_each(|tier| tier.set_data_size(self.used()));
            Ok(())
        });
    }

    pub(crate) fn file_size(&self) -> u64 {
        self.size.load(Relaxed)
    }
}
