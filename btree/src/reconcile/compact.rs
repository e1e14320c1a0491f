//! The tree's part in compaction. Each pass is ordinary reconciliation, so it stops nobody.

use tierstone_blockmgr::{Address, Error, Result};

use super::Below;
use super::group::{Attempt, Group, Method};
use super::leaves::{IfBusy, Reconciler, alone};
use super::reserve::{merge_cost, room_for};
use crate::node::{Inner, Side};
use crate::page::{Child, Key, KeyRange, Page, SpillIndex, hash};

/// How many bytes of leaves are repacked or moved together.
const RUN: usize = 256 << 10;

/// How many leaves are read to guess what repacking would gain.
const SAMPLES: u64 = 64;

/// Makes passes over the whole tree. Each calls `pause` between its steps, with no lock held, and
/// ends early if that gives `false`. It returns whether it got to the end.
pub struct Compactor<'a> {
    reconciler: &'a Reconciler,
    below: &'a Below,
}

impl<'a> Compactor<'a> {
    pub(crate) fn new(reconciler: &'a Reconciler) -> Self {
        Self { reconciler, below: &reconciler.below }
    }

    /// Runs `step` from the first key on. It returns where the next begins, if anywhere.
    fn pass<E: From<Error>>(
        &self,
        mut pause: impl FnMut() -> Result<bool, E>,
        step: impl Fn(&[u8]) -> Result<Option<Key>>,
    ) -> Result<bool, E> {
        let mut rest = KeyRange::all();
        while !self.would_use_up_reserve()?
            && let Some(next) = step(&rest.start)?
        {
            rest.start = next;
            self.below.cache.make_room();
            if !pause()? {
                return Ok(false);
            }
            if rest.is_empty() {
                break;
            }
        }
        Ok(true)
    }

    /// On a full disk, a frozen snapshot would keep the old blocks while the new took the reserve.
    fn would_use_up_reserve(&self) -> Result<bool> {
        Ok(self.below.mvcc.frozen().any() && room_for(self.below, 2 * RUN as u64)?.is_none())
    }

    /// Runs `work` on the run of leaves from that for `key` on. Returns where it ends.
    fn with_run(
        &self,
        key: &[u8],
        work: &mut dyn FnMut(&mut Group) -> Attempt<Key>,
    ) -> Result<Option<Key>> {
        let run = |parent: &Inner, i| i..parent.slots.len().min(i + RUN / self.below.page_size);
        self.reconciler.with_group(key, IfBusy::Wait, &run, work)
    }

    /// Merges every spill into its leaves. On a full disk it takes as many leaves at a time as the
    /// reserve has room for.
    pub fn merge_spills<E: From<Error>>(
        &self,
        pause: impl FnMut() -> Result<bool, E>,
    ) -> Result<bool, E> {
        let Below { cache, mvcc, nodes, page_size, .. } = self.below;
        self.pass(pause, |from| {
            let Some(key) = cache.next_spilled(nodes.top(), from)? else { return Ok(None) };
            let _resident = cache.locate(nodes.top(), &key, Side::At, None)?;
            let parent = nodes.with_path(&key, |path, _| {
                let state = path.leaf_parent()?.0.latch.lock();
                let spilled: u64 = state.spills.indexes().map(SpillIndex::stored_bytes).sum();
                Some((merge_cost(&state), spilled, path.range().end))
            });
            let Some((cost, spilled, end)) = parent else { return Ok(Some(key)) };
            let (room, free) = (room_for(self.below, cost)?, self.below.blocks().space().free);
            // Until its last leaf is merged, a spill's rows may be on the disk twice.
            let spare = free.saturating_sub(spilled) as usize / 4 / page_size;
            if room.is_none() && (spare == 0 || mvcc.frozen().any()) {
                return Ok(Some(end));
            }
            self.reconciler.merge_spills_of(&key, IfBusy::Wait, &|parent, i| match room {
                Some(_) => 0..parent.slots.len(),
                None => i..parent.slots.len().min(i + spare),
            })
        })
    }

    /// Reconciles each run of leaves whose rows would fit in a quarter fewer pages.
    pub fn repack<E: From<Error>>(
        &self,
        pause: impl FnMut() -> Result<bool, E>,
    ) -> Result<bool, E> {
        let repack = |group: &mut Group| {
            if let Err(refusal) = group.load(|_| true)? {
                return Ok(Err(refusal));
            }
            let size: usize = group.pages().map(Page::size_with_whole_keys).sum();
            if size.div_ceil(self.below.page_size) * 4 > group.leaves().len() * 3 {
                return Ok(Ok(group.range().end));
            }
            Ok(group.reconcile(Method { dense: true, ..Method::default() })?.map(|done| done.end))
        };
        self.pass(pause, |key| self.with_run(key, &mut { repack }))
    }

    /// Moves every block that ends past `boundary`, but for spills. Inner pages follow at the next
    /// checkpoint.
    pub fn evacuate<E: From<Error>>(
        &self,
        boundary: u64,
        pause: impl FnMut() -> Result<bool, E>,
    ) -> Result<bool, E> {
        let beyond = |address: Address| address.extent().end > boundary;
        let evacuate = |group: &mut Group| {
            self.mark_inner_pages(&group.range().start, beyond);
            if let Err(refusal) = group.load(|leaf| leaf.child.has_large)? {
                return Ok(Err(refusal));
            }
            group.choose(|leaf, page| {
                let mut large = page.into_iter().flat_map(Page::large_values);
                beyond(leaf.child.address) || large.any(|large| beyond(large.address))
            });
            let how = Method { dense: true, evacuate: Some(boundary), ..Method::default() };
            Ok(group.reconcile(how)?.map(|done| done.end))
        };
        self.pass(pause, |key| {
            // A leaf with large values may move far more than a run's worth, so it goes alone.
            let run = |parent: &Inner, i: usize| {
                let children = &parent.latch.lock().children[i..];
                let plain = children.iter().take_while(|child| !child.has_large).count();
                i..i + plain.clamp(1, RUN / self.below.page_size)
            };
            self.reconciler.with_group(key, IfBusy::Wait, &run, &mut { evacuate })
        })
    }

    /// Has the inner pages on the way to `key` written again, if they are `beyond`.
    fn mark_inner_pages(&self, key: &[u8], beyond: impl Fn(Address) -> bool) {
        self.below.nodes.with_path(key, |path, _| {
            for pair in path.steps.windows(2) {
                let [(above, i), (node, _)] = pair else { unreachable!("windows of two") };
                if beyond(above.latch.lock().children[*i].address) {
                    node.latch.lock().changes += 1;
                }
            }
        });
    }

    /// By what factor the leaves would shrink if they were full, to judge from a few. A sparse
    /// leaf's block is small too, so what it wastes is the rest of its last sector.
    pub fn repacking_gain(&self) -> Result<f64> {
        let (mut now, mut packed) = (1.0, 1.0);
        for sample in 0..SAMPLES {
            let Some((address, page)) = self.sample(sample)? else { continue };
            let per_page = (self.below.page_size / page.size_with_whole_keys().max(1)).max(1);
            let sectors = |bytes: usize| bytes.next_multiple_of(512) + Child::LEN;
            now += sectors(address.stored_len()) as f64;
            packed += sectors(address.stored_len() * per_page) as f64 / per_page as f64;
        }
        Ok(now / packed)
    }

    /// The leaf that random turns lead to, the same for each `seed`.
    fn sample(&self, seed: u64) -> Result<Option<(Address, Page)>> {
        let Below { cache, nodes, .. } = self.below;
        let mut random = seed;
        let turn = |children: usize| {
            random = hash(&random.wrapping_add(1).to_le_bytes());
            random as usize % children
        };
        let Some(key) = cache.wander(nodes.top(), turn)? else { return Ok(None) };
        let found = self.reconciler.with_group(&key, IfBusy::Skip, &alone, &mut |group| {
            let address = group.leaves().next().map_or(Address::NONE, |leaf| leaf.child.address);
            Ok(group
                .load(|_| true)?
                .map(|()| group.pages().next().map(|page| (address, page.copy()))))
        })?;
        Ok(found.flatten())
    }
}
