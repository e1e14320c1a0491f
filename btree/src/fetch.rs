//! Reading a leaf's block for a reader, and choosing how much of it stays in memory.
//!
//! The leaf is not claimed, so its block may be freed and reused during the read. Whatever was
//! read, or went wrong, counts only if the leaf has not been retired by then.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tierstone_blockmgr::{Address, BlockReader, Result};

use crate::base::{Base, Selection, is_most_of};
use crate::descend::Path;
use crate::heap::Shared;
use crate::leaf::Leaf;
use crate::node::{Inner, Node};
use crate::page::{MAX_PAGE_LEN, Page};
use crate::tree::Tree;

/// Two misses on one leaf are related if the cache has since read under this share of its size.
const RELATED_WITHIN: u64 = 64;

/// How many misses keep their whole pages after two related ones.
const PAGES_AFTER_RELATED: u32 = 16;

/// A tier that is being warmed gets a leaf's neighbours with it, in aligned groups of this many.
const WARMED_TOGETHER: usize = 8;

/// Notices when gets go to neighbouring keys, so that whole pages serve them better than rows.
#[derive(Default)]
pub(crate) struct Locality {
    misses: AtomicU32,
    pages_to_keep: AtomicU32,
}

impl Locality {
    /// Returns this miss's number, or `None` if its whole page should stay. `last` is the number of
    /// the last miss on the same leaf.
    fn note_miss(&self, last: Option<u32>, window: u64) -> Option<u32> {
        let now = self.misses.fetch_add(1, Relaxed);
        let related = last.is_some_and(|last| u64::from(now.wrapping_sub(last)) <= window);
        let pages = if related { PAGES_AFTER_RELATED } else { self.pages_to_keep.load(Relaxed) };
        match pages.checked_sub(1) {
            Some(left) => self.pages_to_keep.store(left, Relaxed),
            None => return Some(now),
        }
        None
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

    /// Reads a base, and caches it if `keep` and the budget allow.
    /// `None` means that the leaf has been retired.
    pub(crate) fn fetch_base(
        &self,
        leaf: &Leaf,
        keep: bool,
        reader: &mut BlockReader,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Option<Shared<Base>>> {
        self.fetch(leaf, keep, None, |leaf| self.read_page(leaf, reader, next))
    }

    /// Reads the base of the leaf for `key`, or an excerpt that has that key.
    pub(crate) fn fetch_row(
        &self,
        anchor: &Node,
        leaf: &Leaf,
        key: &[u8],
    ) -> Result<Option<Shared<Base>>> {
        let group = |_: &Inner, i: usize| {
            let first = i / WARMED_TOGETHER * WARMED_TOGETHER;
            first..first + WARMED_TOGETHER
        };
        let next = || match self.blocks.is_warming_tier() {
            true => self.unread_siblings(anchor, key, group),
            false => Vec::new(),
        };
        self.fetch(leaf, true, Some(key), |leaf| {
            self.read_page(leaf, &mut BlockReader::default(), next)
        })
    }

    fn fetch(
        &self,
        leaf: &Leaf,
        keep: bool,
        only: Option<&[u8]>,
        read: impl FnOnce(&Leaf) -> Result<Page>,
    ) -> Result<Option<Shared<Base>>> {
        self.counters.misses.increment();
        self.make_room();
        let page = read(leaf);
        let mut garbage = self.epochs.garbage();
        let state = leaf.latch.lock();
        if state.retired {
            return Ok(None);
        }
        let (page, guard) = (page?, self.epochs.pin());
        if let Some(resident) = leaf.base.get(&guard) {
            return Ok(Some(resident));
        }
        if !keep || self.resident() > self.budget.limit {
            let base = Base::new(&self.budget, page);
            base.charge.release();
            return Ok(Some(base));
        }

        let old = leaf.excerpt.load(&guard);
        let mut rows: Selection = old.iter().flat_map(|old| old.rows_in(&page)).collect();
        if let Some(row) =
            only.filter(|_| !self.has_free_space()).and_then(|key| page.search(key).ok())
        {
            if let Err(at) = rows.binary_search_by_key(&row, |&(row, _)| row) {
                rows.insert(at, (row, 0));
            }
            let window = self.budget.limit / RELATED_WITHIN / self.config.page_size as u64;
            let miss = self.locality.note_miss(old.and_then(|old| old.last_miss), window);
            if miss.is_some() && !is_most_of(&page, rows.len()) {
                let excerpt = Base::excerpt(&self.budget, &page, &rows, miss);
                leaf.set_excerpt(Some(excerpt.clone()), &guard, &mut garbage);
                return Ok(Some(excerpt));
            }
        }
        let base = Base::new(&self.budget, page);
        base.inherit(rows);
        leaf.set_base(base.clone(), &guard, &mut garbage);
        Ok(Some(base))
    }
}
