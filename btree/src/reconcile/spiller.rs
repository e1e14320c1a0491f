//! Writing the versions of many leaves of one parent as a spill, without reading any leaf.
//!
//! If the parent would have too many spills, the new one also takes the live rows of the newest.
//! The spills of several parents are made together, so that they share their reads and writes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::{Address, BlockReader, BlockWriter, Error, Result};

use super::Below;
use super::cutoff::Cutoff;
use super::leaves::{IfBusy, claim};
use super::spill_writer::SpillWriter;
use super::warmth::carry_over;
use crate::cache::Storage;
use crate::memory::Shared;
use crate::node::{Attachment, Leaf, Node, Overlay, Refusal, Spill, SpilledLeaf, Spills, Unlinked};
use crate::page::{
    Child, Edits, Key, KeyRange, MAX_SPILL_INDEXES, MAX_SPILLS, Page, SpillIndex, newest_of,
};

/// Combining holds all the pages in memory. For more bytes of them than this, a merge is made.
const MOST_COMBINED: usize = 2 << 20;

/// Leaves of one parent to spill.
pub(super) struct SpillJob {
    /// A key under that parent.
    pub key: Key,
    /// In key order.
    pub leaves: Vec<Shared<Node>>,
    /// About how many rows they have to give, and how many bytes.
    pub rows: u64,
    pub bytes: u64,
    /// How many spills the parent may have afterwards.
    pub most_spills: usize,
}

#[derive(Clone, Copy)]
pub(super) enum SpillOutcome {
    Done,
    /// Another thread was in the way, and nothing has changed.
    Busy,
    /// The parent's spills are damaged or too large. Nothing has changed.
    MustMerge,
}

/// A claimed leaf.
struct Giver<'a> {
    leaf: &'a Leaf,
    overlay: Shared<Overlay>,
    key: Key,
}

/// The parent as it was when the work began.
struct Layout {
    spills: Spills,
    /// How many of them stay as they are.
    kept: usize,
    /// To tell the others' live rows from their dead ones: the keys between the leaves, and each
    /// leaf's bits.
    leaves: Option<(Page, Vec<u8>)>,
}

/// How many of `spills` stay when one with so many `rows` is added. Each row is written again only
/// when its spill about doubles, so that is seldom.
fn kept(spills: &Spills, mut rows: u64, most: usize) -> usize {
    let (all, mut kept) = (spills.all(), spills.all().len());
    let rows_of = |i: usize| u64::from(all[i].index.rows);
    if most == MAX_SPILLS {
        // The disk may be full, and its reserve has room only for the last.
        return kept.min(most - 1);
    }
    if kept >= most {
        while kept >= most || kept > 0 && rows_of(kept - 1) <= rows {
            kept -= 1;
            rows += rows_of(kept);
        }
    }
    kept
}

impl Layout {
    fn combined(&self) -> &[Arc<Spill>] {
        &self.spills.all()[self.kept..]
    }

    /// The blocks of the spills that are combined, the newest first, each with its spill's bit.
    fn combined_blocks(&self) -> impl Iterator<Item = (Address, u8)> {
        let newest_first = self.spills.indexes().enumerate().skip(self.kept).rev();
        newest_first.flat_map(|(i, index)| index.blocks.iter().map(move |&block| (block, 1 << i)))
    }

    /// The live rows of those. `later` are the blocks that other parents will want.
    fn read_combined(
        &self,
        storage: &Storage,
        reader: &mut BlockReader,
        later: &[Address],
    ) -> Result<Edits> {
        let mut edits = Edits::default();
        let Some((keys, bits)) = &self.leaves else { return Ok(edits) };
        for (done, (address, bit)) in self.combined_blocks().enumerate() {
            let own = || self.combined_blocks().skip(done + 1).map(|(block, _)| block);
            let next = || own().chain(later.iter().copied()).collect();
            let page = Arc::new(storage.read_spill_page(address, reader, next)?);
            let (rows, mut leaf) = (0..page.count(), None::<(usize, Key)>);
            edits.add(page, rows, |key| {
                if leaf.as_ref().is_none_or(|(_, end)| key >= &end[..]) {
                    let at = keys.part_for(key);
                    let end = if at < keys.count() { keys.key(at) } else { KeyRange::all().end };
                    leaf = Some((at, end));
                }
                leaf.as_ref().is_some_and(|(at, _)| bits[*at] & bit != 0)
            });
        }
        edits.sort();
        Ok(edits)
    }
}

/// A job whose leaves are claimed.
struct Task<'a> {
    givers: Vec<Giver<'a>>,
    layout: Layout,
}

impl<'a> Task<'a> {
    /// Call it after reading the cutoff.
    fn new(below: &Below, job: &'a SpillJob) -> Result<Self, SpillOutcome> {
        let Below { nodes, memory, .. } = below;
        let guard = memory.pin();
        let giver = |leaf: &'a Leaf| {
            let overlay = leaf.overlay.get(&guard).filter(|overlay| !overlay.has_large_value())?;
            (!leaf.latch.lock().retired).then(|| Giver { leaf, key: overlay.first_key(), overlay })
        };
        let givers: Vec<_> = job.leaves.iter().filter_map(|node| giver(node.leaf())).collect();
        drop(guard);
        let layout = givers.first().and_then(|first| {
            nodes.with_parent(nodes.top(), (first.leaf, &first.key), |parent, state, _| {
                let kept = kept(&state.spills, job.rows, job.most_spills);
                let bits = || state.children.iter().map(|child| child.spills).collect();
                let leaves =
                    (kept < state.spills.all().len()).then(|| (parent.keys.copy(), bits()));
                Layout { spills: state.spills.clone(), kept, leaves }
            })
        });
        let layout = layout.ok_or(SpillOutcome::Busy)?;
        if layout.combined_blocks().count() * below.page_size > MOST_COMBINED {
            return Err(SpillOutcome::MustMerge);
        }
        Ok(Self { givers, layout })
    }

    /// Hands the new spill's blocks to `blocks`. There is none if no row is left for it.
    fn draft(
        &self,
        below: &Below,
        cutoff: &Cutoff,
        older: Result<Edits>,
        blocks: &mut BlockWriter,
    ) -> Result<Result<Option<Arc<Spill>>, SpillOutcome>> {
        let Self { givers, layout } = self;
        let older = match older {
            _ if layout.combined().iter().any(|old| old.is_retired()) => {
                return Ok(Err(SpillOutcome::Busy));
            }
            Err(Error::Corrupt { .. }) => return Ok(Err(SpillOutcome::MustMerge)),
            other => other?,
        };
        let newer = givers.iter().flat_map(|giver| cutoff.due_rows(Some(&giver.overlay)));
        let mut rows = newest_of(newer, older.iter()).peekable();
        if rows.peek().is_none() {
            return Ok(Ok(None));
        }
        let staying: usize = layout.spills.indexes().take(layout.kept).map(SpillIndex::size).sum();
        let limit = MAX_SPILL_INDEXES.saturating_sub(staying);
        let mut writer = SpillWriter::new(blocks, below.page_size, givers[0].leaf.child.address);
        for row in rows {
            writer.push(row)?;
            if writer.index_size() > limit {
                return Ok(Err(SpillOutcome::MustMerge));
            }
        }
        let index = writer.finish(limit)?.ok_or(SpillOutcome::MustMerge);
        Ok(index.map(|index| Some(Spill::new(below.budget(), index, layout.kept))))
    }
}

/// Does jobs of different parents, and returns what came of each. Only the first may wait for its
/// leaves, since nothing else is claimed then.
pub(super) fn spill(
    below: &Below,
    jobs: &[&SpillJob],
    if_busy: IfBusy,
) -> Result<Vec<SpillOutcome>> {
    let storage = below.cache.storage();
    let _gate = storage.gate().read();
    let if_busy = [if_busy].into_iter().chain(std::iter::repeat(IfBusy::Skip));
    let claims: Vec<_> = (jobs.iter().zip(if_busy))
        .map(|(job, if_busy)| claim(job.leaves.iter().map(|node| node.leaf()), if_busy))
        .collect();
    let cutoff = Cutoff::now(&below.mvcc);
    let tasks: Vec<_> = (jobs.iter().zip(&claims))
        .map(|(job, claims)| {
            claims.as_ref().map_or(Err(SpillOutcome::Busy), |_| Task::new(below, job))
        })
        .collect();

    let combined = tasks.iter().flatten().flat_map(|task| task.layout.combined_blocks());
    let combined: Vec<_> = combined.map(|(block, _)| block).collect();
    let (mut blocks, mut reader, mut later) =
        (below.blocks().writer(), BlockReader::default(), &combined[..]);
    blocks.fill_holes();
    blocks.expect(combined.iter().map(|block| block.stored_len() as u64).sum());
    blocks.expect(jobs.iter().map(|job| job.bytes * 3 / 4).sum());
    let mut drafts = Vec::new();
    for task in &tasks {
        let first = blocks.written().len();
        let draft = match task {
            Ok(task) => {
                later = &later[task.layout.combined_blocks().count()..];
                let older = task.layout.read_combined(storage, &mut reader, later);
                task.draft(below, &cutoff, older, &mut blocks)?.map(|spill| (task, spill))
            }
            Err(outcome) => Err(*outcome),
        };
        drafts.push((draft, blocks.written()[first..].to_vec()));
    }
    blocks.flush()?;
    blocks.keep();

    let adopt = |(task, spill): (&Task, Option<Arc<Spill>>)| {
        let written = u64::from(spill.is_some());
        let unlinked = install(below, &cutoff, task, spill).map_err(|_| SpillOutcome::Busy)?;
        below.tally.spills.fetch_add(written, Relaxed);
        below.tally.spills_combined.fetch_add(unlinked.spills.len() as u64, Relaxed);
        Ok(unlinked)
    };
    let outcomes = drafts.into_iter().map(|(draft, pages)| {
        let (outcome, needless) = match draft.and_then(adopt) {
            Ok(unlinked) => (SpillOutcome::Done, unlinked),
            Err(outcome) => (outcome, Unlinked { pages, spills: Vec::new() }),
        };
        storage.free(needless);
        outcome
    });
    Ok(outcomes.collect())
}

/// Links the spill in, and replaces each leaf by one with the rows and versions that stay.
fn install(
    below: &Below,
    cutoff: &Cutoff,
    Task { givers, layout }: &Task,
    spill: Option<Arc<Spill>>,
) -> Result<Unlinked, Refusal> {
    let memory = &below.memory;
    let stub = |old: &Leaf, gave_rows: bool| {
        let spills = old.child.spills | u8::from(gave_rows);
        Leaf::stub(memory.budget(), Child { spills, ..old.child })
    };
    let mut leaves: Vec<_> = (givers.iter())
        .map(|Giver { leaf: old, overlay, key }| {
            let mut rows = cutoff.due_rows(Some(overlay)).peekable();
            let gave_rows = rows.peek().is_some();
            let successor = carry_over(below, old, rows, || stub(old, gave_rows));
            SpilledLeaf { old, key, gave_rows, successor }
        })
        .collect();

    let mut garbage = memory.garbage();
    let mut latches: Vec<_> = givers.iter().map(|giver| giver.leaf.latch.lock()).collect();
    for (leaf, giver) in leaves.iter_mut().zip(givers) {
        // A writer may have replaced the overlay by a larger one.
        let overlay = giver.leaf.overlay.get(&memory.pin()).expect("a leaf keeps an overlay");
        for version in cutoff.staying(&overlay) {
            let node = leaf.successor.get_or_insert_with(|| stub(leaf.old, leaf.gave_rows));
            node.leaf().add(memory, version.key(), version.commit(), version.change());
        }
    }
    let attachment = Attachment { before: &layout.spills, kept: layout.kept, spill, leaves };
    let unlinked = below.nodes.attach(attachment, &mut garbage)?;
    let guard = memory.pin();
    for (giver, state) in givers.iter().zip(&mut latches) {
        giver.leaf.retire(state, &guard, &mut garbage);
    }
    Ok(unlinked)
}
