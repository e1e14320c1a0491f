//! Reading a leaf that has rows in spills, and linking in what is to stay of it.
//!
//! A get asks the spills' filters, and so reads about one block. A scan reads them all. What stays
//! in memory is already merged, so cached reads know nothing of spills. As in `fetch`, a result
//! counts only if neither the leaf nor one of the spills has been retired by the end.

use std::sync::Arc;

use tierstone_blockmgr::sync::Mutex;
use tierstone_blockmgr::{Address, BlockReader, Error, Result};

use super::Parts;
use super::admission::{Admission, Keep};
use super::layers::{Damage, LeafReader};
use super::storage::Storage;
use crate::memory::{Memory, Shared};
use crate::node::{Base, Leaf, LeafState, Node, Nodes, Spill, SpillStack};
use crate::page::{Key, KeyRange, Page, RowBuffer, Stored, edited, hash};
use crate::signal::Signal;

/// Merging a leaf costs about as much as this share of one more read.
const READS_PER_MERGED_LEAF: (u32, u32) = (1, 2);
const LEAST_EXTRA_READS: u32 = 8;

/// The most parents that wait to be merged.
const MOST_COSTLY: usize = 256;

/// A leaf that a reader has found under `top`, by `key`.
#[derive(Clone, Copy)]
pub(crate) struct Found<'a> {
    pub top: &'a Node,
    pub leaf: &'a Leaf,
    pub key: &'a [u8],
}

/// What a scan gets of a leaf.
pub(crate) struct Fetched {
    /// After an error, the rows that are sure to be current, if there are any.
    pub base: Option<Shared<Base>>,
    pub error: Option<Error>,
}

pub(super) struct SpilledFetcher {
    page_size: usize,
    /// A key of each parent whose spills have cost readers as much as merging them would.
    costly: Mutex<Vec<Key>>,
    needs_maintenance: Arc<Signal>,
    admission: Arc<Admission>,
    storage: Arc<Storage>,
    nodes: Arc<Nodes>,
    memory: Arc<Memory>,
}

fn is_current(state: &LeafState, spills: &SpillStack) -> bool {
    !state.retired && !spills.iter().any(|spill| spill.is_retired())
}

impl SpilledFetcher {
    pub fn new(
        parts: &Parts,
        storage: Arc<Storage>,
        admission: Arc<Admission>,
        page_size: usize,
    ) -> Self {
        let Parts { needs_maintenance, nodes, memory, .. } = parts.clone();
        let costly = Mutex::default();
        Self { page_size, costly, needs_maintenance, admission, storage, nodes, memory }
    }

    pub fn take_costly(&self) -> Option<Key> {
        self.costly.lock().pop()
    }

    /// The leaf's spills and its range. It also asks for a merge, once that would pay.
    fn spills_of(&self, Found { top, leaf, key }: Found) -> Option<(SpillStack, KeyRange)> {
        let (spills, range, costly) =
            self.nodes.with_parent(top, (leaf, key), |parent, state, at| {
                let costly = state.spills.take_extra_reads(|reads| {
                    let leaves = || state.children.iter().filter(|child| child.spills != 0).count();
                    let (share, of) = READS_PER_MERGED_LEAF;
                    reads >= LEAST_EXTRA_READS && reads >= leaves() as u32 * share / of
                });
                (state.spills.stack(state.children[at].spills), parent.range_of(at..at + 1), costly)
            })?;
        if costly {
            let mut waiting = self.costly.lock();
            if waiting.len() < MOST_COSTLY {
                waiting.push(Key::from_slice(key));
            }
            drop(waiting);
            self.needs_maintenance.raise();
        }
        Some((spills, range))
    }

    /// Rows that have the key, unless the leaf lacks it. `may_note_absence` lets an excerpt say so.
    pub fn fetch_row(
        &self,
        found: Found,
        may_note_absence: bool,
        neighbours: &dyn Fn() -> Vec<Address>,
    ) -> Result<Option<Shared<Base>>> {
        let Found { leaf, key, .. } = found;
        let Some((spills, range)) = self.spills_of(found) else { return Ok(None) };
        let excerpt_size = leaf.excerpt.load(&self.memory.pin()).map(|old| old.page.bytes().len());
        let keep =
            self.admission.verdict_before_get(key, &mut leaf.latch.lock(), excerpt_size.is_some());
        let is_most = excerpt_size.is_some_and(|size| size > self.page_size / 2);
        if matches!(keep, Keep::PageNow) || matches!(keep, Keep::Row(_)) && is_most {
            let (rows, damage) =
                self.read_all(leaf, (&spills, &range), &mut LeafReader::default(), &Vec::new);
            // The key's own block may be sound, though another is not.
            if let Some(page) = rows.whole().filter(|_| damage.is_empty()) {
                return Ok(self.keep_whole(leaf, &spills, page, Keep::PageNow));
            }
        }

        let page = self.read_newest(leaf, &spills, key, neighbours);
        let mut garbage = self.memory.garbage();
        let state = leaf.latch.lock();
        if !is_current(&state, &spills) {
            return Ok(None);
        }
        let (page, guard) = (page?, self.memory.pin());
        let value = page.search(key).map(|row| page.row(row).1).ok();
        let value = value.or(may_note_absence.then_some(Stored::Deleted));
        let old = leaf.excerpt.load(&guard);
        if let Some(value) = value.filter(|_| matches!(keep, Keep::Row(_)) && leaf.base.is_empty())
        {
            let empty = Page::empty();
            let rows = old.map_or(&empty, |old| &old.get().page);
            if let Some(rows) = edited(rows, |_| true, [(key, value)].into_iter()).whole() {
                let excerpt = Base::excerpt_of(self.memory.budget(), rows);
                old.inspect(|old| excerpt.inherit(old.rows_in(&excerpt.page)));
                leaf.set_excerpt(Some(excerpt), &guard, &mut garbage);
            }
        }
        Ok(Some(Base::uncharged(page)))
    }

    /// The page of the newest spill that has `key`, or else the leaf's own.
    fn read_newest(
        &self,
        leaf: &Leaf,
        spills: &SpillStack,
        key: &[u8],
        neighbours: &dyn Fn() -> Vec<Address>,
    ) -> Result<Page> {
        let (hash, reader) = (hash(key), &mut BlockReader::for_get());
        for spill in spills.iter().filter(|spill| spill.index.filter.may_have(hash)) {
            let address = spill.index.blocks[spill.index.block_for(key)];
            let page = self.storage.read_spill_page(address, reader, neighbours)?;
            if page.search(key).is_ok() {
                return Ok(page);
            }
            spill.note_extra_read();
        }
        self.storage.read_page(leaf.child.address, reader, neighbours)
    }

    /// The leaf's rows, merged.
    fn read_all(
        &self,
        leaf: &Leaf,
        over: (&[Arc<Spill>], &KeyRange),
        reader: &mut LeafReader,
        next: &dyn Fn() -> Vec<Address>,
    ) -> (RowBuffer, Vec<Damage>) {
        let (page, spilled) =
            reader.read_leaf(&self.storage, leaf.child.address, over, next, Spill::note_extra_read);
        let is_sure = |row| spilled.damage.is_empty() || !spilled.may_hide(&page.key(row));
        (edited(&page, is_sure, spilled.edits.iter()), spilled.damage)
    }

    /// Returns a leaf's merged `page`, which becomes its base unless the cache says otherwise.
    fn keep_whole(
        &self,
        leaf: &Leaf,
        spills: &SpillStack,
        page: Page,
        wish: Keep,
    ) -> Option<Shared<Base>> {
        let mut garbage = self.memory.garbage();
        let mut state = leaf.latch.lock();
        if !is_current(&state, spills) {
            return None;
        }
        let guard = self.memory.pin();
        let old = leaf.excerpt.load(&guard);
        let keep = self.admission.verdict(wish, &mut state, old.is_some());
        if matches!(keep, Keep::Nothing) || !leaf.base.is_empty() {
            return Some(Base::uncharged(page));
        }
        let base = Base::new(self.memory.budget(), page);
        old.inspect(|old| base.inherit(old.rows_in(&base.page)));
        leaf.set_base(base.clone(), &guard, &mut garbage);
        Some(base)
    }

    /// The leaf's rows for a scan of `part`. If they are too many for one page, `part` is narrowed
    /// at its far end.
    pub fn fetch_page(
        &self,
        found: Found,
        (part, backward): (&mut KeyRange, bool),
        keep: Keep,
        reader: &mut LeafReader,
        next: &dyn Fn() -> Vec<Address>,
    ) -> Option<Fetched> {
        let (spills, range) = self.spills_of(found)?;
        let (rows, damage) = self.read_all(found.leaf, (&spills, &range), reader, next);
        if let Some(page) = rows.whole().filter(|_| damage.is_empty()) {
            let base = self.keep_whole(found.leaf, &spills, page, keep)?;
            return Some(Fetched { base: Some(base), error: None });
        }
        if !is_current(&found.leaf.latch.lock(), &spills) {
            return None;
        }
        let base = Some(Base::uncharged(rows.part(part, backward)));
        let error = damage.into_iter().find(|damage| damage.range.overlaps(part));
        Some(Fetched { base, error: error.map(|damage| damage.error) })
    }
}
