//! Reading all that a leaf has on disk: its block, and its rows in its parent's spills.
//!
//! A block that cannot be read does not stop the others. The result then has just the rows that
//! are sure to be the newest of their keys.

use std::collections::VecDeque;
use std::sync::Arc;

use tierstone_blockmgr::{Address, BlockReader, Error};

use super::storage::Storage;
use crate::memory::{Budget, Charge, Gauge};
use crate::node::Spill;
use crate::page::{Edits, KeyRange, MAX_SPILLS, Page, hash, narrow};

/// The most that all scans keep of the spills' pages, beside the budget.
const MOST_HELD_BY_SCANS: u64 = 4 << 20;

/// A block that could not be read.
pub(crate) struct Damage {
    /// The keys that it may have had.
    pub range: KeyRange,
    pub error: Error,
    pub address: Address,
    /// The spill that it belongs to, unless it is the leaf's own.
    pub spill: Option<Arc<Spill>>,
}

/// The rows that a leaf has in spills.
#[derive(Default)]
pub(crate) struct Spilled {
    pub edits: Edits,
    pub damage: Vec<Damage>,
}

impl Spilled {
    /// Whether a damaged spill may have had a newer row of `key` than the older blocks do.
    pub fn may_hide(&self, key: &[u8]) -> bool {
        may_hide(&self.damage, key)
    }
}

fn may_hide(damage: &[Damage], key: &[u8]) -> bool {
    let may_have = |spill: &Arc<Spill>| spill.index.filter.may_have(hash(key));
    damage.iter().any(|damage| damage.range.contains(key) && damage.spill.iter().any(may_have))
}

/// The blocks of `spills` that may have keys in `range`.
pub(crate) fn spill_blocks<'a>(
    spills: &'a [Arc<Spill>],
    range: &'a KeyRange,
) -> impl Iterator<Item = Address> {
    spills.iter().flat_map(|spill| &spill.index.blocks[spill.index.blocks_for(range)]).copied()
}

/// Reads leaves that follow each other. One page of a spill serves many of them, so it keeps the
/// last few.
#[derive(Default)]
pub(crate) struct LeafReader {
    pub blocks: BlockReader,
    recent: VecDeque<(Address, Arc<Page>)>,
    /// Counts the recent pages of a reader that may sit idle for ever.
    held: Option<Charge>,
}

impl LeafReader {
    /// One whose owner decides how long it lives.
    pub fn for_scan(budget: &Arc<Budget>) -> Self {
        let held = Some(budget.charge(Gauge::HeldByScans, 0));
        Self { blocks: BlockReader::for_scan(), recent: VecDeque::new(), held }
    }

    /// Lets go of the recent pages, if the scans together hold too many.
    fn limit_recent(&mut self) {
        let Some(held) = &self.held else { return };
        held.release();
        held.add(self.recent.iter().map(|(_, page)| page.bytes().len()).sum());
        if held.total() > MOST_HELD_BY_SCANS {
            self.recent.clear();
            held.release();
        }
    }

    fn find_recent(&self, address: Address) -> Option<usize> {
        self.recent.iter().position(|(other, _)| *other == address)
    }

    /// The rows of `spills`, the newest first, within `range`. `next` names the blocks that are
    /// likely to follow, and `on_read` hears of each spill that is read from.
    pub fn read_spills(
        &mut self,
        storage: &Storage,
        (spills, range): (&[Arc<Spill>], &KeyRange),
        next: &dyn Fn() -> Vec<Address>,
        on_read: impl Fn(&Spill),
    ) -> Spilled {
        let Spilled { mut edits, mut damage } = Spilled::default();
        let blocks = spills.iter().flat_map(|s| s.index.blocks_for(range).map(move |i| (s, i)));
        for (done, (spill, i)) in blocks.enumerate() {
            let address = spill.index.blocks[i];
            let page = match self.find_recent(address).and_then(|at| self.recent.remove(at)) {
                Some((_, page)) => Ok(page),
                None => {
                    on_read(spill);
                    let recent = &self.recent;
                    let ahead = || {
                        let all = spill_blocks(spills, range).skip(done + 1).chain(next());
                        all.filter(|block| recent.iter().all(|(other, _)| other != block)).collect()
                    };
                    storage.read_spill_page(address, &mut self.blocks, ahead).map(Arc::new)
                }
            };
            match page {
                Ok(page) => {
                    self.recent.truncate(MAX_SPILLS - 1);
                    self.recent.push_front((address, page.clone()));
                    let rows = page.rows_within(range);
                    edits.add(page, rows, |key| !may_hide(&damage, key));
                }
                Err(error) => {
                    let mut lost = KeyRange::all();
                    narrow(&spill.index.keys, i, &mut lost);
                    lost.clip(range);
                    damage.push(Damage { range: lost, error, address, spill: Some(spill.clone()) });
                }
            }
        }
        self.limit_recent();
        edits.sort();
        Spilled { edits, damage }
    }

    /// The leaf's own page at `address`, and what lies over it.
    pub fn read_leaf(
        &mut self,
        storage: &Storage,
        address: Address,
        (spills, range): (&[Arc<Spill>], &KeyRange),
        next: &dyn Fn() -> Vec<Address>,
        on_read: impl Fn(&Spill),
    ) -> (Page, Spilled) {
        let with_own = || [address].into_iter().chain(next()).collect();
        let mut spilled = self.read_spills(storage, (spills, range), &with_own, on_read);
        let recent = &self.recent;
        let ahead = || {
            let is_new = |block: &Address| recent.iter().all(|(other, _)| other != block);
            next().into_iter().filter(is_new).collect()
        };
        let page = storage.read_page(address, &mut self.blocks, ahead).unwrap_or_else(|error| {
            spilled.damage.push(Damage { range: range.clone(), error, address, spill: None });
            Page::empty()
        });
        (page, spilled)
    }
}
