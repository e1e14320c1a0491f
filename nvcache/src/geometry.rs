//! Where the zones of a tier lie, and how much space an entry takes in one.

use std::ops::Range;

use crate::medium::Medium;

/// The unit of direct I/O, and of a tier's size.
pub(crate) const PAGE: usize = 4096;

/// The length of every kind of header. None straddles a cache line.
pub(crate) const HEADER: usize = 32;

/// Where a zone's entries start: its header has one of Optane's 256-byte lines to itself.
const ZONE_START: u32 = 256;

/// The unit of a summary, and the length of each record in it.
pub(crate) const SECTOR: usize = 512;
pub(crate) const RECORD: usize = 12;
pub(crate) const RECORDS_IN_A_SECTOR: usize = (SECTOR - HEADER) / RECORD;

/// The space that an SSD's summary of so many blocks takes, at the end of their zone.
pub(crate) fn summary_len(blocks: usize) -> u32 {
    (blocks.div_ceil(RECORDS_IN_A_SECTOR) * SECTOR) as u32
}

/// How a tier is divided, which follows from its size and medium alone.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    pub size: u64,
    pub zone_size: u32,
    pub align: u32,
}

impl Geometry {
    pub const MIN_SIZE: u64 = 32 << 10;
    pub const MAX_SIZE: u64 = 16 << 40;

    pub fn new(size: u64, medium: Medium) -> Self {
        let size = size - size % PAGE as u64;
        Self {
            size,
            zone_size: (size / 64).next_power_of_two().clamp(32 << 10, 2 << 20) as u32,
            // Whole cache lines suit streaming stores. Padding to Optane's own 256 bytes would
            // waste a fifth of a tier of 1 KiB blocks.
            align: if medium == Medium::Optane { 64 } else { 32 },
        }
    }

    pub fn zones(&self) -> usize {
        (self.size - 2 * PAGE as u64).div_ceil(self.zone_size.into()) as usize
    }

    /// The last zone may be short.
    pub fn zone(&self, zone: usize) -> Range<u64> {
        let start = PAGE as u64 + zone as u64 * u64::from(self.zone_size);
        start..(start + u64::from(self.zone_size)).min(self.size - PAGE as u64)
    }

    /// The part of a zone that entries may take.
    pub fn body(&self, zone: usize) -> Range<u64> {
        let zone = self.zone(zone);
        zone.start + u64::from(ZONE_START)..zone.end
    }

    pub fn body_len(&self, zone: usize) -> u32 {
        let body = self.body(zone);
        (body.end - body.start) as u32
    }

    pub fn zone_at(&self, offset: u64) -> usize {
        ((offset - PAGE as u64) / u64::from(self.zone_size)) as usize
    }

    /// The space that a block of `len` bytes takes.
    pub fn span(&self, len: usize) -> u32 {
        ((HEADER + len) as u32).next_multiple_of(self.align)
    }

    pub fn max_block(&self) -> usize {
        self.zone_size as usize / 2
    }

    #[cfg(any(test, feature = "internal-testing"))]
    pub fn blocks_that_fit(&self, len: usize, medium: Medium) -> u64 {
        if len > self.max_block() {
            return 0;
        }
        let last = self.zones() - 1;
        let listed = |blocks| if medium == Medium::Ssd { summary_len(blocks as usize) } else { 0 };
        let fit = |zone| {
            let (room, span) = (self.body_len(zone), self.span(len));
            (0..=room / span).rfind(|&n| n * span + listed(n) <= room).map_or(0, u64::from)
        };
        last as u64 * fit(0) + fit(last)
    }
}
