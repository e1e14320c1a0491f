//! Dropping the versions that no reader can see, without writing anything.

use crate::memory::Memory;
use crate::mvcc::Mvcc;
use crate::node::{Change, Leaf, Overlay, Version, oldest_first};
use crate::page::Commit;

/// The readers that decide which versions of an overlay are needed, ascending. The first is the
/// horizon, and the last is the visible commit.
pub(super) fn readers_of(mvcc: &Mvcc, overlay: &Overlay) -> Vec<Commit> {
    mvcc.readers_of(|| {
        let overwritten = overlay.newest().flat_map(|newest| newest.history().skip(1));
        overwritten.map(Version::commit).collect()
    })
}

/// The versions that one of `readers` sees, or that a later reader will.
pub(super) fn needed<'a>(
    overlay: &'a Overlay,
    readers: &'a [Commit],
) -> impl Iterator<Item = Version<'a>> {
    overlay.newest().flat_map(|newest| needed_of(newest, readers))
}

/// The same for one key.
pub(super) fn needed_of<'a>(
    newest: Version<'a>,
    readers: &'a [Commit],
) -> impl Iterator<Item = Version<'a>> {
    let (mut newer, mut is_under_patch) = (Commit::MAX, false);
    newest.history().filter(move |version| {
        let (from, until) = (version.commit(), std::mem::replace(&mut newer, version.commit()));
        // One that has been overwritten only since the readers were found is seen by the last of them.
        let first_to_see = readers.get(readers.partition_point(|&at| at < from));
        let is_needed = is_under_patch || first_to_see.is_none_or(|&at| at < until);
        is_under_patch = is_needed && matches!(version.change(), Change::Patch(..));
        is_needed
    })
}

/// The sizes of an overlay's versions that some reader needs.
#[derive(Default)]
pub(super) struct Needed {
    pub all: u64,
    /// Those that could be merged, and are worth it.
    pub mergeable: u64,
    /// Those that are not, since they are modified values.
    pub modified: u64,
    /// The most versions of one key.
    pub longest_chain: usize,
}

impl Needed {
    pub fn measure(overlay: &Overlay, readers: &[Commit]) -> Self {
        let mut needed = Self::default();
        for newest in overlay.newest() {
            for (older, version) in needed_of(newest, readers).enumerate() {
                let size = version.size() as u64;
                needed.all += size;
                needed.longest_chain = needed.longest_chain.max(older + 1);
                match version.change() {
                    Change::Modified(_) => needed.modified += size,
                    _ if version.commit() <= readers[0] => needed.mergeable += size,
                    _ => {}
                }
            }
        }
        needed
    }
}

/// Gives a claimed leaf an overlay with just those versions of `old` that some reader needs.
pub(super) fn prune(memory: &Memory, leaf: &Leaf, old: &Overlay, readers: &[Commit]) {
    let mut state = leaf.latch.lock();
    // If a writer has replaced it, `readers` may lack some that the new one's versions have.
    let is_current = leaf.overlay.load(&memory.pin()).is_some_and(|now| std::ptr::eq(&*now, old));
    if is_current && !state.retired {
        let versions = oldest_first(needed(old, readers));
        state.shrink_at = 2 * versions.iter().map(|version| version.size() as u64).sum::<u64>();
        leaf.replace_overlay(memory, versions, 0);
    }
}
