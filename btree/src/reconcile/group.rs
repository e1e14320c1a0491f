//! Merging the overlays of claimed leaves into new blocks, and putting those in the tree.
//!
//! Only versions up to the horizon are merged. Writers go on while the blocks are written; what
//! they add moves to the new leaves.

use std::iter::Peekable;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::{Address, BlockWriter, Result};

use super::Below;
use super::leaf_writer::{LeafWriter, SUCCESSORS, Warmth};
use crate::memory::Shared;
use crate::mvcc::Ranges;
use crate::node::{Base, Entry, Leaf, Member, Overlay, Version, is_most_of, oldest_first};
use crate::page::{Commit, Key, KeyRange, Large, Page, Stored};

/// Of an overlay that has been read, up to this many keys count as hot rows.
const WARM_VERSIONS: usize = 16;

/// Claimed leaves, next to each other under one parent, and all that it takes to reconcile them.
pub(super) struct Group<'a> {
    pub below: &'a Below,
    pub leaves: &'a [Member],
    /// `None` where a tombstone has deleted every row.
    pub bases: Vec<Option<Shared<Base>>>,
    pub horizon: Commit,
    pub ranges: Shared<Ranges>,
}

/// How to reconcile a group.
#[derive(Clone, Copy, Default)]
pub(super) struct Method<'a> {
    /// Fill every page.
    pub dense: bool,
    /// Rows of a bulk load to add. None of their keys is in the group.
    pub extra: &'a [(Key, Vec<u8>)],
    /// Move the large values that end past this offset.
    pub evacuate: Option<u64>,
}

/// New leaves that are not in the tree yet.
pub(super) struct Draft {
    leaves: Vec<Entry>,
    /// The blocks that they make needless.
    dropped: Vec<Address>,
    last_size: usize,
}

/// What reconciling a group did.
pub(super) struct Reconciled {
    /// Where the group's range ended.
    pub end: Key,
    /// Whether it left one page that is worth merging with a neighbour.
    pub sparse: bool,
}

/// Feeds the writer, slipping a bulk load's rows in among the leaf's own.
struct Output<'a, 'b> {
    writer: LeafWriter<'a, 'b>,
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
                .ranges
                .deleted(version.key(), self.horizon)
                .is_some_and(|at| at <= version.commit())
    }

    fn copy_rows(&self, page: &Page, rows: Range<usize>, out: &mut Output) -> Result<()> {
        let masked = !self.ranges.tombstones.is_empty();
        for i in rows {
            let (suffix, value) = page.row(i);
            if masked && self.ranges.deleted(&page.key(i), self.horizon).is_some() {
                out.drop_value(value);
            } else if let Stored::Large(large) = value
                && let large = Large::decode(large)
                && out.evacuate.is_some_and(|boundary| large.address.extent().end > boundary)
            {
                out.push(
                    page.prefix(),
                    suffix,
                    Stored::Inline(&self.below.cache.read_large(large)?),
                )?;
                out.drop_value(value);
            } else {
                out.push(page.prefix(), suffix, value)?;
            }
        }
        Ok(())
    }

    fn merge(&self, page: &Page, overlay: Option<&Overlay>, out: &mut Output) -> Result<()> {
        let mut next_row = 0;
        let newest = overlay.into_iter().flat_map(Overlay::newest);
        for version in newest.filter_map(|newest| newest.as_of(self.horizon)) {
            let key = version.key();
            if self.ranges.deleted(key, self.horizon).is_some() {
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

    /// What of the leaves is worth having in memory afterwards.
    fn warmth(&self) -> Warmth {
        let (mut warmth, guard) = (Warmth::default(), self.below.memory.pin());
        let is_full = !self.below.cache.room().has_free_space();
        for leaf in self.leaves.iter().map(|(node, _)| node.leaf()) {
            let base = leaf.base.load(&guard);
            let rows = base.or(leaf.excerpt.load(&guard)).map(|rows| rows.get());
            let warm = || rows.into_iter().flat_map(Base::rows).filter(|&(_, heat)| heat > 0);
            if base
                .is_some_and(|base| leaf.heat.get() > 0 || is_most_of(&base.page, warm().count()))
            {
                warmth.pages += SUCCESSORS;
            } else if is_full {
                warmth
                    .rows
                    .extend(warm().filter_map(|(row, heat)| Some((rows?.page.key(row), heat))));
                let read = leaf.overlay.load(&guard).filter(|overlay| overlay.was_read());
                let keys = read.into_iter().flat_map(|overlay| overlay.get().newest());
                warmth.rows.extend(keys.take(WARM_VERSIONS).map(|v| (Key::from_slice(v.key()), 1)));
            }
        }
        warmth.rows.sort_by(|a, b| b.cmp(a));
        warmth.rows.dedup_by(|a, b| a.0 == b.0);
        warmth
    }

    /// Replaces the leaves by new ones. `None` means that their parent was split between them
    /// meanwhile, and nothing has changed.
    pub fn reconcile(&self, how: Method) -> Result<Option<Reconciled>> {
        let mut blocks = self.below.blocks().writer();
        let draft = self.draft(how, &mut blocks)?;
        blocks.flush()?;
        Ok(self.adopt(draft).inspect(|_| blocks.keep()))
    }

    /// Makes the new leaves, and hands their blocks to `blocks`.
    pub fn draft(&self, how: Method, blocks: &mut BlockWriter) -> Result<Draft> {
        let below = self.below;
        let mut out = Output {
            writer: LeafWriter::new(below, blocks, how.dense, self.warmth()),
            extra: how.extra.iter().peekable(),
            evacuate: how.evacuate,
            dropped: self.addresses().collect(),
        };
        let empty = Page::build([].into_iter());
        for ((node, _), base) in self.leaves.iter().zip(&self.bases) {
            let overlay = node.leaf().overlay.get(&below.memory.pin());
            out.writer.replace(node.leaf().child.address);
            self.merge(
                base.as_ref().map_or(&empty, |base| &base.page),
                overlay.as_deref(),
                &mut out,
            )?;
        }
        out.push_extra_while(|_| true)?;
        out.writer.finish()?;
        let LeafWriter { leaves, last_size, .. } = out.writer;
        Ok(Draft { leaves, dropped: out.dropped, last_size })
    }

    /// Puts a draft whose blocks are written in place of the leaves, as [`Group::reconcile`] does.
    pub fn adopt(&self, Draft { leaves, mut dropped, last_size }: Draft) -> Option<Reconciled> {
        let below = self.below;
        let (before, after) = (self.leaves.len(), leaves.len());
        if !self.install(leaves, &mut dropped) {
            return None;
        }
        for address in dropped {
            below.blocks().free(address);
        }
        below.tally.splits.fetch_add(after.saturating_sub(before) as u64, Relaxed);
        below.tally.merges.fetch_add(before.saturating_sub(after) as u64, Relaxed);
        let sparse = after == 1 && last_size < below.page_size / 4;
        Some(Reconciled { end: self.range().end, sparse })
    }

    /// Hands the versions that stay to the new leaves, and links those in place of the old.
    fn install(&self, mut new: Vec<Entry>, freed: &mut Vec<Address>) -> bool {
        let below = self.below;
        let mut garbage = below.memory.garbage();
        let old: Vec<&Leaf> = self.leaves.iter().map(|(node, _)| node.leaf()).collect();
        let mut latches: Vec<_> = old.iter().map(|leaf| leaf.latch.lock()).collect();
        let mut successor = 0;
        for overlay in old.iter().filter_map(|leaf| leaf.overlay.get(&below.memory.pin())) {
            for version in oldest_first(overlay.versions().filter(|&version| self.stays(version))) {
                if new.is_empty() {
                    new.push(Entry::default());
                }
                while new.get(successor + 1).is_some_and(|next| &next.start[..] <= version.key()) {
                    successor += 1;
                }
                let Entry { child, node, .. } = &mut new[successor];
                let node = node.get_or_insert_with(|| Leaf::stub(below.budget(), *child));
                node.leaf().add(&below.memory, version.key(), version.commit(), version.value());
            }
        }
        if !below.nodes.splice(&self.leaves[0].1.start, &old, new, freed, &mut garbage) {
            return false;
        }
        let guard = below.memory.pin();
        for (leaf, state) in old.iter().zip(&mut latches) {
            leaf.retire(state, &guard, &mut garbage);
        }
        true
    }
}
