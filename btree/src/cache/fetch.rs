//! Reading the block of a leaf that has no spills, and linking in what is to stay of it.
//!
//! The leaf is not claimed, so its block may be freed and reused during the read. Whatever was
//! read, or went wrong, counts only if the leaf has not been retired by then.

use std::ops::Range;
use std::sync::Arc;

use tierstone_blockmgr::{Address, BlockReader, Result};

use super::admission::{Admission, Keep};
use super::layers::spill_blocks;
use super::storage::Storage;
use crate::memory::{Guard, Memory, Shared};
use crate::node::{Base, Inner, Leaf, Node, Path, Selection, is_most_of};

/// The blocks of the leaves under `top` that have no base, among the siblings of that for `key`
/// that `choose` picks by their place in the parent. Those of their spills come first.
pub(crate) fn unread_siblings(
    top: &Node,
    key: &[u8],
    guard: &Guard,
    choose: impl FnOnce(&Inner, usize) -> Range<usize>,
) -> Vec<Address> {
    let Some((parent, at)) = Path::new(top, key, guard).leaf_parent() else { return Vec::new() };
    let unread = |&i: &usize| parent.slots[i].load(guard).is_none_or(|n| n.leaf().base.is_empty());
    let state = parent.latch.lock();
    let chosen: Vec<_> =
        choose(parent, at).take_while(|&i| i < parent.slots.len()).filter(unread).collect();
    let spills =
        state.spills.stack(chosen.iter().fold(0, |bits, &i| bits | state.children[i].spills));
    let mut blocks = Vec::new();
    if !spills.is_empty() {
        blocks.extend(spill_blocks(
            &spills,
            &parent.range_of(chosen[0]..chosen[chosen.len() - 1] + 1),
        ));
    }
    blocks.extend(chosen.into_iter().map(|i| state.children[i].address));
    blocks
}

pub(super) struct Fetcher {
    admission: Arc<Admission>,
    storage: Arc<Storage>,
    memory: Arc<Memory>,
}

impl Fetcher {
    pub fn new(memory: Arc<Memory>, storage: Arc<Storage>, admission: Arc<Admission>) -> Self {
        Self { admission, storage, memory }
    }

    pub fn fetch(
        &self,
        leaf: &Leaf,
        keep: Keep,
        reader: &mut BlockReader,
        next: impl FnOnce() -> Vec<Address>,
    ) -> Result<Option<Shared<Base>>> {
        let page = self.storage.read_page(leaf.child.address, reader, next);
        let mut garbage = self.memory.garbage();
        let mut state = leaf.latch.lock();
        if state.retired {
            return Ok(None);
        }
        let (page, guard) = (page?, self.memory.pin());
        if let Some(resident) = leaf.base.get(&guard) {
            return Ok(Some(resident));
        }
        let old = leaf.excerpt.load(&guard);
        let mut rows: Selection = old.iter().flat_map(|old| old.rows_in(&page)).collect();
        let row = match self.admission.verdict(keep, &mut state, old.is_some()) {
            Keep::Nothing => return Ok(Some(Base::uncharged(page))),
            Keep::Row(key) => page.search(key).ok(),
            Keep::Page | Keep::PageNow => None,
        };
        if let Some(row) = row {
            if let Err(at) = rows.binary_search_by_key(&row, |&(row, _)| row) {
                rows.insert(at, (row, 0));
            }
            if !is_most_of(&page, rows.len()) {
                let excerpt = Base::excerpt(self.memory.budget(), &page, &rows);
                leaf.set_excerpt(Some(excerpt.clone()), &guard, &mut garbage);
                return Ok(Some(excerpt));
            }
        }
        let base = Base::new(self.memory.budget(), page);
        base.inherit(rows);
        leaf.set_base(base.clone(), &guard, &mut garbage);
        Ok(Some(base))
    }
}
