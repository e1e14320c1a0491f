//! Making a set of blocks durable: sync them, then switch the header.
//!
//! Every checkpoint that a header on disk might name stays pinned, so recovery always finds its
//! blocks as they were written.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::address::{Address, BlockId, SECTOR};
use crate::extents::Extents;
use crate::header::{DATA_START, Header, Layout, Manifest, SLOTS, SegmentId, Slot};
use crate::space::Pin;
use crate::store::BlockManager;
use crate::sync::sleep;
use crate::{Result, error};

/// An attached reader may catch a header half written, so it looks this many times.
const LOOKS_AT_A_LIVE_HEADER: u32 = 8;

/// The last checkpoint known to be in both headers.
pub(crate) struct Durable {
    header: Header,
    /// Its pin, then those of later checkpoints whose headers failed halfway, each with its
    /// header's sequence.
    pins: Vec<(u64, Arc<Pin>)>,
    /// The highest sequence that may be on disk.
    sequence: u64,
}

impl Durable {
    pub fn new(header: Header) -> Self {
        Self { sequence: header.sequence, header, pins: Vec::new() }
    }

    fn pin(&self) -> Option<Arc<Pin>> {
        self.pins.first().map(|(_, pin)| pin.clone())
    }
}

/// The free space at one instant, and a pin on the rest.
pub struct Capture {
    /// Drawn before the pin, so that the pin covers the free list's own block.
    free_list: BlockId,
    pin: Pin,
    unused: Vec<Extents>,
    size: u64,
}

impl BlockManager {
    /// The last checkpoint.
    pub fn manifest(&self) -> Manifest {
        self.durable.lock().header.manifest
    }

    pub(crate) fn header(&self) -> Header {
        self.durable.lock().header.clone()
    }

    /// The pin of the last checkpoint, once its free space is loaded.
    pub(crate) fn checkpoint_pin(&self) -> Option<Arc<Pin>> {
        self.durable.lock().pin()
    }

    /// Has the next header's sequence come after this one.
    pub(crate) fn skip_sequences_through(&self, sequence: u64) {
        self.durable.lock().sequence = sequence;
    }

    /// Whether both headers surely hold [`BlockManager::manifest`]: no switch has failed since.
    pub fn is_settled(&self) -> bool {
        let durable = self.durable.lock();
        durable.sequence == durable.header.sequence
    }

    /// Checks that the file holds all of its checkpoint, and learns what is free.
    pub fn load_free_space(&self) -> Result<()> {
        let mut durable = self.durable.lock();
        let size = self.file_size();
        let free = self.read_free_list(durable.header.layout(), size)?;
        self.adopt_space(size, free);
        let sequence = durable.header.sequence;
        durable.pins.push((sequence, Arc::new(self.pin())));
        self.free(durable.header.free_list);
        Ok(())
    }

    /// What is free under `layout` in the first `size` bytes.
    pub(crate) fn read_free_list(&self, layout: Layout, size: u64) -> Result<Extents> {
        if self.file_size() < layout.file_end() {
            let detail =
                format!("the file is truncated, and should be {} bytes", layout.file_end());
            return Err(error::corrupt(&self.path, self.file_size(), detail));
        }
        let list = layout.free_list;
        let bytes = match list.is_none() {
            true => Vec::new(),
            // An extent and the gap before it take two sectors, and their entry far less.
            false => self.read_from_file(list, (layout.end / SECTOR * 8) as usize)?,
        };
        let decode = || {
            let mut free = Extents::decode(&bytes, DATA_START..layout.end)?;
            if layout.end < size {
                free.insert(layout.end..size)?;
            }
            if !list.is_none() {
                free.remove(list.extent())?;
            }
            Some(free)
        };
        decode().ok_or_else(|| self.damage(list, "the free list is malformed"))
    }

    /// Begins a checkpoint. Every block in use must be in the tree during this call.
    pub fn capture(&self) -> Capture {
        let free_list = self.next_id();
        let pin = self.pin();
        let (unused, size) = self.space.with(|space| (space.unused(), space.size()));
        Capture { free_list, pin, unused, size }
    }

    /// Makes a captured tree the checkpoint that recovery uses.
    pub fn commit(&self, capture: Capture, manifest: Manifest) -> Result<()> {
        let Capture { free_list, pin, mut unused, size } = capture;
        let mut free = unused.pop().unwrap_or_default();
        unused.into_iter().for_each(|set| free.absorb(&set));
        let end =
            free.iter().next_back().filter(|last| last.end == size).map_or(size, |last| last.start);
        let list = Extents::encode(free.iter().take_while(|extent| extent.start < end));
        let free_list = self.write_one(free_list, &list)?;
        // Only this checkpoint needs it, and the pin keeps it for as long as that lasts.
        self.free(free_list);
        self.changing(|devices| devices.file.sync())?;

        let mut durable = self.durable.lock();
        let next_serial = self.next_serial.load(Relaxed);
        let mut header = Header { next_serial, end, free_list, manifest, ..durable.header.clone() };
        // An open that changes no row says nothing of how the rows are stored.
        if manifest.root != durable.header.manifest.root {
            header.settings = self.settings();
        }
        self.switch(&mut durable, header, Some(Arc::new(pin)))
    }

    /// Writes the last checkpoint's header again, naming `log`. What an open reads may be only in
    /// the page cache, so this comes before any space is reused or log deleted.
    pub fn amend(&self, log: Option<SegmentId>) -> Result<()> {
        let mut durable = self.durable.lock();
        let mut header = durable.header.clone();
        header.manifest.log = log;
        let pin = durable.pin();
        self.switch(&mut durable, header, pin)
    }

    fn switch(
        &self,
        durable: &mut Durable,
        mut header: Header,
        pin: Option<Arc<Pin>>,
    ) -> Result<()> {
        durable.sequence += 1;
        header.sequence = durable.sequence;
        let earlier = durable.pins.len();
        durable.pins.extend(pin.map(|pin| (header.sequence, pin)));
        self.changing(|devices| header.write(&devices.file))?;
        durable.header = header;
        self.supersede(durable.pins.drain(..earlier));
        Ok(())
    }

    fn is_header_whole(&self, offset: u64) -> Result<bool> {
        for look in 0..if self.is_attached { LOOKS_AT_A_LIVE_HEADER } else { 1 } {
            if look > 0 {
                sleep(Duration::from_millis(1 << look));
            }
            if let Slot::Valid(_) =
                self.with_devices(|devices| Slot::read(&devices.file, offset))?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Begins a check of the last checkpoint, as it is on disk.
    pub fn audit(&self) -> Result<Audit<'_>> {
        let durable = self.durable.lock();
        for offset in SLOTS {
            if !self.is_header_whole(offset)? {
                return Err(error::corrupt(
                    &self.path,
                    offset,
                    "a copy of the header is not whole",
                ));
            }
        }
        let (header, pin) = (durable.header.clone(), durable.pin());
        drop(durable);
        let seen = self.read_free_list(header.layout(), header.layout().file_end())?;
        let mut audit = Audit { blocks: self, free: seen.bytes(), seen, header, _pin: pin };
        audit.claim(audit.header.free_list)?;
        Ok(audit)
    }
}

/// Checks that every byte of a checkpoint is either used once or free.
pub struct Audit<'a> {
    blocks: &'a BlockManager,
    header: Header,
    _pin: Option<Arc<Pin>>,
    seen: Extents,
    free: u64,
}

impl Audit<'_> {
    /// What the checkpoint holds.
    pub fn manifest(&self) -> Manifest {
        self.header.manifest
    }

    /// Counts a block's bytes as used, without reading it.
    pub fn claim(&mut self, address: Address) -> Result<()> {
        let extent = address.extent();
        if address.is_none()
            || extent.end <= self.header.layout().file_end() && self.seen.insert(extent).is_some()
        {
            return Ok(());
        }
        Err(self.blocks.damage(address, "a block overlaps another, or free space"))
    }

    /// Reads a block from the file, and counts its bytes as used.
    pub fn read(&mut self, address: Address, limit: usize) -> Result<Vec<u8>> {
        self.claim(address)?;
        self.blocks.read_from_file(address, limit)
    }

    /// Frees the bytes that are neither free nor claimed, once every block has been. They are
    /// blocks that only a damaged one pointed to. Each checkpoint's may be freed once.
    pub fn free_unclaimed(self) {
        let end = self.header.layout().file_end();
        let mut at = DATA_START;
        for next in self.seen.iter().chain(std::iter::once(end..end)) {
            if at < next.start {
                // With the lowest serial, every pin keeps them.
                self.blocks.space.with(|space| space.free(at..next.start, 0));
            }
            at = next.end;
        }
    }

    /// Returns the used and the free bytes, once every block has been read.
    pub fn finish(self) -> Result<(u64, u64)> {
        let end = self.header.layout().file_end();
        let first = self.seen.iter().next().filter(|first| first.start == DATA_START);
        match first.map_or(DATA_START, |first| first.end) {
            covered if covered == end => Ok((end - self.free, self.free)),
            gap => Err(error::corrupt(&self.blocks.path, gap, "space is neither used nor free")),
        }
    }
}
