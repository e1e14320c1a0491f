//! Getting old snapshots out of the way of the horizon.
//!
//! Giving a snapshot a tree of its own writes every leaf that has changed since the one before. That
//! is cheap for a few snapshots between which whole leaves were filled, as by appends. Otherwise they
//! are frozen together, and their versions are written once more as a history.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierstone_blockmgr::Result;
use tierstone_blockmgr::sync::sleep;

use super::Below;
use super::checkpoint::CheckpointLock;
use super::history::write_history;
use crate::memory::Gauge;
use crate::mvcc::Snapshot;
use crate::page::{Child, Commit, Key};

/// When writers are short of memory, a snapshot gets this fraction of its usual time.
const IMPATIENCE: u32 = 8;

/// Each tree costs a path of inner pages, so it should bring at least so many pages of versions.
const PAGES_FOR_A_TREE: u64 = 64;

/// Snapshots that are frozen together keep their range tombstones in memory, up to so many each.
const TOMBSTONES_EACH: usize = 16;

/// How long a snapshot may hold the horizon back now, given how long it `usually` may.
pub(super) fn patience(below: &Below, usually: Duration) -> Duration {
    let is_pressed = below.budget().get(Gauge::Dirty) > below.budget().dirty_trigger();
    if is_pressed { usually / IMPATIENCE } else { usually }
}

/// Whether each of the oldest `snapshots`, in order, had better get a tree of its own.
fn are_far_apart(below: &Below, snapshots: &[Snapshot]) -> bool {
    let (first, last) = (snapshots[0].commit(), snapshots[snapshots.len() - 1].commit());
    let (count, tombstones) = (snapshots.len() as u64, &below.mvcc.current_ranges().tombstones);
    let deleted = tombstones.up_to(last).ranges() - tombstones.up_to(first).ranges();
    if first == last || deleted > TOMBSTONES_EACH * snapshots.len() {
        return true;
    }
    // A leaf is written again for each snapshot that lies among its versions.
    let (mut bytes, mut rewrites) = (0, 0);
    for (parent, _) in below.nodes.dirty_parents(Key::new(), last) {
        let leaves = parent.inner().dirty_leaves(last, &below.memory.pin());
        for overlay in leaves.iter().map(|leaf| &leaf.overlay) {
            let (mut newest, rank) =
                (first, |at| snapshots.partition_point(|s| s.commit() < at) as u64);
            for version in overlay.versions().filter(|v| first < v.commit() && v.commit() <= last) {
                (newest, bytes) = (newest.max(version.commit()), bytes + version.size() as u64);
            }
            rewrites +=
                rank(newest) - rank(overlay.oldest().min(newest)) + u64::from(newest > first);
        }
    }
    bytes >= (rewrites * 4).max(count * PAGES_FOR_A_TREE) * below.page_size as u64
}

impl CheckpointLock<'_> {
    /// Waits for the snapshots before `commit` to end, and freezes those that take too long.
    pub(super) fn advance_horizon(&self, commit: Commit) -> Result<()> {
        let below = self.below();
        while let Some(oldest) = below.mvcc.oldest_before(commit) {
            let (age, patience) = (oldest.age(), patience(below, self.freeze_after()));
            drop(oldest);
            let mut wait = Duration::from_micros(200);
            if age >= patience {
                let snapshots = below.mvcc.all_before(commit);
                let Some(youngest) = snapshots.iter().map(Snapshot::age).min() else { continue };
                if youngest >= patience {
                    return self.freeze(&snapshots);
                }
                // Listing them again and again would take longer than the wait.
                wait *= 1 + snapshots.len() as u32 / 256;
            }
            sleep(wait.min(patience));
        }
        Ok(())
    }

    /// Freezes the oldest snapshots, as far as they have reached `age`. Returns whether there were any.
    pub(super) fn freeze_aged(&self, age: Duration) -> Result<bool> {
        let mut snapshots = self.below().mvcc.all_before(Commit::MAX);
        let last = snapshots.iter().rfind(|snapshot| snapshot.age() >= age).map(Snapshot::commit);
        snapshots.retain(|snapshot| Some(snapshot.commit()) <= last);
        self.freeze(&snapshots).map(|()| last.is_some())
    }

    /// `snapshots` are all those up to some commit, oldest first.
    fn freeze(&self, snapshots: &[Snapshot]) -> Result<()> {
        let are_far_apart = !snapshots.is_empty() && are_far_apart(self.below(), snapshots);
        let mut groups = snapshots.chunk_by(|a, b| !are_far_apart || a.commit() == b.commit());
        groups.try_for_each(|group| self.freeze_together(group))
    }

    fn freeze_together(&self, snapshots: &[Snapshot]) -> Result<()> {
        let (below, readers) =
            (self.below(), Vec::from_iter(snapshots.iter().map(Snapshot::commit)));
        let (manifest, written) = self.write_out(&snapshots[0], || {
            let (history, pin) = (write_history(below, &readers)?, below.blocks().pin());
            // No tree points to them, and the pin keeps them for as long as they are needed.
            history.blocks.into_iter().for_each(|block| below.blocks().free(block));
            Result::<_>::Ok((history.roots, pin))
        })?;
        let (history, pin) = written?;
        below.mvcc.freeze(snapshots, Child::root_of(&manifest), history, pin);
        below.tally.snapshots_frozen.fetch_add(snapshots.len() as u64, Relaxed);
        tracing::debug!(commit = manifest.commit, snapshots = snapshots.len(), "froze snapshots");
        Ok(())
    }
}
