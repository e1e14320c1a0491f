//! Reading a leaf's block for a reader, and choosing how much of it stays in memory.
//!
//! Of a first miss, a full cache keeps the leaf as a note that there was one, and at most a row.
//! Most blocks are not read again before the clock takes that too.
//!
//! The leaf is not claimed, so its block may be freed and reused during the read. Whatever was
//! read, or went wrong, counts only if the leaf has not been retired by then.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tierstone_blockmgr::{Address, BlockReader, Result};

use crate::base::{Base, Selection, is_most_of};
use crate::budget::Gauge;
use crate::descend::Path;
use crate::heap::Shared;
use crate::leaf::{Leaf, LeafState};
use crate::node::{Inner, Node};
use crate::page::{MAX_PAGE_LEN, Page};
use crate::tree::Tree;

/// Two misses on one leaf are related if the cache has since read under this share of its size.
const RELATED_WITHIN: u64 = 64;

/// How many misses keep their whole pages after two related ones.
const PAGES_AFTER_RELATED: u32 = 16;

/// A get offers the block manager its leaf's neighbours, in aligned groups of this many.
const NEIGHBOURS: usize = 8;

/// What a reader would have stay of a block, when the cache is full.
#[derive(Clone, Copy)]
pub(crate) enum Keep<'a> {
    Nothing,
    /// The row of this key: from the second miss on, once excerpts have much of the cache.
    Row(&'a [u8]),
    /// All of it, from the second miss on.
    Page,
    /// All of it, at once.
    PageNow,
}

/// Notices when gets go to neighbouring keys, so that whole pages serve them better than rows.
#[derive(Default)]
pub(crate) struct Locality {
    misses: AtomicU32,
    pages_to_keep: AtomicU32,
}

impl Locality {
    /// Whether a get's whole page should stay. `related` says that its leaf has only just missed.
    fn wants_page(&self, related: bool) -> bool {
        let pages = if related { PAGES_AFTER_RELATED } else { self.pages_to_keep.load(Relaxed) };
        pages.checked_sub(1).map(|left| self.pages_to_keep.store(left, Relaxed)).is_some()
    }
}

impl Tree {
    /// A leaf's page, from its block. `next` names the blocks that are likely to follow.
    pub(crate) fn read_page(
        &self,
        leaf: &Leaf,
        reader: &mut BlockReader,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Page> {
        let address = leaf.child.address;
        if address.is_none() {
            return Ok(Page::build([].into_iter()));
        }
        self.decode_leaf(address, reader.read(&self.blocks, address, MAX_PAGE_LEN, next)?)
    }

    /// The blocks of the leaves that have no base, among the siblings of that for `key` that
    /// `choose` picks by their place in the parent.
    pub(crate) fn unread_siblings(
        &self,
        anchor: &Node,
        key: &[u8],
        choose: impl FnOnce(&Inner, usize) -> Range<usize>,
    ) -> Vec<Address> {
        let guard = self.epochs.pin();
        let Some((parent, at)) = Path::new(anchor, key, &guard).leaf_parent() else {
            return Vec::new();
        };
        let unread =
            |&i: &usize| parent.slots[i].load(&guard).is_none_or(|n| n.leaf().base.is_empty());
        let state = parent.latch.lock();
        let chosen = choose(parent, at).take_while(|&i| i < parent.slots.len());
        chosen.filter(unread).map(|i| state.children[i].address).collect()
    }

    /// Reads the base of the leaf for `key`, or an excerpt that has that key.
    pub(crate) fn fetch_row(
        &self,
        anchor: &Node,
        leaf: &Leaf,
        key: &[u8],
    ) -> Result<Option<Shared<Base>>> {
        let group = |_: &Inner, i: usize| {
            let first = i / NEIGHBOURS * NEIGHBOURS;
            first..first + NEIGHBOURS
        };
        let neighbours = || self.unread_siblings(anchor, key, group);
        self.fetch(leaf, Keep::Row(key), &mut BlockReader::for_get(), neighbours)
    }

    /// Reads a leaf's block. Returns what is kept of it, or else all of it.
    /// `None` means that the leaf has been retired.
    pub(crate) fn fetch(
        &self,
        leaf: &Leaf,
        keep: Keep,
        reader: &mut BlockReader,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Option<Shared<Base>>> {
        self.counters.misses.increment();
        self.make_room();
        let page = self.read_page(leaf, reader, next);
        let mut garbage = self.epochs.garbage();
        let mut state = leaf.latch.lock();
        if state.retired {
            return Ok(None);
        }
        let (page, guard) = (page?, self.epochs.pin());
        if let Some(resident) = leaf.base.get(&guard) {
            return Ok(Some(resident));
        }
        let old = leaf.excerpt.load(&guard);
        let mut rows: Selection = old.iter().flat_map(|old| old.rows_in(&page)).collect();
        let row = match self.verdict(keep, &mut state, old.is_some()) {
            Keep::Nothing => return Ok(Some(Base::uncharged(page))),
            Keep::Row(key) => page.search(key).ok(),
            Keep::Page | Keep::PageNow => None,
        };
        if let Some(row) = row {
            if let Err(at) = rows.binary_search_by_key(&row, |&(row, _)| row) {
                rows.insert(at, (row, 0));
            }
            if !is_most_of(&page, rows.len()) {
                let excerpt = Base::excerpt(&self.budget, &page, &rows);
                leaf.set_excerpt(Some(excerpt.clone()), &guard, &mut garbage);
                return Ok(Some(excerpt));
            }
        }
        let base = Base::new(&self.budget, page);
        base.inherit(rows);
        leaf.set_base(base.clone(), &guard, &mut garbage);
        Ok(Some(base))
    }

    /// Notes a miss, and says what to keep of it now.
    fn verdict<'a>(&self, wish: Keep<'a>, leaf: &mut LeafState, has_rows: bool) -> Keep<'a> {
        if self.has_free_space() {
            return Keep::PageNow;
        }
        let now = self.locality.misses.fetch_add(1, Relaxed);
        let since = leaf.last_miss.replace(now).map(|last| u64::from(now.wrapping_sub(last)));
        let window = self.budget.limit / RELATED_WITHIN / self.config.page_size as u64;
        let related = since.is_some_and(|misses| misses <= window);
        match wish {
            _ if self.resident() > self.budget.limit => Keep::Nothing,
            Keep::Row(_) if self.locality.wants_page(related) => Keep::PageNow,
            // Rows are so small that being choosy pays only once they have much of the cache.
            Keep::Row(_) if self.budget.get(Gauge::Excerpts) < self.budget.get(Gauge::Clean) => {
                wish
            }
            Keep::Row(_) | Keep::Page if since.is_none() && !has_rows => Keep::Nothing,
            _ => wish,
        }
    }
}
