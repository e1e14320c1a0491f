//! Keeping overlays small enough to read quickly.

use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::Result;

use crate::key::Commit;
use crate::leaf::{Leaf, LeafState};
use crate::overlay::{Overlay, Version, oldest_first};
use crate::reconcile::IfBusy;
use crate::tree::Tree;
use crate::write::Target;

/// The versions that one of `readers` sees, or that a later reader will.
fn needed<'a>(overlay: &'a Overlay, readers: &'a [Commit]) -> impl Iterator<Item = Version<'a>> {
    let mut newer: Option<Version> = None;
    overlay.versions().filter(move |&version| {
        let shadow = newer.replace(version).filter(|newer| newer.key() == version.key());
        let first_to_see = readers.get(readers.partition_point(|&at| at < version.commit()));
        match (shadow, first_to_see) {
            (Some(newer), Some(&at)) => at < newer.commit(),
            _ => true,
        }
    })
}

impl Tree {
    /// The size of versions at which an overlay is looked at.
    #[inline]
    pub(crate) fn tidy_at(&self, state: &LeafState) -> u64 {
        state.tidy_at.max(2 * self.config.page_size as u64)
    }

    /// Shrinks a large overlay: in memory if most of it is overwritten, else by reconciling it.
    /// It never waits for another thread's work.
    pub fn tidy(&self, target: &Target) -> Result<()> {
        let leaf = target.node(self).leaf();
        let Some(claim) = leaf.claim.try_lock() else { return Ok(()) };
        let Some(overlay) = leaf.overlay.get(&self.epochs.pin()) else { return Ok(()) };
        if overlay.filled() < self.tidy_at(&leaf.latch.lock()) {
            return Ok(());
        }
        let readers = self.registry.readers();
        let (mut live, mut mergeable) = (0, 0);
        for version in needed(&overlay, &readers) {
            live += version.size() as u64;
            mergeable += if version.commit() <= readers[0] { version.size() as u64 } else { 0 };
        }
        if live * 3 <= overlay.filled() {
            self.prune(leaf, &overlay, &readers);
            return Ok(());
        }
        drop(claim);
        // Whatever happens next, not looking again before it has doubled keeps the cost linear.
        leaf.latch.lock().tidy_at = 2 * overlay.filled();
        if mergeable * 2 < live {
            self.hold_back();
        } else if let Some(_permit) = self.relief.try_permit(self) {
            self.reconcile(&overlay.first_key(), IfBusy::Skip)?;
        }
        Ok(())
    }

    /// Drops the versions that no reader can see. The leaf is claimed.
    fn prune(&self, leaf: &Leaf, old: &Overlay, readers: &[Commit]) {
        let mut garbage = self.epochs.garbage();
        let mut state = leaf.latch.lock();
        if !state.retired {
            let new = leaf.new_overlay(&self.budget);
            for version in oldest_first(needed(old, readers)) {
                leaf.insert(&new, version.key(), version.commit(), version.value());
            }
            state.tidy_at = 2 * new.filled();
            garbage.bytes += old.release();
            leaf.overlay.replace(Some(new), &mut garbage);
        }
    }

    /// Reconciles the leaf of an overlay that has slowed scans, unless that is under way.
    pub(crate) fn reconcile_for_scans(&self, overlay: &Overlay, with_deletions: bool) {
        if overlay.bytes() == 0 {
            return;
        }
        let horizon = self.registry.horizon();
        let would_help =
            |v: Version| v.commit() <= horizon && (!with_deletions || v.value().is_none());
        if overlay.oldest() > horizon || !overlay.versions().any(would_help) {
            if with_deletions {
                self.hold_back();
            }
        } else if let Some(_permit) = self.relief.try_permit(self)
            && let Err(error) = self.reconcile(&overlay.first_key(), IfBusy::Skip)
        {
            // The read has succeeded. The next checkpoint meets the same error, and reports it.
            tracing::debug!(%error, "could not reconcile a leaf for a scan");
        }
    }

    fn hold_back(&self) {
        if !self.held_back.swap(true, Relaxed) {
            self.needs_maintenance.raise();
        }
    }
}
