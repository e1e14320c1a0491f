//! Which pages are in memory: loading them, what a miss keeps, and eviction.
//!
//! It calls `mvcc`, `node`, `page`, `memory` and the block manager. It drops only what equals its
//! blocks, so it changes no answer. `admission` and `evict` hold its two policies.

mod admission;
mod descend;
mod evict;
mod family;
mod fetch;
mod fetch_spilled;
mod inherit;
mod layers;
mod room;
mod storage;

use std::sync::{Arc, OnceLock};

use tierstone_blockmgr::striped::Counter;
use tierstone_blockmgr::{Address, BlockManager, BlockReader, Result};

use self::admission::Admission;
pub(crate) use self::admission::Keep;
use self::descend::Descent;
use self::evict::Clock;
use self::family::Family;
use self::fetch::Fetcher;
pub(crate) use self::fetch::unread_siblings;
pub(crate) use self::fetch_spilled::Found;
use self::fetch_spilled::{Fetched, SpilledFetcher};
pub(crate) use self::inherit::{bequeath, inherit};
pub(crate) use self::layers::{Damage, LeafReader, Spilled, spill_blocks};
use self::room::Room;
pub(crate) use self::storage::Storage;
use crate::memory::{Memory, Shared};
use crate::mvcc::Mvcc;
use crate::node::{Base, Inner, Node, Nodes, Overlay, Side};
use crate::page::{Key, KeyRange, Large};
use crate::signal::Signal;

/// The parts below the cache, from which each of those above takes what it needs.
#[derive(Clone)]
pub(crate) struct Parts {
    pub needs_maintenance: Arc<Signal>,
    pub mvcc: Arc<Mvcc>,
    pub nodes: Arc<Nodes>,
    pub memory: Arc<Memory>,
}

/// What has cost a scan more steps than its rows did.
pub(crate) enum Slowness<'a> {
    /// The versions of an overlay.
    Versions(&'a Overlay),
    /// Its deletions.
    Deletions(&'a Overlay),
    /// Versions that are too new for the scan's snapshot.
    OldSnapshot,
}

pub(crate) struct Cache {
    room: Room,
    storage: Arc<Storage>,
    misses: Counter,
    descent: Descent,
    fetcher: Fetcher,
    spilled: SpilledFetcher,
    clock: Clock,
    /// The caches that share its budget, once there is another.
    family: OnceLock<Arc<Family>>,
    memory: Arc<Memory>,
}

impl Cache {
    pub fn new(parts: &Parts, blocks: Arc<BlockManager>, page_size: usize) -> Self {
        let memory = parts.memory.clone();
        let room = Room::new(memory.budget().clone(), blocks.clone(), page_size);
        let storage = Arc::new(Storage::new(blocks));
        let admission = Arc::new(Admission::new(memory.budget().clone(), room.clone()));
        Self {
            misses: Counter::default(),
            descent: Descent::new(parts, storage.clone()),
            fetcher: Fetcher::new(memory.clone(), storage.clone(), admission.clone()),
            spilled: SpilledFetcher::new(parts, storage.clone(), admission, page_size),
            clock: Clock::new(parts, storage.clone(), room.clone()),
            family: OnceLock::new(),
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

    /// Child `i` of an inner node. `None` means that the parent has been retired.
    pub fn child(&self, parent: &Inner, i: usize) -> Result<Option<Shared<Node>>> {
        self.descent.load_child(parent, i)
    }

    /// A key from `from` on whose parent may have spills. No parent between the two has any.
    pub fn next_spilled(&self, top: &Node, from: &[u8]) -> Result<Option<Key>> {
        self.descent.next_spilled(top.inner(), &[], from)
    }

    /// The first key of the leaf that is reached if `turn` picks among each node's children, given
    /// their number. `None` means that the tree has moved on.
    pub fn wander(
        &self,
        top: &Shared<Node>,
        turn: impl FnMut(usize) -> usize,
    ) -> Result<Option<Key>> {
        self.descent.wander(top, turn)
    }

    /// Reads rows of a leaf that have its key, unless the leaf lacks that. `is_intact` says that
    /// the key is in no lost range. `None` means that the tree has moved on.
    pub fn fetch_row(&self, found: Found, is_intact: bool) -> Result<Option<Shared<Base>>> {
        let Found { top, leaf, key } = found;
        let group = |parent: &Inner, _| 0..parent.slots.len();
        let neighbours = || unread_siblings(top, key, &self.memory.pin(), group);
        self.note_miss();
        if leaf.is_spilled() {
            return self.spilled.fetch_row(found, is_intact, &neighbours);
        }
        self.fetcher.fetch(leaf, Keep::Row(key), &mut BlockReader::for_get(), neighbours)
    }

    /// Reads a leaf for a scan of `part` of it, forward or backward. It may narrow `part` at its far
    /// end. `next` names the blocks that are likely to follow. `None` means that the tree has moved
    /// on.
    pub fn fetch_page(
        &self,
        found: Found,
        part: (&mut KeyRange, bool),
        keep: Keep,
        reader: &mut LeafReader,
        next: &dyn Fn() -> Vec<Address>,
    ) -> Option<Fetched> {
        self.note_miss();
        if found.leaf.is_spilled() {
            return self.spilled.fetch_page(found, part, keep, reader, next);
        }
        match self.fetcher.fetch(found.leaf, keep, &mut reader.blocks, next) {
            Ok(base) => base.map(|base| Fetched { base: Some(base), error: None }),
            Err(error) => Some(Fetched { base: None, error: Some(error) }),
        }
    }

    fn note_miss(&self) {
        self.misses.increment();
        self.make_room();
    }

    /// A key of a parent whose spills have cost readers as much as merging them would.
    pub fn take_costly_parent(&self) -> Option<Key> {
        self.spilled.take_costly()
    }

    pub fn read_large(&self, large: Large) -> Result<Vec<u8>> {
        self.misses.increment();
        self.storage.blocks().read(large.address, large.len)
    }

    /// Evicts a little if the cache is full. The caller is not pinned and holds no latch or gate.
    #[inline]
    pub fn make_room(&self) {
        self.memory.heed_heap(|| self.room.resident());
        if self.room.is_full() {
            self.memory.relax_now_and_then(|| self.room.resident());
            match self.family.get() {
                Some(family) => family.evict(),
                None => self.clock.evict(),
            }
        }
        self.memory.limit_retired();
    }

    /// Has each of two caches that were given the same memory evict for the other too.
    pub fn join(self: &Arc<Self>, earlier: &Arc<Self>) {
        let family = earlier.family.get_or_init(|| Family::of(earlier));
        self.family.get_or_init(|| family.clone()).add(self);
    }

    /// Stops sharing its budget, and returns whether others still do.
    pub fn leave_family(&self) -> bool {
        self.family.get().is_some_and(|family| family.remove(self))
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
