//! Reading what claimed leaves have on disk, many blocks to a request.
//!
//! A claim keeps a leaf's own block. Its parent's spills may still be combined meanwhile, and then
//! what was read of them does not count.

use tierstone_blockmgr::{Address, Error, Result};

use super::Below;
use super::cutoff::Cutoff;
use crate::cache::{Damage, LeafReader, Spilled, spill_blocks};
use crate::memory::Shared;
use crate::node::{Base, Inner, InnerState, Member, SpillStack};

/// The blocks that one read is told of. It takes along as many as it has room for.
const LOOK_AHEAD: usize = 96;

/// A claimed leaf's rows, but for its overlay.
#[derive(Default)]
pub(super) struct Rows {
    /// `None` where a tombstone has deleted every row.
    pub base: Option<Shared<Base>>,
    /// What the base lacks of its spills. Any damage here is lasting.
    pub spilled: Spilled,
}

enum Input<'a> {
    Ready(Option<Shared<Base>>),
    OnDisk(&'a Member, SpillStack),
    Moved,
}

/// The rows of some leaves in turn. `None` for one means that its spills have changed.
pub(super) struct Inputs<'a> {
    below: &'a Below,
    rest: std::vec::IntoIter<Input<'a>>,
    reader: LeafReader,
}

impl<'a> Inputs<'a> {
    pub fn new(
        below: &'a Below,
        cutoff: &Cutoff,
        leaves: impl Iterator<Item = &'a Member>,
    ) -> Self {
        let input = |member @ (node, range): &'a Member| {
            let leaf = node.leaf();
            if !leaf.child.has_large && cutoff.ranges.tombstones.delete_all(range, cutoff.horizon) {
                return Input::Ready(None);
            }
            // A merged base has forgotten the large values that its spills replace.
            let is_enough = !(leaf.child.has_large && leaf.is_spilled());
            if let Some(base) = leaf.base.get(&below.memory.pin()).filter(|_| is_enough) {
                return Input::Ready(Some(base));
            }
            if !leaf.is_spilled() {
                return Input::OnDisk(member, SpillStack::new());
            }
            let stack = |_: &Inner, state: &InnerState, at: usize| {
                Input::OnDisk(member, state.spills.stack(state.children[at].spills))
            };
            let input = below.nodes.with_parent(below.nodes.top(), (leaf, &range.start), stack);
            input.unwrap_or(Input::Moved)
        };
        let rest = leaves.map(input).collect::<Vec<_>>().into_iter();
        Self { below, rest, reader: LeafReader::default() }
    }

    fn read(&mut self, (node, range): &Member, spills: &SpillStack) -> Result<Option<Rows>> {
        let (storage, address) = (self.below.cache.storage(), node.leaf().child.address);
        let next = || blocks_of(self.rest.as_slice());
        let mut read = || self.reader.read_leaf(storage, address, (spills, range), &next, |_| {});
        let (mut page, mut spilled) = read();
        let is_corrupt = |damage: &Damage| matches!(damage.error, Error::Corrupt { .. });
        if spilled.damage.iter().any(is_corrupt) {
            // What comes out wrong twice is given up for lost.
            (page, spilled) = read();
        }
        if spills.iter().any(|spill| spill.is_retired()) {
            return Ok(None);
        }
        match spilled.damage.iter().find(|damage| !is_corrupt(damage)) {
            Some(passing) => Err(passing.error.clone()),
            None => Ok(Some(Rows { base: Some(Base::new(self.below.budget(), page)), spilled })),
        }
    }
}

/// The first blocks that `inputs` need.
fn blocks_of(inputs: &[Input]) -> Vec<Address> {
    let mut blocks = Vec::new();
    for input in inputs {
        if let Input::OnDisk((node, range), spills) = input {
            for block in spill_blocks(spills, range) {
                if !blocks.contains(&block) {
                    blocks.push(block);
                }
            }
            blocks.push(node.leaf().child.address);
        }
        if blocks.len() >= LOOK_AHEAD {
            break;
        }
    }
    blocks
}

impl Iterator for Inputs<'_> {
    type Item = Result<Option<Rows>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(match self.rest.next()? {
            Input::Ready(base) => Ok(Some(Rows { base, ..Rows::default() })),
            Input::OnDisk(member, spills) => self.read(member, &spills),
            Input::Moved => Ok(None),
        })
    }
}
