//! Which pages are in memory: loading them, what a miss keeps, and eviction.
//!
//! It calls `mvcc`, `node`, `page`, `memory` and the block manager. It drops only what equals its
//! blocks, so it changes no answer. `admission` and `evict` hold its two policies.

mod admission;
mod descend;
mod evict;
mod fetch;
mod room;
mod storage;

use std::sync::Arc;

use tierstone_blockmgr::{Address, BlockManager, BlockReader, Result};

pub(crate) use self::admission::Keep;
use self::descend::Descent;
use self::evict::Clock;
use self::fetch::Fetcher;
pub(crate) use self::fetch::unread_siblings;
use self::room::Room;
pub(crate) use self::storage::Storage;
use crate::memory::{Counter, Memory, Shared};
use crate::mvcc::Mvcc;
use crate::node::{Base, Inner, Leaf, Node, Nodes, Side};
use crate::page::{KeyRange, Large};
use crate::signal::Signal;

/// A get offers the block manager its leaf's neighbours, in aligned groups of this many.
const NEIGHBOURS: usize = 8;

/// The parts below the cache, from which each of those above takes what it needs.
#[derive(Clone)]
pub(crate) struct Parts {
    pub needs_maintenance: Arc<Signal>,
    pub mvcc: Arc<Mvcc>,
    pub nodes: Arc<Nodes>,
    pub memory: Arc<Memory>,
}

pub(crate) struct Cache {
    room: Room,
    storage: Arc<Storage>,
    misses: Counter,
    descent: Descent,
    fetcher: Fetcher,
    clock: Clock,
    memory: Arc<Memory>,
}

impl Cache {
    pub fn new(parts: &Parts, blocks: Arc<BlockManager>, page_size: usize) -> Self {
        let memory = parts.memory.clone();
        let room = Room::new(memory.budget().clone(), blocks.clone(), page_size);
        let storage = Arc::new(Storage::new(blocks));
        Self {
            misses: Counter::default(),
            descent: Descent::new(parts, storage.clone()),
            fetcher: Fetcher::new(memory.clone(), storage.clone(), room.clone()),
            clock: Clock::new(parts, storage.clone(), room.clone()),
            room,
            storage,
            memory,
        }
    }

    #[inline]
    pub fn room(&self) -> &Room {
        &self.room
    }

    #[inline]
    pub fn storage(&self) -> &Storage {
        &self.storage
    }

    /// Leaves and large values that a read had to fetch.
    pub fn misses(&self) -> u64 {
        self.misses.sum()
    }

    pub fn evictions(&self) -> u64 {
        self.clock.evictions()
    }

    /// The leaf for `key` under `top`, without its base. `range` becomes the leaf's range or, after
    /// an error, that of the page that could not be read.
    #[inline]
    pub fn locate(
        &self,
        top: &Shared<Node>,
        key: &[u8],
        side: Side,
        range: Option<&mut KeyRange>,
    ) -> Result<Shared<Node>> {
        self.descent.locate(top, key, side, range)
    }

    /// Reads the base of the leaf for `key`, or an excerpt that has that key.
    pub fn fetch_row(&self, top: &Node, leaf: &Leaf, key: &[u8]) -> Result<Option<Shared<Base>>> {
        let group = |_: &Inner, i: usize| {
            let first = i / NEIGHBOURS * NEIGHBOURS;
            first..first + NEIGHBOURS
        };
        let neighbours = || unread_siblings(top, key, &self.memory.pin(), group);
        self.fetch(leaf, Keep::Row(key), &mut BlockReader::for_get(), neighbours)
    }

    /// Reads a leaf's block. Returns what is kept of it, or else all of it.
    /// `None` means that the leaf has been retired.
    pub fn fetch(
        &self,
        leaf: &Leaf,
        keep: Keep,
        reader: &mut BlockReader,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Option<Shared<Base>>> {
        self.misses.increment();
        self.make_room();
        self.fetcher.fetch(leaf, keep, reader, next)
    }

    pub fn read_large(&self, large: Large) -> Result<Vec<u8>> {
        self.misses.increment();
        self.storage.blocks().read(large.address, large.len)
    }

    /// Evicts a little if the cache is full. The caller is not pinned and holds no latch or gate.
    #[inline]
    pub fn make_room(&self) {
        if self.room.is_full() {
            self.clock.evict();
        }
        self.memory.limit_retired();
    }

    /// Whether eviction alone cannot make room, because overlays keep their parents in memory.
    pub fn is_crowded(&self) -> bool {
        self.clock.is_crowded()
    }

    /// Drops the parent of the leaf for `key`, with its leaves, if none of them is in use. Returns
    /// the memory that this frees.
    pub fn evict_parent(&self, key: &[u8]) -> u64 {
        self.clock.evict_parent(key)
    }

    /// Makes every later descent that needs a page fail with [`Error::Closed`].
    pub fn close(&self) {
        self.descent.close();
    }
}
