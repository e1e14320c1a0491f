//! Claiming leaves to reconcile: one, some neighbours, or a batch that shares its reads and writes.
//!
//! The horizon is read after the leaves are claimed.

use std::ops::Range;
use std::sync::Arc;

use tierstone_blockmgr::sync::MutexGuard;
use tierstone_blockmgr::{Error, Result};

use super::cutoff::Cutoff;
use super::group::{Attempt, Group, Method};
use super::inputs::Inputs;
use super::reserve::{merge_cost, needs_one_piece, room_for, space_needed, sweep_cost};
use super::{Below, Tally};
use crate::cache::{Cache, Parts};
use crate::config::Config;
use crate::node::{Inner, Leaf, Member, Refusal, Side};
use crate::page::{Commit, END_OF_VITAL, Key, KeyRange, Loss};

/// The bytes of leaves in a batch.
const BATCH: usize = 256 << 10;

/// What to do about a leaf that another thread is reconciling.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfBusy {
    Wait,
    Skip,
}

pub(super) fn alone(_: &Inner, i: usize) -> Range<usize> {
    i..i + 1
}

/// Takes the claims on `leaves`, in key order. `None` means that one was busy, and skipped.
pub(super) fn claim<'a>(
    leaves: impl Iterator<Item = &'a Leaf>,
    if_busy: IfBusy,
) -> Option<Vec<MutexGuard<'a, ()>>> {
    let claim = |leaf: &'a Leaf| match if_busy {
        IfBusy::Wait => Some(leaf.claim.lock()),
        IfBusy::Skip => leaf.claim.try_lock(),
    };
    leaves.map(claim).collect()
}

/// Reconciles the leaves that it is told to.
pub(crate) struct Reconciler {
    pub(super) below: Below,
}

impl Reconciler {
    pub(crate) fn new(parts: &Parts, cache: Arc<Cache>, config: Config) -> Self {
        let Config { page_size, usual_spills, .. } = config;
        let Parts { mvcc, nodes, memory, .. } = parts.clone();
        let (tally, rows_per_leaf, among_few) = Default::default();
        Self {
            below: Below {
                page_size,
                usual_spills,
                tally,
                rows_per_leaf,
                among_few,
                cache,
                mvcc,
                nodes,
                memory,
            },
        }
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.below.tally
    }

    /// The free space that the data file needs for the next checkpoint to be sure of success, and
    /// for rows to be deleted on a full disk.
    #[inline]
    pub(crate) fn space_needed(&self) -> u64 {
        space_needed(&self.below)
    }

    /// Whether that space has to be in one piece.
    pub(crate) fn needs_one_piece(&self) -> bool {
        needs_one_piece(&self.below)
    }

    /// The disk space that sweeping so many ranges may take.
    #[inline]
    pub(crate) fn sweep_cost(&self, ranges: usize) -> u64 {
        sweep_cost(&self.below, ranges)
    }

    /// Claims the leaf for `key` and the siblings that `choose` picks by their place in the
    /// parent, and runs `work` on them until it gives a result.
    /// `None` means that they were busy, and skipped.
    pub(super) fn with_group<R>(
        &self,
        key: &[u8],
        if_busy: IfBusy,
        choose: &dyn Fn(&Inner, usize) -> Range<usize>,
        work: &mut dyn FnMut(&mut Group) -> Attempt<R>,
    ) -> Result<Option<R>> {
        loop {
            match self.try_group(key, if_busy, choose, work)? {
                None => return Ok(None),
                Some(Ok(result)) => return Ok(Some(result)),
                Some(Err(Refusal::Moved)) => {}
                Some(Err(Refusal::ParentFull)) => {
                    if self.merge_spills(key, if_busy)?.is_none() {
                        return Ok(None);
                    }
                }
            }
        }
    }

    fn try_group<R>(
        &self,
        key: &[u8],
        if_busy: IfBusy,
        choose: &dyn Fn(&Inner, usize) -> Range<usize>,
        work: &mut dyn FnMut(&mut Group) -> Attempt<R>,
    ) -> Result<Option<Result<R, Refusal>>> {
        let Below { cache, mvcc, nodes, .. } = &self.below;
        let gate = cache.storage().gate();
        let gate = if if_busy == IfBusy::Wait { Some(gate.read()) } else { gate.try_read() };
        let Some(_gate) = gate else { return Ok(None) };
        let _resident = cache.locate(nodes.top(), key, Side::At, None)?;
        let Some(leaves) = nodes.siblings(key, choose) else {
            return Ok(Some(Err(Refusal::Moved)));
        };
        let Some(_claims) = claim(leaves.iter().map(|(node, _)| node.leaf()), if_busy) else {
            return Ok(None);
        };
        if leaves.iter().any(|(node, _)| node.leaf().latch.lock().retired) {
            return Ok(Some(Err(Refusal::Moved)));
        }
        work(&mut Group::new(&self.below, &leaves, Cutoff::now(mvcc))).map(Some)
    }

    /// Merges all spills of the parent of the leaf for `key` into its leaves, and their overlays
    /// too. Returns where the parent's range ended, unless it was busy.
    pub(super) fn merge_spills(&self, key: &[u8], if_busy: IfBusy) -> Result<Option<Key>> {
        self.merge_spills_of(key, if_busy, &|parent, _| 0..parent.slots.len())
    }

    /// The same for those of its leaves that `choose` picks.
    pub(super) fn merge_spills_of(
        &self,
        key: &[u8],
        if_busy: IfBusy,
        choose: &dyn Fn(&Inner, usize) -> Range<usize>,
    ) -> Result<Option<Key>> {
        self.with_group(key, if_busy, choose, &mut |group| {
            group.choose_changed();
            Ok(group.reconcile(Method::default())?.map(|done| done.end))
        })
    }

    /// Merges the spills of the parent of the leaf for `key` if it still has any, and the disk
    /// has room.
    pub(super) fn merge_for_readers(&self, key: &[u8]) -> Result<()> {
        let cost = self.below.nodes.with_path(key, |path, _| {
            let state = path.leaf_parent()?.0.latch.lock();
            state.has_spills().then(|| merge_cost(&state))
        });
        let Some(cost) = cost else { return Ok(()) };
        if let Some(_room) = room_for(&self.below, cost)? {
            self.merge_spills(key, IfBusy::Wait)?;
        }
        Ok(())
    }

    /// Reconciles the leaf for `key`, unless it is busy or the disk has no room to spare.
    pub(super) fn reconcile_if_cheap(&self, key: &[u8]) -> Result<()> {
        match room_for(&self.below, 2 * self.below.page_size as u64)? {
            Some(_room) => self.reconcile(key, IfBusy::Skip),
            None => Ok(()),
        }
    }

    /// Has a leaf start at each of the ascending `cuts`, as far as the disk has room to spare and no
    /// other thread is in the way. No version leaves memory.
    pub(crate) fn split(&self, mut cuts: &[Key]) -> Result<()> {
        while let Some(first) = cuts.first()
            && let Some(_room) = room_for(&self.below, 4 * self.below.page_size as u64)?
        {
            let done = self.with_group(first, IfBusy::Skip, &alone, &mut |group| {
                let range = group.range();
                let within = cuts.partition_point(|cut| cut[..] < range.end[..]);
                let cuts = &cuts[usize::from(*first == range.start)..within];
                if cuts.is_empty() {
                    return Ok(Ok(within));
                }
                group.merge_nothing();
                Ok(group.reconcile(Method { cuts, ..Method::default() })?.map(|_| within))
            })?;
            cuts = &cuts[done.unwrap_or(cuts.len())..];
        }
        Ok(())
    }

    /// Takes the row of `key`, which damage at `offset` has made unreadable, out of the tree.
    pub(crate) fn lose_row(&self, key: &[u8], offset: u64) -> Result<()> {
        let loss = Loss { range: KeyRange::only(key), offset };
        let how = Method { lost: Some(&loss), ..Method::default() };
        self.with_group(key, IfBusy::Wait, &alone, &mut |group| group.reconcile(how)).map(drop)
    }

    fn reconcile_now(&self, key: &[u8]) -> Result<()> {
        self.reconcile(key, IfBusy::Wait)
    }

    fn reconcile(&self, key: &[u8], if_busy: IfBusy) -> Result<()> {
        let done =
            self.with_group(key, if_busy, &alone, &mut |g| g.reconcile(Method::default()))?;
        if done.is_some_and(|done| done.sparse) {
            self.merge_with_neighbour(key);
        }
        Ok(())
    }

    /// How many leaves share their reads and writes.
    pub(super) fn batch_len(&self) -> usize {
        (BATCH.min(self.below.budget().limit as usize / 32) / self.below.page_size).max(1)
    }

    /// Leaves none of the leaves for `keys` with a version up to `horizon`.
    pub(super) fn reconcile_batch(&self, keys: &[Key], horizon: Commit) -> Result<()> {
        for key in self.reconcile_unclaimed(keys, horizon)? {
            self.merge_with_neighbour(&key);
        }
        for key in keys.iter().filter(|key| self.below.nodes.is_dirty(key, horizon)) {
            self.reconcile_now(key)?;
        }
        Ok(())
    }

    /// Reconciles those of the dirty leaves that nobody else has claimed. Returns a key of each
    /// that has become sparse.
    fn reconcile_unclaimed(&self, keys: &[Key], dirty_at: Commit) -> Result<Vec<Key>> {
        let below @ Below { cache, mvcc, nodes, .. } = &self.below;
        let _gate = cache.storage().gate().read();
        let dirty = keys.iter().filter(|key| nodes.is_dirty(key, dirty_at));
        let found: Vec<_> = dirty.filter_map(|key| nodes.siblings(key, alone)).flatten().collect();
        let (_claims, leaves): (Vec<_>, Vec<Member>) = (found.iter())
            .filter_map(|member| Some((member.0.leaf().claim.try_lock()?, member.clone())))
            .filter(|(_, (node, _))| !node.leaf().latch.lock().retired)
            .unzip();
        let cutoff = Cutoff::now(mvcc);
        let groups: Vec<_> =
            leaves.chunks(1).map(|one| Group::new(below, one, cutoff.clone())).collect();

        let (mut blocks, mut drafts, mut failure) = (below.blocks().writer(), Vec::new(), None);
        blocks.expect(groups.iter().map(Group::expected_bytes).sum());
        for (mut group, rows) in groups.into_iter().zip(Inputs::new(below, &cutoff, leaves.iter()))
        {
            // A leaf that cannot be read must not keep the others dirty.
            let Ok(rows) = rows.map_err(|error| failure = Some(error)) else { continue };
            let first = blocks.written().len();
            if let Some(draft) =
                group.draft(Method::default(), &mut [Ok(rows)].into_iter(), &mut blocks)?
            {
                drafts.push((group, draft, blocks.written()[first..].to_vec()));
            }
        }
        blocks.flush()?;
        blocks.keep();
        let mut sparse = Vec::new();
        for (group, draft, written) in drafts {
            match group.adopt(draft) {
                Ok(done) => sparse.extend(done.sparse.then(|| group.range().start)),
                Err(_) => written.into_iter().for_each(|address| below.blocks().free(address)),
            }
        }
        failure.map_or(Ok(sparse), Err)
    }

    /// Merges the leaf for `key` with a neighbour, if both fit in a page.
    fn merge_with_neighbour(&self, key: &[u8]) {
        let pair = |parent: &Inner, i: usize| {
            let first = i.saturating_sub(1);
            first..parent.slots.len().min(first + 2)
        };
        let mut merge = |group: &mut Group| {
            let would_part_again =
                group.range().start[..] < *END_OF_VITAL && group.range().end[..] > *END_OF_VITAL;
            if group.leaves().len() < 2 || would_part_again || group.leaves().any(Leaf::is_spilled)
            {
                return Ok(Ok(()));
            }
            if let Err(refusal) = group.load(|_| true)? {
                return Ok(Err(refusal));
            }
            if group.pages().map(|page| page.bytes().len()).sum::<usize>() > self.below.page_size {
                return Ok(Ok(()));
            }
            Ok(group.reconcile(Method::default())?.map(drop))
        };
        // A merge is optional, so a damaged neighbour must not fail this leaf's checkpoint.
        if let Err(error) = self.with_group(key, IfBusy::Skip, &pair, &mut merge) {
            tracing::debug!(%error, "could not merge a sparse leaf");
        }
    }

    /// If the way to `key` leads through a damaged inner page, gives up all under that page for
    /// lost, so that its keys can be written again. Returns whether it did.
    pub(crate) fn abandon_damaged_page(&self, key: &[u8]) -> Result<bool> {
        let Below { cache, mvcc, nodes, .. } = &self.below;
        let _gate = cache.storage().gate().read();
        match cache.locate(nodes.top(), key, Side::At, None) {
            Err(Error::Corrupt { offset, .. }) => {
                nodes.abandon(key, offset, |range| mvcc.lose(Loss { range, offset }, true));
                Ok(true)
            }
            other => other.map(|_| false),
        }
    }
}
