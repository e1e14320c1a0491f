//! Writing the whole tree as of one commit, for a checkpoint or to freeze a snapshot.
//!
//! The snapshot being written is the oldest, so the horizon stands at its commit. Reconciliation
//! by other threads goes on, and only helps: it too merges exactly the versions up to there.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tierstone_blockmgr::sync::{MutexGuard, sleep};
use tierstone_blockmgr::{Address, Result};

use crate::budget::Gauge;
use crate::descend::next_frontier;
use crate::heap::Shared;
use crate::key::{Commit, Key, KeyRange};
use crate::masks::Masks;
use crate::node::{ANCHOR, Inner, Node};
use crate::reconcile::IfBusy;
use crate::rewrite::{Group, Rewrite};
use crate::snapshot::{Frozen, Snapshot};
use crate::tree::Tree;

/// The bytes of leaves in one step of a sweep, which has to read those with large values.
const SWEPT_AT_ONCE: usize = 1 << 20;

/// The sole right to sweep, freeze and checkpoint.
pub struct Upkeep<'a> {
    pub(crate) tree: &'a Tree,
    _lock: MutexGuard<'a, ()>,
    /// Whether to pause between pages while the cache has room, to leave the disk to readers.
    pub paced: bool,
}

impl Tree {
    /// Waits for the right. A checkpoint takes it before its snapshot, lest that be frozen.
    pub fn upkeep(&self) -> Upkeep<'_> {
        Upkeep { tree: self, _lock: self.upkeep.lock(), paced: false }
    }

    pub(crate) fn try_upkeep(&self) -> Option<Upkeep<'_>> {
        Some(Upkeep { tree: self, _lock: self.upkeep.try_lock()?, paced: false })
    }

    /// The leaves of `parent` that have versions up to `horizon`: a key of each, and the size of
    /// its overlay.
    pub(crate) fn dirty_leaves(&self, parent: &Inner, horizon: Commit) -> Vec<(Key, u64)> {
        let guard = self.epochs.pin();
        let dirty = |i: usize| {
            let overlay = parent.slots[i].load(&guard)?.get().leaf().overlay.load(&guard)?;
            (overlay.oldest() <= horizon).then(|| (overlay.first_key(), overlay.bytes()))
        };
        if parent.level == 1 {
            (0..parent.slots.len()).filter_map(dirty).collect()
        } else {
            Vec::new()
        }
    }
}

impl Upkeep<'_> {
    /// Writes the tree as `snapshot` sees it, after freezing any older snapshots. `capture` runs
    /// while the blocks in use are exactly those under the returned root.
    pub fn write_out<R>(
        &self,
        snapshot: &Snapshot,
        capture: impl FnOnce() -> R,
    ) -> Result<(Address, R)> {
        self.merge_through(snapshot)?;
        let tree = self.tree;
        let _gate = tree.gate.write();
        self.write_below(&tree.anchor, &[])?;
        let root = tree.anchor.inner().latch.lock().children[0].address;
        Ok((root, capture()))
    }

    /// Leaves no version or tombstone up to `snapshot` in memory.
    pub(crate) fn merge_through(&self, snapshot: &Snapshot) -> Result<()> {
        self.advance_horizon(snapshot.commit())?;
        self.sweep()?;
        // A reconciliation that read an older horizon, or a tombstone that is now gone, could
        // leave versions behind our back.
        drop(self.tree.gate.write());
        self.merge_leaves(snapshot.commit())
    }

    /// Waits for the snapshots before `commit` to end, and freezes those that take too long.
    pub(crate) fn advance_horizon(&self, commit: Commit) -> Result<()> {
        while let Some(oldest) = self.tree.registry.oldest_live().filter(|s| s.commit() < commit) {
            if oldest.age() >= self.tree.config.patience {
                self.freeze(&oldest)?;
            } else {
                drop(oldest);
                sleep(Duration::from_micros(200));
            }
        }
        Ok(())
    }

    /// Gives the oldest snapshot a tree of its own.
    pub(crate) fn freeze(&self, snapshot: &Snapshot) -> Result<()> {
        let tree = self.tree;
        let (root, pin) = self.write_out(snapshot, || tree.blocks.pin())?;
        let masks = Masks { veils: tree.current_masks().veils.clone(), ..Masks::default() };
        let anchor = Inner::above(&tree.budget, ANCHOR, root);
        snapshot.freeze(Frozen { anchor, masks: Shared::new(masks), _pin: pin });
        tree.counters.snapshots_frozen.fetch_add(1, Relaxed);
        tracing::debug!(commit = snapshot.commit().0, "froze a snapshot");
        Ok(())
    }

    /// Removes the rows under the tombstones that every reader sees, and then the masks that no
    /// reader needs. A leaf that is covered whole is not read.
    pub(crate) fn sweep(&self) -> Result<()> {
        let tree = self.tree;
        let horizon = tree.registry.horizon();
        let masks = tree.current_masks();
        for tombstone in masks.due(horizon) {
            // A rewrite applies all ranges to a whole leaf, so none is visited twice.
            let mut key = Key::new();
            for range in tombstone.ranges.iter() {
                key = key.max(range.start.clone());
                let covered = |parent: &Inner, i: usize| {
                    i..parent
                        .keys
                        .lower_bound(&range.end)
                        .clamp(i, i + SWEPT_AT_ONCE / tree.config.page_size)
                        + 1
                };
                while key < range.end {
                    let rewrite = |group: &Group| group.rewrite(Rewrite::default());
                    key = tree
                        .with_group(&key, IfBusy::Wait, covered, rewrite)?
                        .expect("it waited")
                        .end;
                    tree.make_room();
                }
            }
        }
        if masks.due(horizon).next().is_some() || masks.veils.iter().any(|v| v.until <= horizon) {
            tree.drop_masks(horizon);
        }
        Ok(())
    }

    fn merge_leaves(&self, commit: Commit) -> Result<()> {
        let tree = self.tree;
        let mut from = Key::new();
        loop {
            let next = next_frontier(&tree.anchor, &KeyRange::all(), &from, &tree.epochs.pin());
            let Some((parent, range)) = next else { return Ok(()) };
            let started = Instant::now();
            let leaves = tree.dirty_leaves(parent.inner(), commit);
            // Once it is split, it would keep the old leaves and their overlays alive.
            drop(parent);
            let keys: Vec<Key> = leaves.into_iter().map(|(key, _)| key).collect();
            for batch in keys.chunks(tree.batch_len()) {
                tree.reconcile_batch(batch, commit)?;
                tree.make_room();
            }
            from = range.end;
            if self.paced && tree.budget.get(Gauge::Dirty) < tree.budget.dirty_trigger() / 2 {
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
            let Some(child) = slot.get(&self.tree.epochs.pin()) else { continue };
            let start = inner.start_of(i, start);
            self.write_below(&child, &start)?;
            children.push((child, start));
        }
        let children: Vec<_> =
            children.iter().map(|(node, start)| (node.inner(), &start[..])).collect();
        children.chunks(2 * self.tree.batch_len()).try_for_each(|some| self.tree.write_inners(some))
    }
}
