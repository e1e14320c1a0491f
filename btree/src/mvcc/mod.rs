//! Who sees what: the visible commit, snapshots, the horizon, and the ranges hidden from readers.
//!
//! It calls `node`, `page` and `memory`, and does no I/O. The *horizon* is the oldest commit that a
//! reader of the live tree may ask for, and it never moves back.

mod ranges;
mod snapshot;
mod source;

use std::sync::Arc;
use std::time::Duration;

use tierstone_blockmgr::Pin;
use tierstone_blockmgr::sync::Mutex;

pub(crate) use self::ranges::Ranges;
use self::ranges::{Load, Tombstone};
pub use self::snapshot::Snapshot;
use self::snapshot::{Frozen, Registry};
pub(crate) use self::source::Source;
use crate::memory::{Guard, Memory, Ref, Shared, Slot};
use crate::node::Inner;
use crate::page::{Child, Commit, KeyRange, Loss, Losses, TOP};

pub(crate) struct Mvcc {
    registry: Arc<Registry>,
    ranges: Slot<Ranges>,
    /// Held to replace the ranges.
    changing: Mutex<()>,
    memory: Arc<Memory>,
}

impl Mvcc {
    pub fn new(memory: Arc<Memory>, visible: Commit, losses: Losses) -> Self {
        let registry = Arc::<Registry>::default();
        registry.publish(visible);
        let ranges =
            Slot::new(Some(Shared::new(Ranges { losses: Arc::new(losses), ..Ranges::default() })));
        Self { registry, ranges, changing: Mutex::default(), memory }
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

    /// The commits that the live tree is read at, ascending. The last is the visible one.
    pub fn readers(&self) -> Vec<Commit> {
        self.registry.readers()
    }

    /// The oldest snapshot of the live tree.
    pub fn oldest_live(&self) -> Option<Snapshot> {
        self.registry.oldest_live()
    }

    /// The `n`th frozen snapshot that is still open.
    pub fn frozen(&self, n: usize) -> Option<Snapshot> {
        self.registry.frozen(n)
    }

    /// How many scans, transactions and snapshots are open, and the age of the oldest.
    pub fn census(&self) -> (u64, Duration) {
        self.registry.census()
    }

    /// Moves the oldest snapshot to the tree under `root`, whose blocks `pin` keeps.
    pub fn freeze(&self, snapshot: &Snapshot, root: Child, pin: Pin) {
        let ranges = Ranges { tombstones: Vec::new(), ..Ranges::clone(&self.current_ranges()) };
        let top = Inner::above(self.memory.budget(), TOP, root);
        snapshot.freeze(Frozen { top, ranges: Shared::new(ranges), _pin: pin });
    }

    #[inline]
    fn ranges<'g>(&'g self, guard: &'g Guard) -> Ref<'g, Ranges> {
        self.ranges.load(guard).expect("there is always a list")
    }

    pub fn current_ranges(&self) -> Shared<Ranges> {
        self.ranges(&self.memory.pin()).share()
    }

    /// `released` is the memory of what `change` removes.
    fn change_ranges(&self, released: u64, change: impl FnOnce(&mut Ranges)) {
        let mut garbage = self.memory.garbage();
        let _changing = self.changing.lock();
        let mut ranges = Ranges::clone(&self.current_ranges());
        garbage.bytes = released + (size_of::<Ranges>() + size_of_val(&*ranges.tombstones)) as u64;
        change(&mut ranges);
        ranges.version += 1;
        self.ranges.replace(Some(Shared::new(ranges)), &mut garbage);
    }

    /// Adds a range tombstone, whose sweep may take `sweep` bytes of disk.
    pub fn delete_ranges(&self, deleted: &[KeyRange], commit: Commit, sweep: u64) {
        let tombstone = Arc::new(Tombstone::new(self.memory.budget(), deleted, commit, sweep));
        self.change_ranges(0, |ranges| ranges.tombstones.push(tombstone));
    }

    /// Removes the tombstones up to `horizon`, whose rows have been swept, and the bulk loads that
    /// every reader sees.
    pub fn drop_ranges(&self, horizon: Commit) {
        let released = self.current_ranges().due(horizon).map(Tombstone::release).sum();
        self.change_ranges(released, |ranges| {
            let mut losses = Losses::clone(&ranges.losses);
            ranges.due(horizon).flat_map(|swept| &swept.ranges).for_each(|r| losses.remove(r));
            ranges.losses = Arc::new(losses);
            ranges.tombstones.retain(|tombstone| tombstone.commit > horizon);
            ranges.loads.retain(|load| load.until > horizon);
        });
    }

    /// Notes what a damaged block has cost, before it leaves the tree. `orphans` says that it may
    /// have pointed to other blocks.
    pub fn lose(&self, loss: Loss, orphans: bool) {
        tracing::error!(offset = loss.offset, "the rows of a damaged block are lost");
        self.change_ranges(0, |ranges| {
            let losses = Arc::make_mut(&mut ranges.losses);
            losses.add(loss);
            losses.orphanings += u64::from(orphans);
        });
    }

    /// Forgets the losses in `unused`, where no reader looks unless a tombstone is there too. It
    /// does nothing if the losses are no longer `seen`. Returns whether it forgot any.
    pub fn forget_losses(&self, seen: &Losses, unused: &[KeyRange]) -> bool {
        let mut forgot = false;
        self.change_ranges(0, |ranges| {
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
        self.change_ranges(0, |ranges| Arc::make_mut(&mut ranges.losses).orphanings -= count);
    }

    /// Hides `range` from all readers, until [`Mvcc::end_load`].
    pub fn begin_load(&self, range: &KeyRange) {
        let load = Load { until: Commit::MAX, range: range.clone() };
        self.change_ranges(0, |ranges| ranges.loads.push(load));
    }

    /// Shows `range` from `commit` on.
    pub fn end_load(&self, range: &KeyRange, commit: Commit) {
        self.change_ranges(0, |ranges| {
            for load in ranges.loads.iter_mut().filter(|load| load.range == *range) {
                load.until = load.until.min(commit);
            }
        });
    }
}
