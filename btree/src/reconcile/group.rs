//! Writing new leaves for claimed ones, and putting those in the tree.
//!
//! Only versions up to the horizon are merged. Writers go on while the blocks are written; what
//! they add moves to the new leaves.

use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::{BlockWriter, Result};

use super::Below;
use super::cutoff::Cutoff;
use super::inputs::{Inputs, Rows};
use super::leaf_writer::LeafWriter;
use super::merge::{Leavings, Merger};
use crate::node::{Entry, Leaf, Member, Refusal, Unlinked};
use crate::page::{Commit, Key, KeyRange, Loss, Page};

/// Claimed leaves, next to each other under one parent.
pub(super) struct Group<'a> {
    below: &'a Below,
    leaves: &'a [Member],
    cutoff: Cutoff,
    /// Which of them are replaced. The others stay as they are.
    chosen: Vec<bool>,
    /// The rows of those that have been read already.
    loaded: Vec<Option<Rows>>,
}

/// How to reconcile a group.
#[derive(Clone, Copy, Default)]
pub(super) struct Method<'a> {
    /// Fill every page.
    pub dense: bool,
    /// Rows of a bulk load to add to a group of one. None of their keys is in it.
    pub extra: &'a [(Key, Vec<u8>)],
    /// Move the large values that end past this offset.
    pub evacuate: Option<u64>,
    /// Rows to give up for lost.
    pub lost: Option<&'a Loss>,
    /// Keys inside a group of one, ascending, at which a new leaf must start.
    pub cuts: &'a [Key],
}

/// New leaves that are not in the tree yet.
pub(super) struct Draft {
    leaves: Vec<Entry>,
    leavings: Leavings,
    last_size: usize,
}

/// What reconciling a group did.
pub(super) struct Reconciled {
    /// Where the group's range ended.
    pub end: Key,
    /// Whether it left one page that is worth merging with a neighbour.
    pub sparse: bool,
}

/// The result of work on a group, unless it has to be tried again.
pub(super) type Attempt<T> = Result<Result<T, Refusal>>;

impl<'a> Group<'a> {
    pub fn new(below: &'a Below, leaves: &'a [Member], cutoff: Cutoff) -> Self {
        let (chosen, loaded) = leaves.iter().map(|_| (true, None)).unzip();
        Self { below, leaves, cutoff, chosen, loaded }
    }

    /// The keys that it covers, at least.
    pub fn range(&self) -> KeyRange {
        KeyRange::new(&self.leaves[0].1.start, &self.leaves[self.leaves.len() - 1].1.end)
    }

    pub fn leaves(&self) -> impl ExactSizeIterator<Item = &'a Leaf> + use<'a> {
        self.leaves.iter().map(|(node, _)| node.leaf())
    }

    /// Replaces only the leaves that `choose` picks. It gets the pages that have been loaded.
    pub fn choose(&mut self, choose: impl Fn(&Leaf, Option<&Page>) -> bool) {
        let pages = self.loaded.iter().map(|rows| Some(&rows.as_ref()?.base.as_ref()?.page));
        self.chosen = self.leaves().zip(pages).map(|(leaf, page)| choose(leaf, page)).collect();
    }

    /// Replaces only the leaves that have spills or versions to merge, unless that is most of them.
    /// Then the rest had better lie with them.
    pub fn choose_changed(&mut self) {
        let (guard, horizon) = (self.below.memory.pin(), self.cutoff.horizon);
        self.choose(|leaf, _| leaf.is_spilled() || leaf.overlay_up_to(horizon, &guard).is_some());
        if 4 * self.chosen.iter().filter(|&&chosen| chosen).count() >= 3 * self.chosen.len() {
            self.chosen.fill(true);
        }
    }

    /// Has every version stay in memory, and every tombstone wait for its sweep.
    pub fn merge_nothing(&mut self) {
        self.cutoff.horizon = Commit::ZERO;
    }

    /// Reads the leaves that `wanted` picks, for work that is optional. So damage is an error.
    pub fn load(&mut self, wanted: impl Fn(&Leaf) -> bool) -> Attempt<()> {
        let is_wanted = |(node, _): &&Member| wanted(node.leaf());
        let inputs = Inputs::new(self.below, &self.cutoff, self.leaves.iter().filter(is_wanted));
        let places = self.leaves.iter().zip(&mut self.loaded).filter(|(leaf, _)| is_wanted(leaf));
        for ((_, place), rows) in places.zip(inputs) {
            let Some(rows) = rows? else { return Ok(Err(Refusal::Moved)) };
            if let Some(damage) = rows.spilled.damage.first() {
                return Err(damage.error.clone());
            }
            *place = Some(rows);
        }
        Ok(Ok(()))
    }

    /// The pages that have been loaded.
    pub fn pages(&self) -> impl Iterator<Item = &Page> {
        self.loaded.iter().flatten().filter_map(|rows| Some(&rows.base.as_ref()?.page))
    }

    /// Replaces the chosen leaves by new ones.
    pub fn reconcile(&mut self, how: Method) -> Attempt<Reconciled> {
        if !self.chosen.contains(&true) {
            return Ok(Ok(Reconciled { end: self.range().end, sparse: false }));
        }
        let unread =
            self.chosen.iter().zip(&self.loaded).map(|(&chosen, rows)| chosen && rows.is_none());
        let unread =
            self.leaves.iter().zip(unread).filter_map(|(leaf, unread)| unread.then_some(leaf));
        let mut inputs = Inputs::new(self.below, &self.cutoff, unread);
        let mut blocks = self.below.blocks().writer();
        blocks.expect(self.expected_bytes());
        let Some(draft) = self.draft(how, &mut inputs, &mut blocks)? else {
            return Ok(Err(Refusal::Moved));
        };
        blocks.flush()?;
        Ok(self.adopt(draft).inspect(|_| blocks.keep()))
    }

    /// About what its new blocks will take.
    pub fn expected_bytes(&self) -> u64 {
        let guard = self.below.memory.pin();
        let bytes = |leaf: &Leaf| {
            let extent = leaf.child.address.extent();
            let added = leaf.overlay.load(&guard).map_or(0, |overlay| overlay.filled() / 2);
            extent.end - extent.start + added
        };
        self.leaves()
            .zip(&self.chosen)
            .filter(|(_, chosen)| **chosen)
            .map(|(leaf, _)| bytes(leaf))
            .sum()
    }

    /// Makes the new leaves, and hands their blocks to `blocks`. `inputs` has the rows of those
    /// that are chosen and not loaded. `None` means that some of those have moved.
    pub fn draft(
        &mut self,
        how: Method,
        inputs: &mut impl Iterator<Item = Result<Option<Rows>>>,
        blocks: &mut BlockWriter,
    ) -> Result<Option<Draft>> {
        let Self { below, cutoff, .. } = self;
        let mut draft = Draft { leaves: Vec::new(), leavings: Leavings::default(), last_size: 0 };
        draft.leavings.losses.extend(how.lost.map(|loss| (loss.clone(), false)));
        let (mut members, mut rows_read) = (self.leaves.iter().zip(&mut self.loaded), (0, 0));
        for run in self.chosen.chunk_by(|a, b| a == b) {
            let members = members.by_ref().take(run.len());
            if !run[0] {
                draft.leaves.extend(members.map(|((node, range), _)| Entry {
                    start: range.start.clone(),
                    child: node.leaf().child,
                    node: Some(node.clone()),
                }));
                continue;
            }
            let mut merger = Merger {
                below,
                cutoff,
                writer: LeafWriter::new(below, blocks, how.dense, how.cuts),
                extra: how.extra.iter().peekable(),
                evacuate: how.evacuate,
                lost: how.lost,
                leavings: &mut draft.leavings,
            };
            let mut start = None;
            for (member, loaded) in members {
                start.get_or_insert_with(|| member.1.start.clone());
                let read = || inputs.next().expect("each leaf has its input");
                let Some(rows) = loaded.take().map_or_else(read, |rows| Ok(Some(rows)))? else {
                    return Ok(None);
                };
                if let Some(base) = &rows.base {
                    rows_read = (rows_read.0 + base.page.count(), rows_read.1 + 1);
                }
                merger.add_leaf(member, &rows)?;
            }
            let (mut leaves, last_size) = merger.finish()?;
            // Even a run that is left with no rows keeps its range, for the versions that stay.
            leaves.resize_with(leaves.len().max(1), Entry::default);
            leaves[0].start = start.expect("a run is not empty");
            for void in leaves.iter_mut().filter(|leaf| !how.cuts.is_empty() && leaf.is_void()) {
                void.node = Some(Leaf::stub(below.budget(), void.child));
            }
            draft.leaves.append(&mut leaves);
            draft.last_size = last_size;
        }
        below.rows_per_leaf.note(rows_read.0, rows_read.1);
        Ok(Some(draft))
    }

    /// Puts a draft whose blocks are written in place of the leaves.
    pub fn adopt(
        &self,
        Draft { leaves, leavings, last_size }: Draft,
    ) -> Result<Reconciled, Refusal> {
        let Below { tally, cache, mvcc, page_size, .. } = self.below;
        for (loss, orphans) in leavings.losses {
            mvcc.lose(loss, orphans);
        }
        let (before, after) =
            (self.leaves.len(), leaves.iter().filter(|new| !new.is_void()).count());
        let mut unlinked = self.install(leaves)?;
        tally.splits.fetch_add(after.saturating_sub(before) as u64, Relaxed);
        tally.merges.fetch_add(before.saturating_sub(after) as u64, Relaxed);
        tally.spills_merged.fetch_add(unlinked.spills.len() as u64, Relaxed);
        unlinked.pages.extend(leavings.dropped);
        cache.storage().free(unlinked);
        Ok(Reconciled { end: self.range().end, sparse: after == 1 && last_size < page_size / 4 })
    }

    /// Hands the versions that stay to the new leaves, and links those in place of the old.
    fn install(&self, mut new: Vec<Entry>) -> Result<Unlinked, Refusal> {
        let Below { nodes, memory, .. } = self.below;
        let mut garbage = memory.garbage();
        let old: Vec<&Leaf> = self.leaves().collect();
        let replaced = old.iter().zip(&self.chosen).filter(|(_, chosen)| **chosen);
        let mut latched: Vec<_> = replaced.map(|(leaf, _)| (leaf, leaf.latch.lock())).collect();
        let mut successor = 0;
        for overlay in latched.iter().filter_map(|(leaf, _)| leaf.overlay.get(&memory.pin())) {
            for version in self.cutoff.staying(&overlay) {
                while new.get(successor + 1).is_some_and(|next| &next.start[..] <= version.key()) {
                    successor += 1;
                }
                let Entry { child, node, .. } = &mut new[successor];
                let node = node.get_or_insert_with(|| Leaf::stub(memory.budget(), *child));
                node.leaf().add(memory, version.key(), version.commit(), version.change());
            }
        }
        let unlinked = nodes.splice(&self.leaves[0].1.start, &old, new, &mut garbage)?;
        let guard = memory.pin();
        for (leaf, state) in &mut latched {
            leaf.retire(state, &guard, &mut garbage);
        }
        Ok(unlinked)
    }
}
