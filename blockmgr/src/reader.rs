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
use crate::tier::AttachedTier;

/// The most that one read takes along, and that all of a file's readers hold together.
const MOST_TAKEN_ALONG: usize = 256 << 10;
const MOST_READ_AHEAD: usize = 4 << 20;

/// The part of that which is kept from readers that may sit idle on theirs for ever.
const KEPT_FROM_SCANS: usize = 1 << 20;

/// Reading over this many bytes between two blocks costs less than a second request.
const WIDEST_GAP: u64 = 8 << 10;

/// Once a reader has had so many blocks in a row from one stretch of a buffered file, the kernel's
/// reading ahead is faster than an SSD tier's block at a time.
const STREAMING: u32 = 16;

/// A block as it is stored, which has passed its check.
struct Stored {
    address: Address,
    bytes: Vec<u8>,
    /// Whether the tier lacks it, and has yet to be offered it.
    to_offer: bool,
    _held: Option<Held>,
}

impl Stored {
    /// Room for a block that has yet to be read.
    fn new(address: Address, _held: Option<Held>) -> Self {
        Self { address, bytes: vec![0; address.stored_len()], to_offer: true, _held }
    }

    /// Returns whether the tier has it.
    fn look_up(&mut self, tier: &AttachedTier) -> bool {
        let hit = tier.lookup(self.address, &mut self.bytes) && self.address.matches(&self.bytes);
        self.to_offer = !hit;
        hit
    }

    fn look_up_all(tier: &AttachedTier, mut all: Vec<&mut Self>) {
        let hits = tier.lookup_many(all.iter_mut().map(|it| (it.address, &mut it.bytes[..])));
        for (stored, hit) in all.into_iter().zip(hits) {
            stored.to_offer = !(hit && stored.address.matches(&stored.bytes));
        }
    }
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
    /// Where the last block ended, and how many in a row have followed the one before.
    stream: (u64, u32),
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
        let tier = tier.as_ref();
        let follows_os_cache = tier.is_some_and(|tier| tier.follows_os_cache());
        if follows_os_cache && let Some(bytes) = self.read_before_tier(blocks, file, address)? {
            return Ok(Stored { address, bytes, to_offer: true, _held: None });
        }
        // A tier in memory is cheap enough to be asked for each block as it is wanted.
        let reads_ahead = blocks.is_direct() && !self.is_get;
        let asks_at_once = reads_ahead && tier.is_some_and(|tier| tier.is_drive());
        let mut wanted = Stored::new(address, None);
        if !asks_at_once && tier.is_some_and(|tier| wanted.look_up(tier)) {
            // Or a hot block would stay on the slower of the two caches.
            if follows_os_cache {
                file.cache_soon(address.extent());
            }
            return Ok(wanted);
        }
        let hungry_tier = tier.filter(|tier| tier.wants_more());
        if !reads_ahead {
            let warms = |tier| blocks.warm(file, tier, &mut wanted, next());
            if !hungry_tier.is_some_and(warms) {
                blocks.read_checked(file, address, &mut wanted.bytes)?;
            }
            return Ok(wanted);
        }

        let mut others = self.choose_ahead(blocks, address, next());
        if let Some(tier) = tier {
            let all = asks_at_once.then_some(&mut wanted).into_iter().chain(&mut others);
            Stored::look_up_all(tier, all.collect());
        }
        self.ahead.extend(others.extract_if(.., |stored| !stored.to_offer));
        // Those that the tier lacks are read when the first of them is wanted.
        if !wanted.to_offer {
            return Ok(wanted);
        }
        // Whatever is wrong with the others is for those who ask for them to find out.
        if !others.is_empty()
            && read_together(file, others.iter_mut().chain([&mut wanted]).collect())
            && address.matches(&wanted.bytes)
        {
            others.iter().chain([&wanted]).for_each(|stored| blocks.count_read(stored.address));
            self.ahead.extend(others.into_iter().filter(|s| s.address.matches(&s.bytes)));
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

    /// Keeps those of `next` that it has, and returns room for as many of the rest as it may hold.
    fn choose_ahead(
        &mut self,
        blocks: &BlockManager,
        wanted: Address,
        next: Vec<Address>,
    ) -> Vec<Stored> {
        let mut room = MOST_TAKEN_ALONG;
        let limit = MOST_READ_AHEAD - if self.is_scan { KEPT_FROM_SCANS } else { 0 };
        let (mut earlier, mut chosen) = (std::mem::take(&mut self.ahead), Vec::new());
        for other in next.into_iter().filter(|&other| other != wanted) {
            let Some(left) = room.checked_sub(other.stored_len()) else { break };
            room = left;
            if let Some(at) = earlier.iter().position(|stored| stored.address == other) {
                self.ahead.push(earlier.swap_remove(at));
            } else if blocks.check_bounds(other).is_ok()
                && let Some(held) = Held::new(&blocks.read_ahead, other.stored_len(), limit)
            {
                chosen.push(Stored::new(other, Some(held)));
            }
        }
        chosen
    }

    /// The block, if the OS cache has it or is about to.
    fn read_before_tier(
        &mut self,
        blocks: &BlockManager,
        file: &NamedFile,
        address: Address,
    ) -> Result<Option<Vec<u8>>> {
        let follows =
            address.offset().checked_sub(self.stream.0).is_some_and(|gap| gap <= WIDEST_GAP);
        self.stream =
            (address.extent().end, if follows { self.stream.1.saturating_add(1) } else { 0 });
        let mut bytes = vec![0; address.stored_len()];
        if self.stream.1 >= STREAMING {
            blocks.read_checked(file, address, &mut bytes)?;
        } else if file.read_cached(&mut bytes, address.offset()) && address.matches(&bytes) {
            blocks.count_read(address);
        } else {
            return Ok(None);
        }
        Ok(Some(bytes))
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

    /// Reads `wanted` in one request with the blocks around it that the tier lacks, and offers it
    /// those. `known` are more such blocks, anywhere. Returns whether `wanted` has been read.
    fn warm(
        &self,
        file: &NamedFile,
        tier: &AttachedTier,
        wanted: &mut Stored,
        known: Vec<Address>,
    ) -> bool {
        tier.wishes.add(known.into_iter().filter(|&block| self.check_bounds(block).is_ok()));
        let near = tier.wishes.take_near(wanted.address);
        // A tier that has both of two most likely has the rest, as after a restart.
        let mut samples = near.iter().skip(near.len() / 4).step_by(near.len().div_ceil(2).max(1));
        if samples.all(|&block| tier.lookup(block, &mut vec![0; block.stored_len()])) {
            return false;
        }
        let extents = || near.iter().chain([&wanted.address]).map(Address::extent);
        let start = extents().map(|extent| extent.start).min().expect("one is wanted");
        let len =
            (extents().map(|extent| extent.end).max().expect("one is wanted") - start) as usize;
        let Some(_held) = Held::new(&self.read_ahead, len, MOST_READ_AHEAD) else { return false };
        let mut bytes = vec![0; len];
        if file.read_at(&mut bytes, start).is_err() {
            return false;
        }
        let sound = |block: Address| {
            self.count_read(block);
            let stored = &bytes[(block.offset() - start) as usize..][..block.stored_len()];
            block.matches(stored).then_some((block, stored))
        };
        for (block, stored) in near.iter().copied().filter_map(sound) {
            tier.admit(block, stored, self.file_size());
        }
        sound(wanted.address).map(|(_, stored)| wanted.bytes.copy_from_slice(stored)).is_some()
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
