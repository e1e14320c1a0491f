//! Cuts a stream of sorted rows into leaf pages, and writes them.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::{Address, BlockWriter, Result};

use crate::heap::Shared;
use crate::key::{Key, common_prefix};
use crate::node::{Base, Child, Entry, Leaf, Node};
use crate::page::{Large, Page, ROW_OVERHEAD, Stored};
use crate::tree::Tree;

/// A longer value gets a block of its own, which its neighbours' updates leave alone.
const LARGEST_INLINE: usize = 16 << 10;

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

/// Unless [`LeafWriter::keep`] is called, dropping it frees all that it wrote.
pub(crate) struct LeafWriter<'a> {
    tree: &'a Tree,
    /// Whether to fill the last pages too, rather than even them out.
    dense: bool,
    /// How many more pages stay in memory even if the cache is full.
    hot_pages: usize,
    /// The block that the rows now being pushed came from, as a hint for the tier.
    pub replaces: Address,
    bytes: Vec<u8>,
    rows: Vec<Pending>,
    last_key: Key,
    pub leaves: Vec<Entry>,
    blocks: BlockWriter<'a>,
    /// The size of the last page.
    pub last_size: usize,
}

impl<'a> LeafWriter<'a> {
    pub fn new(tree: &'a Tree, dense: bool, hot_pages: usize) -> Self {
        Self {
            tree,
            dense,
            hot_pages,
            replaces: Address::NONE,
            bytes: Vec::with_capacity(3 * tree.config.page_size),
            rows: Vec::new(),
            last_key: Key::new(),
            leaves: Vec::new(),
            blocks: tree.blocks.writer(),
            last_size: 0,
        }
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
        while self.pending_size() > 2 * self.tree.config.page_size {
            self.cut(usize::MAX)?;
        }
        Ok(())
    }

    /// Writes the rows that are left.
    pub fn finish(&mut self) -> Result<()> {
        while !self.rows.is_empty() {
            let size = self.pending_size();
            let even = size.div_ceil(size.div_ceil(self.tree.config.page_size));
            self.cut(if self.dense { usize::MAX } else { even })?;
        }
        self.blocks.flush()
    }

    /// Writes the first rows as a page: at least one, until it has `target` bytes or is full.
    fn cut(&mut self, target: usize) -> Result<()> {
        let (mut count, mut size) = (1, self.rows[0].size());
        while let Some(next) = self.rows.get(count)
            && size < target
            && size + next.size() <= self.tree.config.page_size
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

        let child = Child { address: self.blocks.write(page.bytes(), self.replaces)?, has_large };
        self.tree.counters.pages_written.fetch_add(1, Relaxed);
        let node = self.cached(child, page);
        self.leaves.push(Entry { start, child, node });
        self.last_size = size;
        Ok(())
    }

    fn cached(&mut self, child: Child, page: Page) -> Option<Shared<Node>> {
        let hot = self.hot_pages > 0;
        self.hot_pages -= usize::from(hot);
        (hot || self.tree.has_free_space()).then(|| {
            let node = Leaf::stub(&self.tree.budget, child);
            node.leaf()
                .set_base(Base::new(&self.tree.budget, page), &mut self.tree.epochs.garbage());
            if hot {
                node.leaf().heat.warm();
            }
            node
        })
    }

    /// The blocks are in the tree now.
    pub fn keep(&mut self) {
        self.blocks.keep();
    }
}
