//! The tree's shared state. What is done with it is in the other modules.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::sync::{Mutex, RwLock};
use tierstone_blockmgr::{Address, BlockManager};

use crate::budget::{Budget, Gauge};
use crate::counter::Counter;
use crate::cursor::ScanLength;
use crate::epoch::{Epochs, Slot};
use crate::evict::Clock;
use crate::fetch::Locality;
use crate::heap::Shared;
use crate::key::Commit;
use crate::masks::Masks;
use crate::node::{ANCHOR, Inner, Node};
use crate::relieve::Relief;
use crate::signal::Signal;
use crate::snapshot::Registry;

/// How a tree is run.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The budget in bytes.
    pub cache_size: u64,
    /// The size that leaves are cut to, before compression. At most 64 KiB.
    pub page_size: usize,
    /// How long a snapshot may hold up reconciliation before it is frozen.
    pub patience: Duration,
    /// Whether overlays stay in memory, because nothing may be written.
    pub read_only: bool,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub hits: Counter,
    pub misses: Counter,
    pub evictions: AtomicU64,
    pub pages_written: AtomicU64,
    pub splits: AtomicU64,
    pub merges: AtomicU64,
    pub rows_skipped: AtomicU64,
    pub snapshots_frozen: AtomicU64,
    pub stalls: AtomicU64,
    pub stall_micros: AtomicU64,
}

/// The tree's figures. `tierstone::Stats` says what each means.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Stats {
    pub used: u64,
    pub dirty: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub pages_written: u64,
    pub splits: u64,
    pub merges: u64,
    pub rows_skipped: u64,
    pub snapshots_frozen: u64,
    pub stalls: u64,
    pub stall_micros: u64,
    pub open_snapshots: u64,
    pub oldest_snapshot: Duration,
}

/// A multi-version B+-tree. The caller numbers the commits, applies each, and publishes them
/// in order.
pub struct Tree {
    pub(crate) anchor: Shared<Node>,
    pub(crate) masks: Slot<Masks>,
    pub(crate) epochs: Epochs,
    pub(crate) registry: Arc<Registry>,
    pub(crate) blocks: Arc<BlockManager>,
    pub(crate) budget: Arc<Budget>,
    pub(crate) config: Config,
    /// Held to sweep tombstones, freeze a snapshot or write a checkpoint's pages.
    pub(crate) upkeep: Mutex<()>,
    /// Shared from writing a block until it is in the tree, and from unlinking one until it is
    /// freed. Its exclusive holder sees the tree and the free space agree.
    pub(crate) gate: CachePadded<RwLock<()>>,
    /// Held, never across I/O, to replace or unlink inner nodes.
    pub(crate) shape: CachePadded<Mutex<()>>,
    pub(crate) clock: CachePadded<Clock>,
    pub(crate) relief: CachePadded<Relief>,
    pub(crate) locality: CachePadded<Locality>,
    pub(crate) scan_length: CachePadded<ScanLength>,
    /// Set when an overlay that slows reads could not be reconciled because of a snapshot.
    pub(crate) held_back: AtomicBool,
    /// Raised when [`Tree::maintain`] has work to do.
    pub needs_maintenance: Signal,
    pub(crate) counters: Counters,
}

impl Tree {
    /// The tree of the block manager's last checkpoint. No page is read yet.
    pub fn new(blocks: Arc<BlockManager>, config: Config) -> Self {
        let budget = Arc::new(Budget::new(config.cache_size));
        let manifest = blocks.manifest();
        let tree = Self {
            anchor: Inner::above(&budget, ANCHOR, manifest.root),
            masks: Slot::new(Some(Shared::new(Masks::default()))),
            epochs: Epochs::default(),
            registry: Arc::default(),
            blocks,
            budget,
            config,
            upkeep: Mutex::default(),
            gate: CachePadded::default(),
            shape: CachePadded::default(),
            clock: CachePadded::default(),
            relief: CachePadded::default(),
            locality: CachePadded::default(),
            scan_length: CachePadded::default(),
            held_back: AtomicBool::new(false),
            needs_maintenance: Signal::default(),
            counters: Counters::default(),
        };
        tree.publish(Commit(manifest.commit));
        tree
    }

    /// The memory that is linked into the trees, and that of the free lists.
    #[inline]
    pub(crate) fn resident(&self) -> u64 {
        let pages = [Gauge::Clean, Gauge::Excerpts, Gauge::Inner, Gauge::Dirty]
            .map(|gauge| self.budget.get(gauge));
        pages.iter().sum::<u64>() + self.blocks.memory()
    }

    /// The most disk space that writing out all that is in memory could take.
    #[inline]
    pub fn unwritten(&self) -> u64 {
        [Gauge::Rewrite, Gauge::Inner, Gauge::Dirty]
            .map(|gauge| self.budget.get(gauge))
            .iter()
            .sum()
    }

    /// The present figures.
    pub fn stats(&self) -> Stats {
        let counters = &self.counters;
        let (open_snapshots, oldest_snapshot) = self.registry.census();
        Stats {
            used: self.resident() + self.epochs.retired(),
            dirty: self.budget.get(Gauge::Dirty),
            hits: counters.hits.sum(),
            misses: counters.misses.sum(),
            evictions: counters.evictions.load(Relaxed),
            pages_written: counters.pages_written.load(Relaxed),
            splits: counters.splits.load(Relaxed),
            merges: counters.merges.load(Relaxed),
            rows_skipped: counters.rows_skipped.load(Relaxed),
            snapshots_frozen: counters.snapshots_frozen.load(Relaxed),
            stalls: counters.stalls.load(Relaxed),
            stall_micros: counters.stall_micros.load(Relaxed),
            open_snapshots,
            oldest_snapshot,
        }
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        // The pages go first, so that the heap can give their segments back.
        self.anchor = Inner::above(&self.budget, ANCHOR, Address::NONE);
        // Idle threads' handles keep the collector alive, and would keep its garbage too.
        self.collect_all();
    }
}
