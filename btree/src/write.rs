//! Adding versions to overlays, and keeping overlays small enough to read quickly.

use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::Result;

use crate::descend::resident_leaf;
use crate::heap::{self, Shared};
use crate::key::Commit;
use crate::leaf::{Leaf, LeafState};
use crate::node::{Node, Side};
use crate::overlay::{Overlay, Version, oldest_first};
use crate::reconcile::Patience;
use crate::tree::Tree;

/// The leaf that a write will go to. Holding it keeps the way there in memory.
pub struct Target(Shared<Node>);

impl Target {
    /// The disk space that a write here would add to the next checkpoint, besides its own bytes.
    pub fn rewrite_cost(&self) -> u64 {
        let leaf = self.0.leaf();
        if leaf.overlay.is_empty() { leaf.rewrite_cost() as u64 } else { 0 }
    }

    /// Whether both are the same leaf.
    pub fn same_leaf(&self, other: &Self) -> bool {
        Shared::ptr_eq(&self.0, &other.0)
    }
}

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
    /// Finds the leaf for a write, before anything is logged, since this may have to read inner
    /// pages and can fail. The leaf's own block is not read.
    #[inline]
    pub fn target(&self, key: &[u8]) -> Result<Target> {
        heap::look_ahead();
        if let Some(leaf) = resident_leaf(&self.anchor, key, &self.epochs.pin()) {
            // It arrives while the commit is being logged.
            leaf.leaf().prefetch_overlay();
            return Ok(Target(leaf.share()));
        }
        self.locate(&self.anchor, key, Side::At, None).map(Target)
    }

    /// Adds a version to `commit`, which is not yet published. `None` deletes the key. `target` was
    /// found for this very key. Returns the leaf to [`Tree::tidy`] afterwards, if it wants that.
    pub fn write(
        &self,
        target: &Target,
        key: &[u8],
        value: Option<&[u8]>,
        commit: Commit,
    ) -> Result<Option<Target>> {
        // The successor of a split leaf is good for this key only, so the caller never gets it.
        let mut successor = None;
        loop {
            let Target(node) = successor.as_ref().unwrap_or(target);
            let state = node.leaf().latch.lock();
            if !state.retired {
                let untidy = self.insert(node.leaf(), key, value, commit) >= self.tidy_at(&state);
                return Ok(untidy.then(|| Target(node.clone())));
            }
            drop(state);
            successor = Some(self.target(key)?);
        }
    }

    fn tidy_at(&self, state: &LeafState) -> u64 {
        state.tidy_at.max(2 * self.config.page_size as u64)
    }

    /// Returns the size of the overlay's versions. The leaf is latched, or not yet in the tree.
    pub(crate) fn insert(
        &self,
        leaf: &Leaf,
        key: &[u8],
        value: Option<&[u8]>,
        commit: Commit,
    ) -> u64 {
        if leaf.overlay.is_empty() {
            leaf.overlay.replace(Some(leaf.new_overlay(&self.budget)), &mut self.epochs.garbage());
        }
        let guard = self.epochs.pin();
        let overlay = leaf.overlay.load(&guard).expect("it was just made");
        leaf.insert(&overlay, key, commit, value);
        overlay.filled()
    }

    /// Shrinks a large overlay: in memory if most of it is overwritten, else by reconciling it.
    /// It never waits for another thread's work.
    pub fn tidy(&self, target: &Target) -> Result<()> {
        let leaf = target.0.leaf();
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
            self.reconcile(&overlay.first_key(), Patience::Skip)?;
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
            && let Err(error) = self.reconcile(&overlay.first_key(), Patience::Skip)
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
