//! The disk space that is allocated ahead of need.
//!
//! Any leaf's changes can be spilled, so a checkpoint needs about as much room as they take in
//! memory. Whatever else is written first asks for room beyond that.

use tierstone_blockmgr::{Error, ROOM_UNIT, Result};

use super::Below;
use crate::memory::{Charge, Gauge};
use crate::node::InnerState;
use crate::page::SpillIndex;

/// What even an empty database keeps, besides a few pages.
const LEAST_SLACK: u64 = 256 << 10;

/// Deletions of 256 KiB of the shortest keys spill to this much. A small database has fewer keys.
const FOR_DELETIONS: u64 = 1280 << 10;

/// A parent that has spills splits only by merging them, which writes up to so many pages.
const FOR_A_MERGE: u64 = 256;

/// The parents that those deletions change are a small share of the data, and at most this much.
const FOR_PARENTS: u64 = 256 << 20;

#[inline]
pub(super) fn space_needed(below: &Below) -> u64 {
    let (budget, blocks) = (below.budget(), below.blocks());
    let unwritten = [Gauge::Dirty, Gauge::Inner, Gauge::Disk, Gauge::LargeValues];
    let unwritten: u64 = unwritten.map(|gauge| budget.get(gauge)).iter().sum();
    let unwritten = unwritten + sweep_cost(below, below.mvcc.unswept());
    let (free_list, used) = (blocks.memory(), blocks.used());
    let either = FOR_DELETIONS.max(FOR_A_MERGE * below.page_size as u64);
    let slack = LEAST_SLACK + (used / 3).min(either) + (used / 64).min(FOR_PARENTS);
    blocks.with_gaps(unwritten) + free_list + slack + 8 * below.page_size as u64
}

/// The disk space that sweeping so many ranges may take: the leaf at each end of each, and never more
/// than all that the tree holds.
#[inline]
pub(super) fn sweep_cost(below: &Below, ranges: usize) -> u64 {
    if ranges == 0 {
        return 0;
    }
    let all = below.blocks().used() + below.budget().get(Gauge::Dirty);
    all.min(2 * (ranges * below.page_size) as u64)
}

/// Whether blocks may be too large for the holes that count as room.
pub(super) fn needs_one_piece(below: &Below) -> bool {
    below.budget().get(Gauge::LargeValues) > 0 || below.page_size as u64 > ROOM_UNIT
}

/// Allocates `bytes` beyond that, and keeps them until the result is dropped. `None` means that the
/// disk is full.
pub(super) fn room_for(below: &Below, bytes: u64) -> Result<Option<Charge>> {
    let charge = below.budget().charge(Gauge::Disk, bytes as usize);
    match below.blocks().reserve(space_needed(below), needs_one_piece(below)) {
        Err(Error::DiskFull { .. }) => Ok(None),
        other => other.map(|()| Some(charge)),
    }
}

/// The most that merging all spills of a parent writes, besides its leaves' overlays.
pub(super) fn merge_cost(parent: &InnerState) -> u64 {
    let leaves = parent.children.iter().map(|child| child.address.stored_len() as u64 + 512);
    leaves.chain(parent.spills.indexes().map(SpillIndex::stored_bytes)).sum()
}
