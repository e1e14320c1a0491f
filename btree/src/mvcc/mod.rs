//! Who sees what: the visible commit, snapshots, the horizon, and the ranges hidden from readers.
//!
//! It calls `node`, `page` and `memory`, and does no I/O. The *horizon* is the oldest commit that a
//! reader of the live tree may ask for, and it never moves back.

mod frozen;
mod gaps;
mod ranges;
mod snapshot;
mod source;
mod tombstones;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tierstone_blockmgr::Pin;
use tierstone_blockmgr::sync::Mutex;

use self::frozen::{Frozen, FrozenTrees};
pub(crate) use self::frozen::{FrozenTree, History};
use self::gaps::Gaps;
use self::ranges::Load;
pub(crate) use self::ranges::Ranges;
use self::snapshot::Registry;
pub use self::snapshot::Snapshot;
pub(crate) use self::source::Source;
use crate::memory::{Guard, Memory, Ref, Shared, Slot};
use crate::page::{Child, Commit, KeyRange, Loss, Losses};

pub(crate) struct Mvcc {
    registry: Registry,
    frozen: Arc<FrozenTrees>,
    gaps: Gaps,
    ranges: Slot<Ranges>,
    /// How many ranges its tombstones have.
    unswept: AtomicUsize,
    /// Held to replace the ranges.
    changing: Mutex<()>,
    /// Whether every commit comes before the first snapshot that outlasts one.
    read_only: bool,
    memory: Arc<Memory>,
}

impl Mvcc {
    pub fn new(memory: Arc<Memory>, visible: Commit, losses: Losses, read_only: bool) -> Self {
        let ranges = Ranges { losses: Arc::new(losses), ..Ranges::default() };
        Self {
            registry: Registry::new(visible),
            frozen: Arc::default(),
            gaps: Gaps::new(memory.clone()),
            ranges: Slot::new(Some(Shared::new(ranges))),
            unswept: AtomicUsize::new(0),
            changing: Mutex::default(),
            read_only,
            memory,
        }
    }

    /// The last commit that readers see.
    #[inline]
    pub fn visible(&self) -> Commit {
        self.registry.visible()
    }

    #[inline]
    pub fn publish(&self, commit: Commit) {
        self.registry.publish(commit);
    }

    /// A snapshot at the visible commit.
    pub fn snapshot(&self) -> Snapshot {
        self.snapshot_from(Commit::ZERO)
    }

    /// A snapshot at `commit` or the visible one, whichever is later.
    pub fn snapshot_from(&self, commit: Commit) -> Snapshot {
        self.registry.snapshot_from(commit)
    }

    /// No reader of the live tree is, or will be, before this commit.
    pub fn horizon(&self) -> Commit {
        self.registry.horizon()
    }

    /// Commits that the live tree is read at, ascending: the horizon, the visible commit, and for each
    /// of `commits` the first reader to see it. `commits` is called once the visible one is read.
    pub fn readers_of(&self, commits: impl FnOnce() -> Vec<Commit>) -> Vec<Commit> {
        self.registry.readers_of(commits)
    }

    /// The oldest snapshot of the live tree, if it is before `commit` and the visible one.
    pub fn oldest_before(&self, commit: Commit) -> Option<Snapshot> {
        self.registry.live_before(commit, 1).into_iter().next()
    }

    /// All such snapshots, oldest first. No more can be taken.
    pub fn all_before(&self, commit: Commit) -> Vec<Snapshot> {
        self.registry.live_before(commit, usize::MAX)
    }

    pub fn frozen(&self) -> &FrozenTrees {
        &self.frozen
    }

    #[inline]
    pub fn gaps(&self) -> &Gaps {
        &self.gaps
    }

    /// How many scans, transactions and snapshots are open, and the age of the oldest.
    pub fn census(&self) -> (u64, Duration) {
        self.registry.census()
    }

    /// Moves the oldest snapshots to the tree under `root`, which the first of them sees. Later ones
    /// need the roots of a `history`, unless it is empty. `pin` keeps all the blocks.
    pub fn freeze(
        &self,
        snapshots: &[Snapshot],
        root: Child,
        history: Option<[Child; 2]>,
        pin: Pin,
    ) {
        let (first, last) = (snapshots[0].commit(), snapshots[snapshots.len() - 1].commit());
        let (pin, live) = (Arc::new(pin), self.current_ranges());
        let tree_under = |root| self.frozen.add(self.memory.budget(), root, &pin);
        let history = history.map(|roots| {
            let [keys, versions] = roots.map(|root| {
                let ranges = Shared::new(Ranges::default());
                self.registry.unlisted(Frozen { tree: tree_under(root), ranges, history: None })
            });
            History { keys, versions }
        });
        let tree = tree_under(root);
        let ranges =
            Shared::new(Ranges { tombstones: live.tombstones.up_to(last), ..Ranges::clone(&live) });
        let [oldest, later] = [None, history].map(|history| {
            Arc::new(Frozen { tree: tree.clone(), ranges: ranges.clone(), history })
        });
        for snapshot in snapshots {
            snapshot.freeze(if snapshot.commit() == first { &oldest } else { &later }.clone());
        }
    }

    #[inline]
    fn ranges<'g>(&'g self, guard: &'g Guard) -> Ref<'g, Ranges> {
        self.ranges.load(guard).expect("there is always a list")
    }

    pub fn current_ranges(&self) -> Shared<Ranges> {
        self.ranges(&self.memory.pin()).share()
    }

    /// How many deleted ranges have yet to be swept.
    #[inline]
    pub fn unswept(&self) -> usize {
        self.unswept.load(Relaxed)
    }

    /// `change` returns the memory of what it removes.
    fn replace_ranges(&self, change: impl FnOnce(&mut Ranges) -> u64) {
        let mut garbage = self.memory.garbage();
        let _changing = self.changing.lock();
        let mut ranges = Ranges::clone(&self.current_ranges());
        garbage.bytes =
            (size_of::<Ranges>() + ranges.tombstones.size()) as u64 + change(&mut ranges);
        self.unswept.store(ranges.tombstones.ranges(), Relaxed);
        self.ranges.replace(Some(Shared::new(ranges)), &mut garbage);
    }

    /// Changes the ranges, and has the reads that are under way look again.
    fn change_ranges(&self, change: impl FnOnce(&mut Ranges)) {
        self.replace_ranges(|ranges| {
            change(ranges);
            ranges.version += 1;
            0
        });
    }

    /// Adds a range tombstone. It is too new for any read that is under way.
    pub fn delete_ranges(&self, deleted: &[KeyRange], commit: Commit) {
        self.replace_ranges(|ranges| {
            ranges.tombstones.add(self.memory.budget(), deleted, commit, !self.read_only);
            0
        });
    }

    /// Removes the tombstones up to `horizon`, whose rows have been swept, and the bulk loads that
    /// every reader sees.
    pub fn drop_ranges(&self, horizon: Commit) {
        self.replace_ranges(|ranges| {
            if !ranges.losses.lost.is_empty() {
                Arc::make_mut(&mut ranges.losses).lost =
                    ranges.lost_within(&KeyRange::all(), horizon);
            }
            ranges.loads.retain(|load| load.until > horizon);
            ranges.version += 1;
            ranges.tombstones.remove_up_to(horizon)
        });
    }

    /// Notes what a damaged block has cost, before it leaves the tree. `orphans` says that it may
    /// have pointed to other blocks.
    pub fn lose(&self, loss: Loss, orphans: bool) {
        tracing::error!(offset = loss.offset, "the rows of a damaged block are lost");
        self.change_ranges(|ranges| {
            let losses = Arc::make_mut(&mut ranges.losses);
            losses.add(loss);
            losses.orphanings += u64::from(orphans);
        });
    }

    /// Forgets the losses in `unused`, where no reader looks unless a tombstone is there too. It
    /// does nothing if the losses are no longer `seen`. Returns whether it forgot any.
    pub fn forget_losses(&self, seen: &Losses, unused: &[KeyRange]) -> bool {
        let mut forgot = false;
        self.change_ranges(|ranges| {
            let needless = unused.iter().flat_map(|range| ranges.lost_within(range, Commit::MAX));
            let mut losses = Losses::clone(&ranges.losses);
            needless.for_each(|loss| losses.remove(&loss.range));
            forgot = *ranges.losses == *seen && losses != *seen;
            if forgot {
                ranges.losses = Arc::new(losses);
            }
        });
        forgot
    }

    /// Notes that the blocks left by so many orphanings have been freed.
    pub fn forget_orphanings(&self, count: u64) {
        self.change_ranges(|ranges| Arc::make_mut(&mut ranges.losses).orphanings -= count);
    }

    /// Hides `range` from all readers, until [`Mvcc::end_load`].
    pub fn begin_load(&self, range: &KeyRange) {
        let load = Load { until: Commit::MAX, range: range.clone() };
        self.change_ranges(|ranges| ranges.loads.push(load));
    }

    /// Shows what was loaded within `range` from `commit` on.
    pub fn end_load(&self, range: &KeyRange, commit: Commit) {
        self.change_ranges(|ranges| {
            for load in ranges.loads.iter_mut().filter(|load| range.covers(&load.range)) {
                load.until = load.until.min(commit);
            }
        });
        self.gaps.clear();
    }
}
