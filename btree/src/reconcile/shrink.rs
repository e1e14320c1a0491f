//! What to do about an overlay that has grown large, or has slowed scans.
//!
//! | Most of its versions | Remedy |
//! | --- | --- |
//! | Have been overwritten | Prune them, in memory |
//! | Are seen by every reader | Reconcile the leaf |
//! | Must stay, for a snapshot or because they are modified values | Split the leaf, so that no later step copies many |
//! | Must stay, and belong to one key | Freeze the snapshots |

use super::Below;
use super::prune::{Needed, prune, readers_of};
use crate::node::{Change, Leaf, Overlay, Version};
use crate::page::{Key, separator};

/// An overlay of this size that cannot shrink is split into halves of it. The model checker gets
/// little, so that its schedules split.
const LARGEST_OVERLAY: u64 = if cfg!(shuttle) { 4 << 10 } else { 256 << 10 };

/// An old snapshot walks through so many versions of one key in about the time of a miss.
const LONGEST_CHAIN: usize = 256;

/// What is left to do.
pub(super) enum Remedy {
    None,
    /// Reconcile the leaf for this key.
    Reconcile(Key),
    /// Split it at these keys.
    Split(Vec<Key>),
    Freeze,
}

/// For a leaf that a writer has found overgrown. It prunes if that is enough, and waits for nobody.
pub(super) fn after_write(below: &Below, leaf: &Leaf) -> Remedy {
    let Below { mvcc, memory, page_size, .. } = below;
    let Some(_claim) = leaf.claim.try_lock() else { return Remedy::None };
    let Some(overlay) = leaf.overlay.get(&memory.pin()) else { return Remedy::None };
    if !leaf.latch.lock().is_overgrown(overlay.filled(), *page_size) {
        return Remedy::None;
    }
    let readers = readers_of(mvcc, &overlay);
    let (needed, filled) = (Needed::measure(&overlay, &readers), overlay.filled());
    let is_modified = 2 * needed.modified > needed.all;
    let is_mostly_overwritten = 3 * needed.all <= if is_modified { 2 * filled } else { filled };
    if is_mostly_overwritten {
        prune(memory, leaf, &overlay, &readers);
    } else {
        // Whatever happens next, not looking again before it has doubled keeps the cost linear.
        leaf.latch.lock().shrink_at = 2 * filled;
        if 2 * needed.mergeable >= needed.all {
            return Remedy::Reconcile(overlay.first_key());
        }
    }
    let stays = if is_mostly_overwritten { needed.all } else { filled };
    // Splitting copies it. One that is much of the cache is left to back-pressure.
    let is_splittable =
        (LARGEST_OVERLAY..(below.budget().limit / 4).max(8 * LARGEST_OVERLAY)).contains(&stays);
    match is_splittable.then(|| cuts(&overlay)) {
        Some(cuts) if !cuts.is_empty() => Remedy::Split(cuts),
        _ if needed.longest_chain >= LONGEST_CHAIN => Remedy::Freeze,
        _ => Remedy::None,
    }
}

/// Where to split an overlay. Ascending keys leave the last part nearly empty, and so are copied once.
fn cuts(overlay: &Overlay) -> Vec<Key> {
    let (mut cuts, mut last, mut part) = (Vec::new(), &[][..], 0);
    for newest in overlay.newest() {
        let size: u64 = newest.history().map(|version| version.size() as u64).sum();
        if part > 0 && part + size > LARGEST_OVERLAY / 2 {
            cuts.push(separator(last, newest.key()));
            part = 0;
        }
        (last, part) = (newest.key(), part + size);
    }
    cuts
}

/// For an overlay that has slowed scans, with its deletions or with all its versions.
pub(super) fn after_scans(below: &Below, overlay: &Overlay, with_deletions: bool) -> Remedy {
    if overlay.bytes() == 0 {
        return Remedy::None;
    }
    let horizon = below.mvcc.horizon();
    let would_help = |version: Version| match version.change() {
        _ if version.commit() > horizon => false,
        Change::Delete => true,
        Change::Put(_) => !with_deletions,
        Change::Modified(_) | Change::Patch(..) => false,
    };
    let has_modified = |version: Version| matches!(version.change(), Change::Modified(_));
    if overlay.oldest() > horizon || !overlay.versions().any(would_help) {
        if with_deletions { Remedy::Freeze } else { Remedy::None }
    } else if overlay.has_large_value() && overlay.newest().any(has_modified) {
        Remedy::None
    } else {
        Remedy::Reconcile(overlay.first_key())
    }
}
