//! Cuts a stream of sorted rows into leaf pages, and writes them.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::{Address, BlockWriter, Result};

use super::Below;
use crate::memory::Shared;
use crate::node::{Base, Entry, Leaf, Node, Selection, is_most_of};
use crate::page::{Child, Key, Large, Page, ROW_OVERHEAD, Stored, common_prefix};

/// A longer value gets a block of its own, which its neighbours' updates leave alone.
const LARGEST_INLINE: usize = 16 << 10;

/// How many pages take a reconciled one's place in the caches. The rest of a load is just new.
pub(super) const SUCCESSORS: usize = 4;

struct Pending {
    key: Range<usize>,
    end: usize,
    large: bool,
}

impl Pending {
    fn size(&self) -> usize {
        self.end - self.key.start + ROW_OVERHEAD
    }
}

/// What readers had in memory of the leaves that are being reconciled, and should have again.
#[derive(Default)]
pub(super) struct Warmth {
    /// How many more pages stay whole, even if the cache is full.
    pub pages: usize,
    /// Keys in descending order, each with its heat.
    pub rows: Vec<(Key, u8)>,
}

pub(super) struct LeafWriter<'a, 'b> {
    below: &'a Below,
    /// Whether to fill the last pages too, rather than even them out.
    dense: bool,
    warmth: Warmth,
    /// The block that the rows now being pushed came from, as a hint for the tier, and how many
    /// more pages count as its successors.
    replaces: (Address, usize),
    bytes: Vec<u8>,
    rows: Vec<Pending>,
    last_key: Key,
    pub leaves: Vec<Entry>,
    blocks: &'a mut BlockWriter<'b>,
    /// The size of the last page.
    pub last_size: usize,
}

impl<'a, 'b> LeafWriter<'a, 'b> {
    pub fn new(
        below: &'a Below,
        blocks: &'a mut BlockWriter<'b>,
        dense: bool,
        warmth: Warmth,
    ) -> Self {
        Self {
            below,
            dense,
            warmth,
            replaces: (Address::NONE, 0),
            bytes: Vec::with_capacity(3 * below.page_size),
            rows: Vec::new(),
            last_key: Key::new(),
            leaves: Vec::new(),
            blocks,
            last_size: 0,
        }
    }

    /// The rows that follow are those of the block at `address`.
    pub fn replace(&mut self, address: Address) {
        self.replaces = (address, SUCCESSORS);
    }

    fn pending_size(&self) -> usize {
        self.bytes.len() + self.rows.len() * ROW_OVERHEAD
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
        let start = self.bytes.len();
        self.bytes.extend_from_slice(prefix);
        self.bytes.extend_from_slice(suffix);
        let key = start..self.bytes.len();
        self.bytes.extend_from_slice(value.bytes());
        self.rows.push(Pending {
            key,
            end: self.bytes.len(),
            large: matches!(value, Stored::Large(_)),
        });
        // Two pages are held back, so that the last need not be nearly empty.
        while self.pending_size() > 2 * self.below.page_size {
            self.cut(usize::MAX)?;
        }
        Ok(())
    }

    /// Writes the rows that are left.
    pub fn finish(&mut self) -> Result<()> {
        while !self.rows.is_empty() {
            let size = self.pending_size();
            let even = size.div_ceil(size.div_ceil(self.below.page_size));
            self.cut(if self.dense { usize::MAX } else { even })?;
        }
        Ok(())
    }

    /// Writes the first rows as a page: at least one, until it has `target` bytes or is full.
    fn cut(&mut self, target: usize) -> Result<()> {
        let (mut count, mut size) = (1, self.rows[0].size());
        while let Some(next) = self.rows.get(count)
            && size < target
            && size + next.size() <= self.below.page_size
        {
            (count, size) = (count + 1, size + next.size());
        }
        let (rows, bytes) = (&self.rows[..count], &self.bytes);
        let page = Page::build(rows.iter().map(|row| {
            (&bytes[row.key.clone()], Stored::new(&bytes[row.key.end..row.end], row.large))
        }));
        let has_large = rows.iter().any(|row| row.large);
        // The shortest key that still parts this page from the one before.
        let first = &bytes[rows[0].key.clone()];
        let start =
            Key::from_slice(&first[..first.len().min(common_prefix(first, &self.last_key) + 1)]);
        self.last_key = Key::from_slice(&bytes[rows[count - 1].key.clone()]);

        let taken = rows[count - 1].end;
        self.bytes.drain(..taken);
        self.rows.drain(..count);
        for row in &mut self.rows {
            (row.key, row.end) = (row.key.start - taken..row.key.end - taken, row.end - taken);
        }

        let (old, successors) = self.replaces;
        self.replaces.1 = successors.saturating_sub(1);
        let replaces = if successors > 0 { old } else { Address::NONE };
        let child = Child { address: self.blocks.write(page.bytes(), replaces)?, has_large };
        self.below.tally.pages_written.fetch_add(1, Relaxed);
        let node = self.cached(child, page);
        self.leaves.push(Entry { start, child, node });
        self.last_size = size;
        Ok(())
    }

    /// The leaf for the page that was just cut, if any of it is to stay in memory.
    fn cached(&mut self, child: Child, page: Page) -> Option<Shared<Node>> {
        let (below, last_key) = (self.below, &self.last_key);
        let hot = self.warmth.pages > 0;
        self.warmth.pages -= usize::from(hot);
        let warm = std::iter::from_fn(|| self.warmth.rows.pop_if(|(key, _)| &*key <= last_key));
        let warm: Selection =
            warm.filter_map(|(key, heat)| Some((page.search(&key).ok()?, heat))).collect();
        let whole = hot || below.cache.room().has_free_space() || is_most_of(&page, warm.len());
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
        if hot {
            node.leaf().heat.warm();
        }
        Some(node)
    }
}
