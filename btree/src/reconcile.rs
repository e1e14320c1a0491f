//! Claiming leaves to rewrite: one, some neighbours, or a batch that shares its reads and writes.
//!
//! The horizon is read after the leaves are claimed.

use std::ops::Range;

use tierstone_blockmgr::{Address, BlockReader, Result};

use crate::base::Base;
use crate::descend::Path;
use crate::heap::Shared;
use crate::key::{Commit, Key};
use crate::masks::Masks;
use crate::node::{Inner, Side, narrow};
use crate::rewrite::{Group, Member, Rewrite};
use crate::tree::Tree;

/// The bytes of leaves in a batch.
const BATCH: usize = 256 << 10;

/// What to do about a leaf that another thread is reconciling.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IfBusy {
    Wait,
    Skip,
}

pub(crate) fn alone(_: &Inner, i: usize) -> Range<usize> {
    i..i + 1
}

/// Whether a claimed leaf has to be read to be rewritten.
fn is_needed((node, range): &Member, masks: &Masks, horizon: Commit) -> bool {
    node.leaf().child.has_large || !masks.deletes_all(range, horizon)
}

impl Tree {
    /// Claims the leaf for `key` and the siblings that `choose` picks by their place in the
    /// parent, and runs `work` on them until it gives a result.
    /// `None` means that they were busy, and skipped.
    pub(crate) fn with_group<R>(
        &self,
        key: &[u8],
        if_busy: IfBusy,
        choose: impl Fn(&Inner, usize) -> Range<usize>,
        mut work: impl FnMut(&Group) -> Result<Option<R>>,
    ) -> Result<Option<R>> {
        let wait = if_busy == IfBusy::Wait;
        let gate = if wait { Some(self.gate.read()) } else { self.gate.try_read() };
        let Some(_gate) = gate else { return Ok(None) };
        loop {
            let _resident = self.locate(&self.anchor, key, Side::At, None)?;
            let Some(leaves) = self.siblings(key, &choose)? else { continue };
            let claims = leaves.iter().map(|(node, _)| &node.leaf().claim);
            let claims =
                claims.map(|claim| if wait { Some(claim.lock()) } else { claim.try_lock() });
            let Some(_claims) = claims.collect::<Option<Vec<_>>>() else { return Ok(None) };
            if leaves.iter().any(|(node, _)| node.leaf().latch.lock().retired) {
                continue;
            }
            let horizon = self.registry.horizon();
            let masks = self.current_masks();
            let bases = self.read_bases(&leaves, &masks, horizon).collect::<Result<_>>()?;
            if let Some(result) =
                work(&Group { tree: self, leaves: &leaves, bases, horizon, masks })?
            {
                return Ok(Some(result));
            }
        }
    }

    /// The bases of claimed leaves, or `None` where a tombstone has deleted every row.
    fn read_bases(
        &self,
        leaves: &[Member],
        masks: &Masks,
        horizon: Commit,
    ) -> impl Iterator<Item = Result<Option<Shared<Base>>>> {
        let mut reader = BlockReader::default();
        leaves.iter().enumerate().map(move |(i, member)| {
            let leaf = member.0.leaf();
            if !is_needed(member, masks, horizon) {
                return Ok(None);
            }
            if let Some(base) = leaf.base.get(&self.epochs.pin()) {
                return Ok(Some(base));
            }
            let next = || -> Vec<Address> {
                let rest = leaves[i + 1..].iter().filter(|other| is_needed(other, masks, horizon));
                let unread = rest.map(|(node, _)| node.leaf()).filter(|leaf| leaf.base.is_empty());
                unread.map(|leaf| leaf.child.address).collect()
            };
            Ok(Some(Base::new(&self.budget, self.read_page(leaf, &mut reader, next)?)))
        })
    }

    /// The chosen leaves with their exact ranges, if the parent is in memory.
    fn siblings(
        &self,
        key: &[u8],
        choose: impl Fn(&Inner, usize) -> Range<usize>,
    ) -> Result<Option<Vec<Member>>> {
        let _shape = self.shape.lock();
        let guard = self.epochs.pin();
        let path = Path::new(&self.anchor, key, &guard);
        let Some((parent, at)) = path.leaf_parent() else { return Ok(None) };
        let parent_range = path.range();
        let sibling = |i| {
            let mut range = parent_range.clone();
            narrow(&parent.keys, i, &mut range);
            Ok(self.load_child(parent, i)?.map(|node| (node, range)))
        };
        choose(parent, at).map(sibling).collect()
    }

    /// Reconciles the leaf for `key`.
    pub(crate) fn reconcile(&self, key: &[u8], if_busy: IfBusy) -> Result<()> {
        let done =
            self.with_group(key, if_busy, alone, |group| group.rewrite(Rewrite::default()))?;
        if done.is_some_and(|done| done.sparse) {
            self.merge_with_neighbour(key);
        }
        Ok(())
    }

    /// How many leaves [`Tree::reconcile_batch`] should be given.
    pub(crate) fn batch_len(&self) -> usize {
        (BATCH.min(self.budget.limit as usize / 32) / self.config.page_size).max(1)
    }

    /// Leaves none of the leaves for `keys` with a version up to `horizon`.
    pub(crate) fn reconcile_batch(&self, keys: &[Key], horizon: Commit) -> Result<()> {
        for key in self.reconcile_unclaimed(keys, horizon)? {
            self.merge_with_neighbour(&key);
        }
        for key in keys.iter().filter(|key| self.is_dirty(key, horizon)) {
            self.reconcile(key, IfBusy::Wait)?;
        }
        Ok(())
    }

    /// Reconciles those of the dirty leaves that nobody else has claimed. Returns a key of each
    /// that has become sparse.
    fn reconcile_unclaimed(&self, keys: &[Key], dirty_at: Commit) -> Result<Vec<Key>> {
        let _gate = self.gate.read();
        let mut found = Vec::new();
        for key in keys.iter().filter(|key| self.is_dirty(key, dirty_at)) {
            found.extend(self.siblings(key, alone)?.into_iter().flatten());
        }
        let (_claims, leaves): (Vec<_>, Vec<Member>) = (found.iter())
            .filter_map(|member| Some((member.0.leaf().claim.try_lock()?, member.clone())))
            .filter(|(_, (node, _))| !node.leaf().latch.lock().retired)
            .unzip();
        let (horizon, masks) = (self.registry.horizon(), self.current_masks());

        let (mut blocks, mut drafts, mut failure) = (self.blocks.writer(), Vec::new(), None);
        for (leaves, base) in leaves.chunks(1).zip(self.read_bases(&leaves, &masks, horizon)) {
            // A leaf that cannot be read must not keep the others dirty.
            let Ok(base) = base.map_err(|error| failure = Some(error)) else { continue };
            let (bases, masks) = (vec![base], masks.clone());
            let mut group = Group { tree: self, leaves, bases, horizon, masks };
            let draft = group.draft(Rewrite::default(), &mut blocks)?;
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
            let fits = group.bases.len() == 2 && size <= self.config.page_size;
            if fits { Ok(group.rewrite(Rewrite::default())?.map(drop)) } else { Ok(Some(())) }
        };
        // A merge is optional, so a damaged neighbour must not fail this leaf's checkpoint.
        if let Err(error) = self.with_group(key, IfBusy::Skip, pair, merge) {
            tracing::debug!(%error, "could not merge a sparse leaf");
        }
    }
}
