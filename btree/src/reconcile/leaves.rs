//! Claiming leaves to reconcile: one, some neighbours, or a batch that shares its reads and writes.
//!
//! The horizon is read after the leaves are claimed.

use std::ops::Range;
use std::sync::Arc;

use tierstone_blockmgr::{Address, BlockReader, Result};

use super::group::{Group, Method};
use super::{Below, Tally};
use crate::cache::{Cache, Parts};
use crate::memory::Shared;
use crate::mvcc::Ranges;
use crate::node::{Base, Inner, Member, Side};
use crate::page::{Commit, Key};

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

/// Whether a claimed leaf has to be read to be reconciled.
fn is_needed((node, range): &Member, ranges: &Ranges, horizon: Commit) -> bool {
    node.leaf().child.has_large || !ranges.deletes_all(range, horizon)
}

/// Reconciles the leaves that it is told to.
pub(crate) struct Reconciler {
    pub(super) below: Below,
}

impl Reconciler {
    pub(crate) fn new(parts: &Parts, cache: Arc<Cache>, page_size: usize) -> Self {
        let Parts { mvcc, nodes, memory, .. } = parts.clone();
        Self { below: Below { page_size, tally: Tally::default(), cache, mvcc, nodes, memory } }
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.below.tally
    }

    /// Claims the leaf for `key` and the siblings that `choose` picks by their place in the
    /// parent, and runs `work` on them until it gives a result.
    /// `None` means that they were busy, and skipped.
    pub(super) fn with_group<R>(
        &self,
        key: &[u8],
        if_busy: IfBusy,
        choose: impl Fn(&Inner, usize) -> Range<usize>,
        mut work: impl FnMut(&Group) -> Result<Option<R>>,
    ) -> Result<Option<R>> {
        let wait = if_busy == IfBusy::Wait;
        let gate = if wait {
            Some(self.below.cache.storage().gate().read())
        } else {
            self.below.cache.storage().gate().try_read()
        };
        let Some(_gate) = gate else { return Ok(None) };
        loop {
            let _resident = self.below.cache.locate(self.below.nodes.top(), key, Side::At, None)?;
            let Some(leaves) = self.below.nodes.siblings(key, &choose) else { continue };
            let claims = leaves.iter().map(|(node, _)| &node.leaf().claim);
            let claims =
                claims.map(|claim| if wait { Some(claim.lock()) } else { claim.try_lock() });
            let Some(_claims) = claims.collect::<Option<Vec<_>>>() else { return Ok(None) };
            if leaves.iter().any(|(node, _)| node.leaf().latch.lock().retired) {
                continue;
            }
            let horizon = self.below.mvcc.horizon();
            let ranges = self.below.mvcc.current_ranges();
            let bases = self.read_bases(&leaves, &ranges, horizon).collect::<Result<_>>()?;
            if let Some(result) =
                work(&Group { below: &self.below, leaves: &leaves, bases, horizon, ranges })?
            {
                return Ok(Some(result));
            }
        }
    }

    /// The bases of claimed leaves, or `None` where a tombstone has deleted every row.
    fn read_bases(
        &self,
        leaves: &[Member],
        ranges: &Ranges,
        horizon: Commit,
    ) -> impl Iterator<Item = Result<Option<Shared<Base>>>> {
        let mut reader = BlockReader::default();
        leaves.iter().enumerate().map(move |(i, member)| {
            let leaf = member.0.leaf();
            if !is_needed(member, ranges, horizon) {
                return Ok(None);
            }
            if let Some(base) = leaf.base.get(&self.below.memory.pin()) {
                return Ok(Some(base));
            }
            let next = || -> Vec<Address> {
                let rest = leaves[i + 1..].iter().filter(|other| is_needed(other, ranges, horizon));
                let unread = rest.map(|(node, _)| node.leaf()).filter(|leaf| leaf.base.is_empty());
                unread.map(|leaf| leaf.child.address).collect()
            };
            Ok(Some(Base::new(
                self.below.budget(),
                self.below.cache.storage().read_page(leaf.child.address, &mut reader, next)?,
            )))
        })
    }

    /// Reconciles the leaf for `key`.
    pub(super) fn reconcile(&self, key: &[u8], if_busy: IfBusy) -> Result<()> {
        let done =
            self.with_group(key, if_busy, alone, |group| group.reconcile(Method::default()))?;
        if done.is_some_and(|done| done.sparse) {
            self.merge_with_neighbour(key);
        }
        Ok(())
    }

    /// How many leaves [`Reconciler::reconcile_batch`] should be given.
    pub(super) fn batch_len(&self) -> usize {
        (BATCH.min(self.below.budget().limit as usize / 32) / self.below.page_size).max(1)
    }

    /// Leaves none of the leaves for `keys` with a version up to `horizon`.
    pub(super) fn reconcile_batch(&self, keys: &[Key], horizon: Commit) -> Result<()> {
        for key in self.reconcile_unclaimed(keys, horizon)? {
            self.merge_with_neighbour(&key);
        }
        for key in keys.iter().filter(|key| self.below.nodes.is_dirty(key, horizon)) {
            self.reconcile(key, IfBusy::Wait)?;
        }
        Ok(())
    }

    /// Reconciles those of the dirty leaves that nobody else has claimed. Returns a key of each
    /// that has become sparse.
    fn reconcile_unclaimed(&self, keys: &[Key], dirty_at: Commit) -> Result<Vec<Key>> {
        let _gate = self.below.cache.storage().gate().read();
        let mut found = Vec::new();
        for key in keys.iter().filter(|key| self.below.nodes.is_dirty(key, dirty_at)) {
            found.extend(self.below.nodes.siblings(key, alone).into_iter().flatten());
        }
        let (_claims, leaves): (Vec<_>, Vec<Member>) = (found.iter())
            .filter_map(|member| Some((member.0.leaf().claim.try_lock()?, member.clone())))
            .filter(|(_, (node, _))| !node.leaf().latch.lock().retired)
            .unzip();
        let (horizon, ranges) = (self.below.mvcc.horizon(), self.below.mvcc.current_ranges());

        let (mut blocks, mut drafts, mut failure) =
            (self.below.blocks().writer(), Vec::new(), None);
        for (leaves, base) in leaves.chunks(1).zip(self.read_bases(&leaves, &ranges, horizon)) {
            // A leaf that cannot be read must not keep the others dirty.
            let Ok(base) = base.map_err(|error| failure = Some(error)) else { continue };
            let (bases, ranges) = (vec![base], ranges.clone());
            let mut group = Group { below: &self.below, leaves, bases, horizon, ranges };
            let draft = group.draft(Method::default(), &mut blocks)?;
            group.bases.clear();
            drafts.push((group, draft));
        }
        blocks.flush()?;
        blocks.keep();
        let mut sparse = Vec::new();
        for (group, draft) in drafts {
            if group.adopt(draft).expect("a leaf alone has no sibling to be parted from").sparse {
                sparse.push(group.range().start);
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
        let merge = |group: &Group| {
            let size: usize = group.pages().map(|page| page.bytes().len()).sum();
            let fits = group.bases.len() == 2 && size <= self.below.page_size;
            if fits { Ok(group.reconcile(Method::default())?.map(drop)) } else { Ok(Some(())) }
        };
        // A merge is optional, so a damaged neighbour must not fail this leaf's checkpoint.
        if let Err(error) = self.with_group(key, IfBusy::Skip, pair, merge) {
            tracing::debug!(%error, "could not merge a sparse leaf");
        }
    }
}
