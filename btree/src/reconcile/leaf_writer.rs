//! Cuts a stream of sorted rows into leaf pages, and writes them.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::{Address, BlockWriter, Result};

use super::Below;
use super::warmth::Warmth;
use crate::memory::Shared;
use crate::node::{Base, Entry, Leaf, Member, Node, Selection, is_most_of};
use crate::page::{
    Child, Cut, Cutter, END_OF_VITAL, Key, KeyRange, LARGEST_INLINE, Large, Page, RowCount, Stored,
};

/// How many pages take an old one's place in the caches. The rest of a load is just new.
const SUCCESSORS: usize = 4;

/// An old leaf whose rows are being written.
struct Predecessor {
    range: KeyRange,
    address: Address,
    is_hot: bool,
    /// How many more pages count as its successors.
    successors: usize,
}

pub(super) struct LeafWriter<'a, 'b> {
    below: &'a Below,
    blocks: &'a mut BlockWriter<'b>,
    /// Whether to fill the last pages too, rather than even them out.
    dense: bool,
    /// Whether its range starts among the vital keys, and no other has come yet.
    is_vital: bool,
    cutter: Cutter,
    /// The keys still to come at which a leaf must start.
    cuts: &'a [Key],
    predecessors: VecDeque<Predecessor>,
    /// The keys whose rows should stay in memory, ascending, each with its heat.
    warm: VecDeque<(Key, u8)>,
    leaves: Vec<Entry>,
    last_size: usize,
}

impl<'a, 'b> LeafWriter<'a, 'b> {
    pub fn new(
        below: &'a Below,
        blocks: &'a mut BlockWriter<'b>,
        dense: bool,
        cuts: &'a [Key],
    ) -> Self {
        let (predecessors, warm, leaves) = Default::default();
        let cutter = Cutter::new(below.page_size);
        Self {
            below,
            blocks,
            dense,
            is_vital: false,
            cutter,
            cuts,
            predecessors,
            warm,
            leaves,
            last_size: 0,
        }
    }

    /// The rows that follow are those of this leaf.
    pub fn replace(&mut self, (node, range): &Member) {
        let (leaf, range) = (node.leaf(), range.clone());
        self.is_vital |= &range.start[..] < END_OF_VITAL;
        let warmth = Warmth::of(leaf, &self.below.memory.pin());
        let (address, is_hot) = (leaf.child.address, matches!(warmth, Warmth::Whole));
        self.predecessors.push_back(Predecessor { range, address, is_hot, successors: SUCCESSORS });
        if let Warmth::Rows(keys) = warmth {
            self.warm.extend(keys);
        }
    }

    /// Adds a row whose key is `prefix` and `suffix` together.
    pub fn push(&mut self, prefix: &[u8], suffix: &[u8], value: Stored) -> Result<()> {
        if let Stored::Inline(value) = value
            && value.len() > LARGEST_INLINE
        {
            let large =
                Large { address: self.blocks.write(value, Address::NONE)?, len: value.len() };
            return self.push(prefix, suffix, Stored::Large(&large.encode()));
        }
        self.cut_up_to(|key| prefix.iter().chain(suffix).ge(key))?;
        self.cutter.rows.push(prefix, suffix, value);
        while let Some(cut) = self.cutter.next_full() {
            self.write(cut)?;
        }
        Ok(())
    }

    /// Starts a leaf at each key that needs one and `is_reached`.
    #[inline]
    fn cut_up_to(&mut self, is_reached: impl Fn(&[u8]) -> bool) -> Result<()> {
        loop {
            let cut = self.cuts.first().map(|cut| &cut[..]);
            let next = cut.into_iter().chain(self.is_vital.then_some(END_OF_VITAL)).min();
            let Some(next) = next.filter(|next| is_reached(next)) else { return Ok(()) };
            self.is_vital &= next < END_OF_VITAL;
            self.cuts = &self.cuts[usize::from(cut == Some(next))..];
            self.write_rest()?;
            self.leaves.resize_with(self.leaves.len().max(1), Entry::default);
            self.cutter.start_next_at(next);
        }
    }

    /// Writes the rows that are left. Returns the new leaves, and the size of the last.
    pub fn finish(mut self) -> Result<(Vec<Entry>, usize)> {
        if let Some(last) = self.cuts.last() {
            self.cut_up_to(|key| key <= &last[..])?;
        }
        self.write_rest()?;
        Ok((self.leaves, self.last_size))
    }

    fn write_rest(&mut self) -> Result<()> {
        while let Some(cut) = self.cutter.next_last(self.dense) {
            self.write(cut)?;
        }
        // A leaf that had to start has had no row.
        self.leaves
            .extend(self.cutter.take_next_start().map(|start| Entry { start, ..Entry::default() }));
        Ok(())
    }

    fn write(&mut self, Cut { page, start, size }: Cut) -> Result<()> {
        let (replaces, is_hot) = self.succeed(&page.key(0));
        let address = self.blocks.write(page.bytes(), replaces)?;
        let (has_large, rows) = (page.large_values().next().is_some(), RowCount::new(page.count()));
        let child = Child { address, has_large, rows, spills: 0 };
        self.below.tally.pages_written.fetch_add(1, Relaxed);
        let node = self.cached(child, page, is_hot);
        self.leaves.push(Entry { start, child, node });
        self.last_size = size;
        Ok(())
    }

    /// Counts the page just cut, which starts at `first`, as a successor of the leaves that its rows
    /// came from. Returns the block of one, as a hint for the tier, and whether any was hot.
    fn succeed(&mut self, first: &[u8]) -> (Address, bool) {
        while self.predecessors.len() > 1 && &self.predecessors[0].range.end[..] <= first {
            self.predecessors.pop_front();
        }
        let (mut replaces, mut is_hot, last) = (Address::NONE, false, self.cutter.last_key());
        let overlapping =
            self.predecessors.iter_mut().take_while(|old| &old.range.start[..] <= last);
        for old in overlapping.filter(|old| old.successors > 0) {
            old.successors -= 1;
            (replaces, is_hot) = (old.address, is_hot || old.is_hot);
        }
        (replaces, is_hot)
    }

    /// The leaf for the page just cut, if any of it is to stay in memory.
    fn cached(&mut self, child: Child, page: Page, is_hot: bool) -> Option<Shared<Node>> {
        let (below, last) = (self.below, self.cutter.last_key());
        let warm = self.warm.drain(..self.warm.partition_point(|(key, _)| &key[..] <= last));
        let warm: Selection =
            warm.filter_map(|(key, heat)| Some((page.search(&key).ok()?, heat))).collect();
        let whole = is_hot || below.cache.room().has_free_space() || is_most_of(&page, warm.len());
        if !whole && warm.is_empty() {
            return None;
        }
        let node = Leaf::stub(below.budget(), child);
        let (guard, garbage) = (&below.memory.pin(), &mut below.memory.garbage());
        if whole {
            let base = Base::new(below.budget(), page);
            base.inherit(warm);
            node.leaf().set_base(base, guard, garbage);
        } else {
            let excerpt = Base::excerpt(below.budget(), &page, &warm);
            node.leaf().set_excerpt(Some(excerpt), guard, garbage);
        }
        if is_hot {
            node.leaf().heat.warm();
        }
        Some(node)
    }
}
