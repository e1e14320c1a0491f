//! Choosing how the versions under one parent leave memory.
//!
//! | Way | Cost | Chosen for |
//! | --- | --- | --- |
//! | Reconcile a leaf | Its page, read and written | Data that fits the cache, and leaves with many changes |
//! | Spill | The changed rows, written | A few changes each to many leaves |
//! | Merge the spills | All changed leaves, in a few requests | Spills that are a good part of their leaves |

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tierstone_blockmgr::Result;

use super::Below;
use super::reserve::{merge_cost, room_for};
use super::spiller::SpillJob;
use crate::memory::{Charge, Ref, Shared};
use crate::node::{DirtyLeaf, Inner, resident_leaf};
use crate::page::{Commit, END_OF_VITAL, Key, MAX_SPILLS, ROW_OVERHEAD, SpillIndex, hash};

/// Spills are merged once they are between these shares, in hundredths, of their leaves. A higher
/// share writes less, and takes more space. Each parent has its own, so that they do not all come
/// due at once.
const MERGE_AT: Range<u64> = 28..48;

/// So few leaves are as cheap to reconcile as to spill and merge later.
const FEW_LEAVES: usize = 2;

/// A checkpoint of so few leaves is quick either way, and without spills it leaves readers no work.
const FEW_IN_ALL: usize = 256;

/// But a steady trickle of writes would cost a page each, on the disk and again in the tier. So only
/// this many times as many leaves are treated so, until the tree is opened again.
const FEW_AGAIN: usize = 16;

/// Even on a full disk, an overlay of so many pages is reconciled. A leaf with more in spills would
/// cost its next reconciliation more than the reserve allows for.
const MOST_SPILLED_PAGES: u64 = 4;

/// The most, in memory, that goes into one spill.
const LARGEST_SPILL: u64 = 4 << 20;

/// What the caller wants of a parent.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    /// Memory, cheaply. Small overlays may be left to grow.
    Memory,
    /// No version left, whatever it has to wait for.
    Everything,
    /// The same, when the whole tree has so few dirty leaves that spills would save little.
    AllOfFew,
}

impl Goal {
    /// For taking all versions up to `horizon` out of memory.
    pub fn to_empty(below: &Below, horizon: Commit) -> Self {
        let few = FEW_IN_ALL.min(below.budget().limit as usize >> 12);
        let mut dirty = 0;
        let is_many = below.nodes.dirty_parents(Key::new(), horizon).any(|(parent, _)| {
            dirty += parent.inner().dirty_leaves(horizon, &below.memory.pin()).len();
            dirty > few
        });
        let spend = |spent: usize| Some(spent + dirty).filter(|&spent| spent <= FEW_AGAIN * few);
        let is_few = !is_many && below.among_few.fetch_update(Relaxed, Relaxed, spend).is_ok();
        if is_few { Self::AllOfFew } else { Self::Everything }
    }
}

/// How many rows the leaves that were lately reconciled had. A parent does not know its own.
#[derive(Default)]
pub(super) struct RowsPerLeaf(AtomicU32);

impl RowsPerLeaf {
    pub fn note(&self, rows: usize, leaves: usize) {
        let Some(sample @ 1..) = rows.checked_div(leaves) else { return };
        let (old, sample) = (self.0.load(Relaxed), sample as u32);
        let new = if old == 0 { sample } else { (3 * old + sample).div_ceil(4) };
        if new != old {
            self.0.store(new, Relaxed);
        }
    }

    /// Before the first sample it guesses low, which brings about a merge and so a sample.
    fn get(&self) -> u64 {
        self.0.load(Relaxed).max(1).into()
    }
}

#[derive(Default)]
pub(super) struct Plan {
    /// A key of the parent, if all its spills and overlays are merged. Nothing else is then needed.
    pub merge: Option<Key>,
    pub spill: Option<SpillJob>,
    /// A key of each leaf that is reconciled by itself.
    pub direct: Vec<Key>,
    /// What the overlays take.
    pub memory: u64,
}

/// A dirty leaf, and the newest versions of its keys, as far as they fill a page.
struct Changes {
    leaf: DirtyLeaf,
    rows: u64,
    bytes: u64,
    /// Whether it has what no spill takes: a large value or, maybe, a vital key.
    is_unspillable: bool,
}

impl Changes {
    /// Those of the leaves of `parent` that have versions up to `horizon`.
    fn under(below: &Below, parent: &Inner, horizon: Commit) -> Vec<Self> {
        let guard = below.memory.pin();
        let mut dirty = parent.dirty_leaves(horizon, &guard);
        let first = resident_leaf(below.nodes.top(), &[], &guard).map(Ref::share);
        drop(guard);
        let ranges = below.mvcc.current_ranges();
        if !ranges.tombstones.is_empty() {
            // These have to wait for the sweep that another thread is making.
            dirty.retain(|leaf| {
                ranges.tombstones.deleted(&leaf.overlay.first_key(), horizon).is_none()
            });
        }
        let changes = |leaf: DirtyLeaf| {
            let is_first = first.as_ref().is_some_and(|first| Shared::ptr_eq(first, &leaf.node));
            Self::new(leaf, is_first, below.page_size)
        };
        dirty.into_iter().map(changes).collect()
    }

    fn is_dense(&self, page_size: usize) -> bool {
        2 * self.bytes >= page_size as u64
    }

    fn new(leaf: DirtyLeaf, mut is_vital: bool, page_size: usize) -> Self {
        let (mut rows, mut bytes) = (0, 0);
        for version in leaf.overlay.newest() {
            is_vital |= rows == 0 && version.key() < END_OF_VITAL;
            let len = version.key().len() + version.change().bytes().len();
            (rows, bytes) = (rows + 1, bytes + (len + ROW_OVERHEAD) as u64);
            if bytes >= page_size as u64 {
                break;
            }
        }
        let is_unspillable = is_vital || leaf.overlay.has_large_value();
        Self { leaf, rows, bytes, is_unspillable }
    }
}

/// What a plan needs to know of a parent, read under its latch.
struct Survey {
    has_spills: bool,
    is_merge_due: bool,
    merge_cost: u64,
    spill_bytes: u64,
}

impl Survey {
    fn new(below: &Below, parent: &Inner, dirty: &[Changes]) -> Self {
        let state = parent.latch.lock();
        let unspilled = dirty.iter().map(|changes| &state.children[changes.leaf.at]);
        let touched = (unspilled.filter(|child| child.spills == 0))
            .chain(state.children.iter().filter(|child| child.spills != 0));
        let (leaves, leaf_bytes) = touched.fold((0, 0), |(leaves, bytes), child| {
            (leaves + 1, bytes + child.address.extent().end - child.address.offset())
        });
        let spill_bytes: u64 = state.spills.indexes().map(SpillIndex::stored_bytes).sum();
        let spilled_rows = state.spills.indexes().map(|index| u64::from(index.rows));
        let rows: u64 = spilled_rows.chain(dirty.iter().map(|changes| changes.rows)).sum();

        let share = MERGE_AT.start + hash(parent.keys.bytes()) % (MERGE_AT.end - MERGE_AT.start);
        // Deletions are small, so only their number tells how much a merge would free.
        let is_merge_due = 100 * spill_bytes >= share * leaf_bytes
            || 100 * rows >= share * leaves * below.rows_per_leaf.get();
        let (has_spills, merge_cost) = (!state.spills.is_empty(), merge_cost(&state));
        Self { has_spills, is_merge_due, merge_cost, spill_bytes }
    }
}

/// Whether the parent's leaves are in memory, or there is room for all the data to be.
fn fits_in_cache(below: &Below, parent: &Inner) -> bool {
    if below.blocks().used() <= below.budget().limit / 2 && below.cache.room().has_free_space() {
        return true;
    }
    let guard = below.memory.pin();
    let leaves = parent.slots.iter().filter_map(|slot| slot.load(&guard));
    4 * leaves.filter(|node| !node.leaf().base.is_empty()).count() >= 3 * parent.slots.len()
}

impl Plan {
    /// The plan for the versions up to `horizon`, and the disk space that it has been promised.
    pub fn make(
        below: &Below,
        parent: &Inner,
        horizon: Commit,
        goal: Goal,
    ) -> Result<(Self, Option<Charge>)> {
        let dirty = Changes::under(below, parent, horizon);
        if dirty.is_empty() {
            return Ok((Self::default(), None));
        }
        let survey = Survey::new(below, parent, &dirty);
        let memory = dirty.iter().map(|changes| changes.leaf.overlay.bytes()).sum();

        let fits = fits_in_cache(below, parent);
        // Only reconciling frees the large value that a change replaces.
        let is_direct = |changes: &Changes| {
            changes.is_dense(below.page_size)
                || changes.is_unspillable
                || changes.leaf.node.leaf().child.has_large
        };
        let sparse = dirty.iter().filter(|changes| !is_direct(changes)).count();
        let all_direct =
            !survey.has_spills && (fits || sparse <= FEW_LEAVES || goal == Goal::AllOfFew);

        if !all_direct && (fits || survey.is_merge_due) {
            if let Some(room) = room_for(below, survey.merge_cost)? {
                let merge = Some(dirty[0].leaf.overlay.first_key());
                return Ok((Self { merge, memory, ..Self::default() }, Some(room)));
            }
        } else {
            let direct = dirty.iter().filter(|changes| all_direct || is_direct(changes));
            let cost: usize = direct.map(|changes| changes.leaf.node.leaf().disk_cost()).sum();
            if let Some(room) = room_for(below, cost as u64 + survey.spill_bytes)? {
                let plan = match all_direct {
                    true => {
                        Self::all_direct(dirty, goal == Goal::Memory && !below.cache.is_crowded())
                    }
                    false => Self::divided(dirty, is_direct, below.usual_spills),
                };
                return Ok((plan, Some(room)));
            }
        }
        // The reserve has room for just this.
        Ok((Self::reading_least(below, parent, horizon), None))
    }

    /// The plan that spills all that it can.
    pub fn reading_least(below: &Below, parent: &Inner, horizon: Commit) -> Self {
        let dirty = Changes::under(below, parent, horizon);
        let memory: u64 = dirty.iter().map(|changes| changes.leaf.overlay.bytes()).sum();
        let must_be_direct = |changes: &Changes| {
            changes.is_unspillable
                || changes.leaf.overlay.filled() >= MOST_SPILLED_PAGES * below.page_size as u64
                || memory > LARGEST_SPILL && changes.is_dense(below.page_size)
        };
        Self::divided(dirty, must_be_direct, MAX_SPILLS)
    }

    /// With `only_large`, the overlays below the average are left to grow.
    fn all_direct(mut dirty: Vec<Changes>, only_large: bool) -> Self {
        if only_large {
            // Writers make them grow meanwhile, so each is measured once.
            let sizes: Vec<_> = dirty.iter().map(|changes| changes.leaf.overlay.bytes()).collect();
            let average = sizes.iter().sum::<u64>() / sizes.len() as u64;
            let mut sizes = sizes.into_iter();
            dirty.retain(|_| sizes.next().is_some_and(|size| size >= average));
        }
        Self::divided(dirty, |_| true, 0)
    }

    /// Spills what is not direct, and leaves the parent with at most `most_spills`.
    fn divided(
        dirty: Vec<Changes>,
        is_direct: impl Fn(&Changes) -> bool,
        most_spills: usize,
    ) -> Self {
        let mut plan = Self::default();
        for changes in dirty {
            let overlay = &changes.leaf.overlay;
            plan.memory += overlay.bytes();
            if is_direct(&changes) {
                plan.direct.push(overlay.first_key());
                continue;
            }
            let job = plan.spill.get_or_insert_with(|| SpillJob {
                key: overlay.first_key(),
                leaves: Vec::new(),
                rows: 0,
                bytes: 0,
                most_spills,
            });
            (job.rows, job.bytes) = (job.rows + changes.rows, job.bytes + changes.bytes);
            job.leaves.push(changes.leaf.node);
        }
        plan
    }
}
