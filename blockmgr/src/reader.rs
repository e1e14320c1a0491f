//! Reading blocks. Every read is checked against the checksum in its address, whether the file or
//! the tier served it.
//!
//! Under direct I/O a call costs several times what each further block in it does, and the kernel
//! reads nothing ahead. So a read that has to go to the file takes along the blocks that are likely
//! to be wanted next.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::Result;
use crate::address::Address;
use crate::codec::Buffer;
use crate::fs::NamedFile;
use crate::header::DATA_START;
use crate::store::{BlockManager, Devices};

/// The most that one read takes along, and that all of a file's readers hold together.
const MOST_TAKEN_ALONG: usize = 256 << 10;
const MOST_READ_AHEAD: usize = 4 << 20;

/// The part of that which is kept from readers that may sit idle on theirs for ever.
const KEPT_FROM_SCANS: usize = 1 << 20;

/// Reading over this many bytes between two blocks costs less than a second request.
const WIDEST_GAP: u64 = 8 << 10;

/// A block as it is stored, which has passed its check.
struct Stored {
    address: Address,
    bytes: Vec<u8>,
    /// Whether the tier lacks it, and has yet to be offered it.
    to_offer: bool,
    _held: Option<Held>,
}

/// Counts bytes that were read ahead, until it is dropped.
struct Held(Arc<AtomicUsize>, usize);

impl Held {
    fn new(total: &Arc<AtomicUsize>, bytes: usize, limit: usize) -> Option<Self> {
        let held = Self(total.clone(), bytes);
        (total.fetch_add(bytes, Relaxed) + bytes <= limit).then_some(held)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// Reads blocks that are likely to follow each other, and keeps those that it has read ahead.
#[derive(Default)]
pub struct BlockReader {
    ahead: Vec<Stored>,
    is_scan: bool,
    is_get: bool,
}

impl BlockReader {
    /// One whose owner decides how long it lives.
    pub fn for_scan() -> Self {
        Self { is_scan: true, ..Self::default() }
    }

    /// One that wants a single block. Those that it is offered are read only for the tier's sake.
    pub fn for_get() -> Self {
        Self { is_get: true, ..Self::default() }
    }

    /// Reads a block of at most `limit` bytes, from the tier if it is there. `next` is asked only
    /// if reading ahead would pay; its blocks may have been freed meanwhile. It may take the
    /// tree's inner latches, so nobody may call the block manager while holding one.
    pub fn read<B: Buffer>(
        &mut self,
        blocks: &BlockManager,
        address: Address,
        limit: usize,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<B> {
        blocks.check_bounds(address)?;
        let bytes = blocks.with_devices(|devices| {
            let stored = match self.ahead.iter().position(|stored| stored.address == address) {
                Some(at) => self.ahead.swap_remove(at),
                None => self.fetch(blocks, devices, address, next)?,
            };
            if let Some(tier) = devices.tier.as_ref().filter(|_| stored.to_offer) {
                tier.admit(address, &stored.bytes, blocks.file_size());
            }
            Ok(stored.bytes)
        })?;
        blocks.unpack(address, bytes, limit)
    }

    fn fetch(
        &mut self,
        blocks: &BlockManager,
        Devices { file, tier }: &Devices,
        address: Address,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Stored> {
        let look_up = |address: Address, _held| {
            let mut bytes = vec![0; address.stored_len()];
            let hit = tier.as_ref().is_some_and(|tier| tier.lookup(address, &mut bytes));
            Stored { address, to_offer: !(hit && address.matches(&bytes)), bytes, _held }
        };
        let mut wanted = look_up(address, None);
        if !wanted.to_offer {
            return Ok(wanted);
        }
        if !blocks.is_direct() {
            blocks.read_checked(file, address, &mut wanted.bytes)?;
            return Ok(wanted);
        }

        let mut room = MOST_TAKEN_ALONG;
        let limit = MOST_READ_AHEAD - if self.is_scan { KEPT_FROM_SCANS } else { 0 };
        let mut earlier = std::mem::take(&mut self.ahead);
        let mut missing = Vec::new();
        let hungry_tier = tier.as_ref().filter(|tier| tier.wants_more());
        let next = if self.is_get && hungry_tier.is_none() { Vec::new() } else { next() };
        for other in next.into_iter().filter(|&other| other != address) {
            let Some(left) = room.checked_sub(other.stored_len()) else { break };
            room = left;
            if let Some(at) = earlier.iter().position(|stored| stored.address == other) {
                self.ahead.push(earlier.swap_remove(at));
            } else if blocks.check_bounds(other).is_ok()
                && let Some(held) = Held::new(&blocks.read_ahead, other.stored_len(), limit)
            {
                let stored = look_up(other, Some(held));
                if stored.to_offer { &mut missing } else { &mut self.ahead }.push(stored);
            }
        }
        // Whatever is wrong with the others is for those who ask for them to find out.
        if !missing.is_empty()
            && read_together(file, missing.iter_mut().chain([&mut wanted]).collect())
            && address.matches(&wanted.bytes)
        {
            missing.iter().chain([&wanted]).for_each(|stored| blocks.count_read(stored.address));
            self.ahead.extend(missing.into_iter().filter(|s| s.address.matches(&s.bytes)));
        } else {
            blocks.read_checked(file, address, &mut wanted.bytes)?;
        }

        if let Some(tier) = hungry_tier {
            for stored in self.ahead.iter_mut().filter(|stored| stored.to_offer) {
                tier.admit(stored.address, &stored.bytes, blocks.file_size());
                stored.to_offer = false;
            }
        }
        Ok(wanted)
    }
}

/// Fills the blocks, with one request for those that lie together. Returns whether it could.
fn read_together(file: &NamedFile, mut blocks: Vec<&mut Stored>) -> bool {
    blocks.sort_by_key(|stored| stored.address.offset());
    let is_near = |a: &&mut Stored, b: &&mut Stored| {
        b.address.offset().checked_sub(a.address.extent().end).is_some_and(|gap| gap <= WIDEST_GAP)
    };
    let buffer = |run: &[&mut Stored]| {
        let (start, last) = (run[0].address.offset(), &run[run.len() - 1]);
        (vec![0; (last.address.offset() - start) as usize + last.bytes.len()], start)
    };
    let mut runs: Vec<_> = blocks.chunk_by(is_near).map(buffer).collect();
    let mut parts: Vec<_> =
        runs.iter_mut().map(|(bytes, start)| (&mut bytes[..], *start)).collect();
    if !file.read_many(&mut parts) {
        return false;
    }
    for (run, (bytes, start)) in blocks.chunk_by_mut(is_near).zip(runs) {
        for Stored { address, bytes: own, .. } in run.iter_mut().map(|stored| &mut **stored) {
            own.copy_from_slice(
                &bytes[(address.offset() - start) as usize..][..address.stored_len()],
            );
        }
    }
    true
}

impl BlockManager {
    /// Reads a block of at most `limit` bytes, from the tier if it is there.
    pub fn read<B: Buffer>(&self, address: Address, limit: usize) -> Result<B> {
        BlockReader::default().read(self, address, limit, Vec::new)
    }

    /// Reads a block from the file itself, and leaves the tier as it is.
    pub(crate) fn read_from_file(&self, address: Address, limit: usize) -> Result<Vec<u8>> {
        self.check_bounds(address)?;
        let mut stored = vec![0; address.stored_len()];
        self.with_devices(|devices| self.read_checked(&devices.file, address, &mut stored))?;
        self.unpack(address, stored, limit)
    }

    fn check_bounds(&self, address: Address) -> Result<()> {
        match address.offset() < DATA_START || address.extent().end > self.file_size() {
            true => Err(self.damage(address, "a block lies outside the file")),
            false => Ok(()),
        }
    }

    fn count_read(&self, address: Address) {
        self.io().blocks_read.increment();
        self.io().bytes_read.add(address.stored_len() as u64);
    }

    fn read_checked(&self, file: &NamedFile, address: Address, stored: &mut [u8]) -> Result<()> {
        file.read_at(stored, address.offset())?;
        self.count_read(address);
        match address.matches(stored) {
            true => Ok(()),
            false => Err(self.damage(address, "a block fails its checksum")),
        }
    }

    /// Decrypts and decompresses.
    fn unpack<B: Buffer>(&self, address: Address, mut stored: Vec<u8>, limit: usize) -> Result<B> {
        if let Some(cipher) = self.cipher() {
            let opened = cipher.open(&mut stored, &address.id().to_bytes());
            opened.ok_or_else(|| self.damage(address, "a block fails authentication"))?;
        }
        let raw = self.codec.decode(stored, limit);
        raw.ok_or_else(|| self.damage(address, "a block does not decompress"))
    }
}
