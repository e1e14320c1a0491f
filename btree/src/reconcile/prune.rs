//! Dropping the versions that no reader can see, without writing anything.

use crate::memory::{Memory, Shared};
use crate::node::{Leaf, Overlay, Version, oldest_first};
use crate::page::Commit;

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

/// The size of an overlay's versions that some reader needs, and of those that could be merged.
pub(super) fn measure_needed(overlay: &Overlay, readers: &[Commit]) -> (u64, u64) {
    needed(overlay, readers).fold((0, 0), |(live, mergeable), version| {
        let size = version.size() as u64;
        (live + size, mergeable + if version.commit() <= readers[0] { size } else { 0 })
    })
}

/// Gives a claimed leaf an overlay with just those versions of `old` that some reader needs.
pub(super) fn prune(memory: &Memory, leaf: &Leaf, old: &Overlay, readers: &[Commit]) {
    let mut garbage = memory.garbage();
    let mut state = leaf.latch.lock();
    if !state.retired {
        let new = Shared::new(Overlay::new(memory.budget()));
        for version in oldest_first(needed(old, readers)) {
            leaf.insert(&new, version.key(), version.commit(), version.value());
        }
        state.shrink_at = 2 * new.filled();
        garbage.bytes += old.release();
        leaf.overlay.replace(Some(new), &mut garbage);
    }
}
