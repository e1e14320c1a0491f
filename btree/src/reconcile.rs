//! Merging overlays into new blocks.
//!
//! Only versions up to the horizon are merged, and the horizon is read after the leaves are
//! claimed. Writers go on while the blocks are written; what they add moves to the new leaves.

use std::iter::Peekable;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::{Address, Result};

use crate::descend::Path;
use crate::heap::Shared;
use crate::key::{Commit, Key, KeyRange};
use crate::leaf_writer::LeafWriter;
use crate::masks::Masks;
use crate::node::{Base, Entry, Inner, Leaf, Node, Side, narrow};
use crate::overlay::{Overlay, Version};
use crate::page::{Large, Page, Stored};
use crate::tree::Tree;

/// What to do about a leaf that another thread is reconciling.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Patience {
    Wait,
    Skip,
}

/// Claimed leaves, next to each other under one parent, and all that it takes to rewrite them.
pub(crate) struct Group<'a> {
    tree: &'a Tree,
    leaves: &'a [(Shared<Node>, KeyRange)],
    /// `None` where a tombstone has deleted every row.
    pub bases: Vec<Option<Shared<Base>>>,
    horizon: Commit,
    masks: Shared<Masks>,
}

/// How to rewrite a group.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rewrite<'a> {
    /// Fill every page.
    pub dense: bool,
    /// Rows of a bulk load to add. None of their keys is in the group.
    pub extra: &'a [(Key, Vec<u8>)],
    /// Move the large values that end past this offset.
    pub evacuate: Option<u64>,
}

/// What a rewrite did.
pub(crate) struct Rewritten {
    /// Where the group's range ended.
    pub end: Key,
    /// Whether it left one page that is worth merging with a neighbour.
    pub sparse: bool,
}

/// Feeds the writer, slipping a bulk load's rows in among the leaf's own.
struct Output<'a, 'w> {
    writer: LeafWriter<'w>,
    extra: Peekable<std::slice::Iter<'a, (Key, Vec<u8>)>>,
    evacuate: Option<u64>,
    /// Large values that the new leaves do not point to.
    dropped: Vec<Address>,
}

impl Output<'_, '_> {
    fn push_extra_while(&mut self, before: impl Fn(&[u8]) -> bool) -> Result<()> {
        while let Some((key, value)) = self.extra.next_if(|(key, _)| before(key)) {
            self.writer.push(&[], key, Stored::Inline(value))?;
        }
        Ok(())
    }

    fn push(&mut self, prefix: &[u8], suffix: &[u8], value: Stored) -> Result<()> {
        self.push_extra_while(|key| key.iter().lt(prefix.iter().chain(suffix)))?;
        self.writer.push(prefix, suffix, value)
    }

    fn drop_value(&mut self, value: Stored) {
        if let Stored::Large(large) = value {
            self.dropped.push(Large::decode(large).address);
        }
    }
}

impl Group<'_> {
    /// The keys that it covers, at least.
    pub fn range(&self) -> KeyRange {
        KeyRange::new(&self.leaves[0].1.start, &self.leaves[self.leaves.len() - 1].1.end)
    }

    /// The bases that still have rows.
    pub fn pages(&self) -> impl Iterator<Item = &Page> {
        self.bases.iter().flatten().map(|base| &base.page)
    }

    /// The leaves' blocks.
    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        self.leaves.iter().map(|(node, _)| node.leaf().child.address)
    }

    /// Whether a version must stay in an overlay: it is too new, or lies over a tombstone that
    /// would hide it in a base.
    fn stays(&self, version: Version) -> bool {
        version.commit() > self.horizon
            || self
                .masks
                .deleted(version.key(), self.horizon)
                .is_some_and(|at| at <= version.commit())
    }

    fn copy_rows(&self, page: &Page, rows: Range<usize>, out: &mut Output) -> Result<()> {
        let masked = !self.masks.tombstones.is_empty();
        for i in rows {
            let (suffix, value) = page.row(i);
            if masked && self.masks.deleted(&page.key(i), self.horizon).is_some() {
                out.drop_value(value);
            } else if let Stored::Large(large) = value
                && let large = Large::decode(large)
                && out.evacuate.is_some_and(|boundary| large.address.extent().end > boundary)
            {
                out.push(page.prefix(), suffix, Stored::Inline(&self.tree.read_large(large)?))?;
                out.drop_value(value);
            } else {
                out.push(page.prefix(), suffix, value)?;
            }
        }
        Ok(())
    }

    fn merge(&self, page: &Page, overlay: Option<&Overlay>, out: &mut Output) -> Result<()> {
        let (mut next_row, mut last_key) = (0, None);
        for version in overlay.into_iter().flat_map(Overlay::versions) {
            let key = version.key();
            if version.commit() > self.horizon
                || last_key.replace(key) == Some(key)
                || self.masks.deleted(key, self.horizon).is_some()
            {
                continue;
            }
            let found = page.search(key);
            let row = found.unwrap_or_else(|row| row).max(next_row);
            self.copy_rows(page, next_row..row, out)?;
            next_row = row;
            if found == Ok(row) {
                out.drop_value(page.row(row).1);
                next_row += 1;
            }
            if let Some(value) = version.value() {
                out.push(&[], key, Stored::Inline(value))?;
            }
        }
        self.copy_rows(page, next_row..page.count(), out)
    }

    /// Replaces the leaves by new ones. `None` means that their parent was split between them
    /// meanwhile, and nothing has changed.
    pub fn rewrite(&self, how: Rewrite) -> Result<Option<Rewritten>> {
        let tree = self.tree;
        let is_hot = |leaf: &Leaf| leaf.heat.is_warm() && !leaf.base.is_empty();
        let hot_leaves = self.leaves.iter().filter(|(node, _)| is_hot(node.leaf())).count();
        let mut out = Output {
            writer: LeafWriter::new(tree, how.dense, 4 * hot_leaves),
            extra: how.extra.iter().peekable(),
            evacuate: how.evacuate,
            dropped: self.addresses().collect(),
        };
        let empty = Page::build([].into_iter());
        for ((node, _), base) in self.leaves.iter().zip(&self.bases) {
            let overlay = node.leaf().overlay.get(&tree.epochs.pin());
            out.writer.replaces = node.leaf().child.address;
            self.merge(
                base.as_ref().map_or(&empty, |base| &base.page),
                overlay.as_deref(),
                &mut out,
            )?;
        }
        out.push_extra_while(|_| true)?;
        out.writer.finish()?;

        let (before, after) = (self.leaves.len(), out.writer.leaves.len());
        if !self.install(std::mem::take(&mut out.writer.leaves), &mut out.dropped) {
            return Ok(None);
        }
        out.writer.keep();
        for address in out.dropped {
            tree.blocks.free(address);
        }
        tree.counters.splits.fetch_add(after.saturating_sub(before) as u64, Relaxed);
        tree.counters.merges.fetch_add(before.saturating_sub(after) as u64, Relaxed);
        let sparse = after == 1 && out.writer.last_size < tree.config.page_size / 4;
        Ok(Some(Rewritten { end: self.range().end, sparse }))
    }

    /// Hands the versions that stay to the new leaves, and links those in place of the old.
    fn install(&self, mut new: Vec<Entry>, freed: &mut Vec<Address>) -> bool {
        let tree = self.tree;
        let mut garbage = tree.epochs.garbage();
        let old: Vec<&Leaf> = self.leaves.iter().map(|(node, _)| node.leaf()).collect();
        let mut latches: Vec<_> = old.iter().map(|leaf| leaf.latch.lock()).collect();
        let mut heir = 0;
        for overlay in old.iter().filter_map(|leaf| leaf.overlay.get(&tree.epochs.pin())) {
            for version in overlay.versions().filter(|&version| self.stays(version)) {
                if new.is_empty() {
                    new.push(Entry::default());
                }
                while new.get(heir + 1).is_some_and(|next| &next.start[..] <= version.key()) {
                    heir += 1;
                }
                let Entry { child, node, .. } = &mut new[heir];
                let node = node.get_or_insert_with(|| Leaf::stub(&tree.budget, *child));
                tree.insert(node.leaf(), version.key(), version.value(), version.commit());
            }
        }
        if !tree.splice(&self.leaves[0].1.start, &old, new, freed, &mut garbage) {
            return false;
        }
        let guard = tree.epochs.pin();
        for (leaf, state) in old.iter().zip(&mut latches) {
            leaf.retire(state, &guard, &mut garbage);
        }
        true
    }
}

impl Tree {
    /// Claims the leaf for `key` and the siblings that `choose` picks by their place in the
    /// parent, and runs `work` on them until it gives a result.
    /// `None` means that they were busy, and skipped.
    pub(crate) fn with_group<R>(
        &self,
        key: &[u8],
        patience: Patience,
        choose: impl Fn(&Inner, usize) -> Range<usize>,
        mut work: impl FnMut(&Group) -> Result<Option<R>>,
    ) -> Result<Option<R>> {
        let wait = patience == Patience::Wait;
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
            let bases = leaves.iter().map(|(node, range)| {
                let unread = !node.leaf().child.has_large && masks.deletes_all(range, horizon);
                (!unread).then(|| self.read_base(node.leaf())).transpose()
            });
            let bases = bases.collect::<Result<_>>()?;
            if let Some(result) =
                work(&Group { tree: self, leaves: &leaves, bases, horizon, masks })?
            {
                return Ok(Some(result));
            }
        }
    }

    /// The chosen leaves with their exact ranges, if the parent is in memory.
    #[allow(clippy::type_complexity)]
    fn siblings(
        &self,
        key: &[u8],
        choose: impl Fn(&Inner, usize) -> Range<usize>,
    ) -> Result<Option<Vec<(Shared<Node>, KeyRange)>>> {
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

    /// Reconciles the leaf for `key`, and merges it with a neighbour if little is left of it.
    pub(crate) fn reconcile(&self, key: &[u8], patience: Patience) -> Result<()> {
        let rewrite = |group: &Group| group.rewrite(Rewrite::default());
        let done = self.with_group(key, patience, |_, i| i..i + 1, rewrite)?;
        if done.is_some_and(|done| done.sparse) {
            let pair = |parent: &Inner, i: usize| {
                let first = i.saturating_sub(1);
                first..parent.slots.len().min(first + 2)
            };
            let merge = |group: &Group| {
                let size: usize = group.pages().map(|page| page.bytes().len()).sum();
                let fits = group.bases.len() == 2 && size <= self.config.page_size;
                if fits { Ok(rewrite(group)?.map(drop)) } else { Ok(Some(())) }
            };
            // A merge is optional, so a damaged neighbour must not fail this leaf's checkpoint.
            if let Err(error) = self.with_group(key, Patience::Skip, pair, merge) {
                tracing::debug!(%error, "could not merge a sparse leaf");
            }
        }
        Ok(())
    }
}
