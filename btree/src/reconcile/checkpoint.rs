//! Writing the whole tree as of one commit, for a checkpoint or to freeze snapshots.
//!
//! The snapshot being written is the oldest, so the horizon stands at its commit. Reconciliation
//! by other threads goes on, and only helps: it too merges exactly the versions up to there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tierstone_blockmgr::sync::{Mutex, MutexGuard, sleep};
use tierstone_blockmgr::{Address, Error, Manifest, Result};

use super::Below;
use super::group::{Group, Method};
use super::leaves::{IfBusy, Reconciler};
use super::plan::Goal;
use crate::memory::Gauge;
use crate::mvcc::Snapshot;
use crate::node::{Inner, Node};
use crate::page::{Commit, Key, KeyRange, Losses};

/// The bytes of leaves in one step of a sweep, which has to read those with large values.
const SWEPT_AT_ONCE: usize = 1 << 20;

/// Hands out the right to write the whole tree, one holder at a time.
pub(crate) struct Checkpointer {
    lock: Mutex<()>,
    /// How long a snapshot may hold the horizon back.
    freeze_after: Duration,
    /// The losses as they were last written, and where.
    losses: Mutex<(Arc<Losses>, Address)>,
    reconciler: Arc<Reconciler>,
}

/// The sole right to sweep tombstones, freeze a snapshot and write a checkpoint's pages.
pub struct CheckpointLock<'a> {
    checkpointer: &'a Checkpointer,
    reconciler: &'a Reconciler,
    below: &'a Below,
    _lock: MutexGuard<'a, ()>,
    /// Whether to pause between pages while the cache has room, to leave the disk to readers.
    pub paced: bool,
}

impl Checkpointer {
    pub fn new(reconciler: Arc<Reconciler>, freeze_after: Duration, manifest: &Manifest) -> Self {
        let losses = reconciler.below.mvcc.current_ranges().losses.clone();
        Self {
            lock: Mutex::default(),
            freeze_after,
            losses: Mutex::new((losses, manifest.losses)),
            reconciler,
        }
    }

    pub fn lock(&self) -> CheckpointLock<'_> {
        self.holding(self.lock.lock())
    }

    pub(super) fn try_lock(&self) -> Option<CheckpointLock<'_>> {
        Some(self.holding(self.lock.try_lock()?))
    }

    fn holding<'a>(&'a self, lock: MutexGuard<'a, ()>) -> CheckpointLock<'a> {
        let (reconciler, below) = (&*self.reconciler, &self.reconciler.below);
        CheckpointLock { checkpointer: self, reconciler, below, _lock: lock, paced: false }
    }
}

impl CheckpointLock<'_> {
    pub(super) fn below(&self) -> &Below {
        self.below
    }

    /// How long a snapshot may usually hold the horizon back.
    pub(super) fn freeze_after(&self) -> Duration {
        self.checkpointer.freeze_after
    }

    /// Writes the tree as `snapshot` sees it, after freezing any older snapshots. `capture` runs
    /// while the blocks in use are exactly those of the returned manifest, which names no log.
    pub fn write_out<R>(
        &self,
        snapshot: &Snapshot,
        capture: impl FnOnce() -> R,
    ) -> Result<(Manifest, R)> {
        self.merge_through(snapshot)?;
        // Most of the deletions that they jump over have gone, and writers need not look at them.
        self.below.mvcc.gaps().clear();
        let nodes = &self.below.nodes;
        let _gate = self.below.cache.storage().gate().write();
        self.write_below(nodes.top(), &[])?;
        let manifest = Manifest {
            root: nodes.root().address,
            commit: snapshot.commit().0,
            spilled: nodes.settle_spilled(),
            losses: self.write_losses()?,
            ..Manifest::default()
        };
        Ok((manifest, capture()))
    }

    /// The block that lists the losses, which is written if they have changed.
    fn write_losses(&self) -> Result<Address> {
        let (written, address) = &mut *self.checkpointer.losses.lock();
        let losses = self.below.mvcc.current_ranges().losses.clone();
        if losses != *written {
            let (mut blocks, mut new) = (self.below.blocks().writer(), Address::NONE);
            if *losses != Losses::default() {
                new = blocks.write(&losses.encode(), Address::NONE)?;
            }
            blocks.flush()?;
            blocks.keep();
            self.below.blocks().free(std::mem::replace(address, new));
            *written = losses;
        }
        Ok(*address)
    }

    /// Leaves no version or tombstone up to `snapshot` in memory.
    pub(crate) fn merge_through(&self, snapshot: &Snapshot) -> Result<()> {
        self.advance_horizon(snapshot.commit())?;
        self.sweep()?;
        // A reconciliation that read an older horizon, or a tombstone that is now gone, could
        // leave versions behind our back.
        drop(self.below.cache.storage().gate().write());
        self.merge_leaves(snapshot.commit())
    }

    /// Removes the rows under the tombstones that every reader sees, and then the tombstones
    /// themselves. A leaf that is covered whole is not read.
    pub(super) fn sweep(&self) -> Result<()> {
        let below = self.below;
        let horizon = below.mvcc.horizon();
        let ranges = below.mvcc.current_ranges();
        let deleted = ranges.tombstones.stretches(KeyRange::all(), horizon);
        // Reconciling applies all ranges to a whole leaf, so none is visited twice.
        let mut key = Key::new();
        for (range, _) in deleted.filter(|(_, is_deleted)| *is_deleted) {
            key = key.max(range.start.clone());
            let covered = |parent: &Inner, i: usize| {
                let last = parent.keys.lower_bound(&range.end);
                i..last.clamp(i, i + SWEPT_AT_ONCE / below.page_size) + 1
            };
            while key < range.end {
                let mut reconcile = |group: &mut Group| group.reconcile(Method::default());
                match self.reconciler.with_group(&key, IfBusy::Wait, &covered, &mut reconcile) {
                    Ok(done) => key = done.expect("it waited").end,
                    Err(Error::Corrupt { .. }) if self.reconciler.abandon_damaged_page(&key)? => {}
                    Err(error) => return Err(error),
                }
                below.cache.make_room();
            }
        }
        if ranges.tombstones.any_due(horizon) || ranges.loads.iter().any(|v| v.until <= horizon) {
            below.mvcc.drop_ranges(horizon);
        }
        Ok(())
    }

    fn merge_leaves(&self, commit: Commit) -> Result<()> {
        let below = self.below;
        let (goal, mut from) = (Goal::to_empty(below, commit), Key::new());
        loop {
            let mut parents = below.nodes.dirty_parents(from, commit).peekable();
            let Some((_, first)) = parents.peek() else { return Ok(()) };
            // They are looked at again, since another thread may have been in the way.
            from = first.start.clone();
            let started = Instant::now();
            self.reconciler.reconcile_parents(parents.map(|(parent, _)| parent), commit, goal)?;
            below.cache.make_room();
            if self.paced && below.budget().get(Gauge::Dirty) < below.budget().dirty_trigger() / 2 {
                let pause = started.elapsed() / 2;
                if pause > Duration::from_micros(100) {
                    sleep(pause.min(Duration::from_millis(10)));
                }
            }
        }
    }

    /// Writes the changed inner nodes under `node`, lowest first. Its range holds `start`.
    fn write_below(&self, node: &Node, start: &[u8]) -> Result<()> {
        let inner = node.inner();
        let mut children = Vec::new();
        for (i, slot) in inner.slots.iter().enumerate().filter(|_| inner.level > 1) {
            let Some(child) = slot.get(&self.below.memory.pin()) else { continue };
            let start = inner.start_of(i, start);
            self.write_below(&child, &start)?;
            children.push((child, start));
        }
        let children: Vec<_> =
            children.iter().map(|(node, start)| (node.inner(), &start[..])).collect();
        children
            .chunks(2 * self.reconciler.batch_len())
            .try_for_each(|some| self.below.cache.storage().write_inners(&self.below.nodes, some))
    }
}
