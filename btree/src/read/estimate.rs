//! Guessing how much a range holds, from its inner pages and a few of its leaves.
//!
//! A parent knows roughly what each of its leaves holds. A leaf's chance to be read follows that, and
//! what is found in it counts for as much more as that chance was small. So the answer is right on
//! average whatever the parents believe, and close to it where they are.

use tierstone_blockmgr::Result;

use super::{Cursor, Reader};
use crate::memory::Shared;
use crate::mvcc::{Snapshot, Source};
use crate::node::{Change, Inner, Node, Overlay, Side};
use crate::page::{Child, KeyRange, narrow};

const SAMPLED_LEAVES: usize = 16;

/// The most inner nodes of one level that are looked at.
const SAMPLED_PARENTS: usize = 64;

/// The first versions of an overlay stand for the rest.
const SAMPLED_VERSIONS: usize = 8;

/// The size of a row, where nothing else is known.
const USUAL_ROW: f64 = 64.0;

/// A child that has keys in the range.
struct Candidate {
    parent: Shared<Node>,
    at: usize,
    range: KeyRange,
    /// How many like it, it stands for.
    weight: f64,
}

/// About the rows and the bytes of a leaf, and whether it has large values, whose bytes could be any.
/// `is_deleted` says that a tombstone covers its block.
fn guess(child: Child, overlay: Option<&Overlay>, is_deleted: bool) -> [f64; 3] {
    let stored = if is_deleted { 0.0 } else { child.address.stored_len() as f64 };
    let mut rows = child.rows.get().filter(|_| !is_deleted).unwrap_or(stored / USUAL_ROW);
    let mut bytes = 2.0 * stored;
    if let Some(overlay) = overlay {
        let (mut size, mut gained) = (1.0, 0.0);
        for version in overlay.newest().take(SAMPLED_VERSIONS) {
            size += version
                .history()
                .take(SAMPLED_VERSIONS)
                .map(|version| version.size() as f64)
                .sum::<f64>();
            gained += if version.change() == Change::Delete { -1.0 } else { 1.0 };
        }
        let (filled, before) = (overlay.filled() as f64, rows.max(1.0));
        rows = (rows + gained * filled / size).max(rows / 64.0);
        bytes = if gained > 0.0 { bytes + filled } else { bytes * rows / before };
    }
    let spilled = f64::from(child.spills != 0 && !is_deleted);
    [rows + spilled, bytes + spilled * USUAL_ROW, f64::from(child.has_large && !is_deleted)]
}

/// Picks at most `count` of `items`, evenly spaced by their `shares`. Each comes with how many items
/// of its share it stands for.
fn sample<T>(items: Vec<T>, shares: &[f64], count: usize) -> Vec<(T, f64)> {
    if items.len() <= count {
        return items.into_iter().map(|item| (item, 1.0)).collect();
    }
    let (step, mut reached) = (shares.iter().sum::<f64>() / count as f64, 0.5);
    let pick = |(item, &share): (T, &f64)| {
        let before: f64 = reached;
        reached += share / step;
        let hits = reached.floor() - before.floor();
        (hits > 0.0).then(|| (item, hits * step / share))
    };
    items.into_iter().zip(shares).filter_map(pick).collect()
}

fn children_within<'a>(
    node: &'a Shared<Node>,
    range: &'a KeyRange,
    weight: f64,
) -> impl Iterator<Item = Candidate> + 'a {
    let inner: &Inner = node.inner();
    (inner.route(&range.start, Side::At)..=inner.route(&range.end, Side::Below)).map(move |at| {
        let mut own = KeyRange::all();
        narrow(&inner.keys, at, &mut own);
        own.clip(range);
        Candidate { parent: node.clone(), at, range: own, weight }
    })
}

impl Reader {
    /// Does the work of `Tree::estimate`.
    pub(crate) fn estimate(
        &self,
        range: &KeyRange,
        snapshot: &Snapshot,
        size_of: impl Fn(&[u8], usize) -> Option<usize>,
    ) -> Result<(u64, u64)> {
        let mut leaves = range.is_empty().then(Vec::new);
        while leaves.is_none() {
            let source = Source::new(&self.mvcc, Some(snapshot), &self.memory.pin());
            let chosen = self.choose_leaves(source, range);
            source.note_descent();
            leaves = chosen?;
        }
        let (mut rows, mut bytes) = (0.0, 0.0);
        for (range, weight) in leaves.into_iter().flatten() {
            let mut cursor = Cursor::new(snapshot.clone(), range, false);
            cursor.skip_large_values();
            while cursor.advance(self)? {
                let size =
                    size_of(cursor.key(), cursor.unread_len().unwrap_or(cursor.value().len()));
                size.inspect(|&size| (rows, bytes) = (rows + weight, bytes + weight * size as f64));
            }
        }
        self.cache.make_room();
        Ok((rows.round() as u64, bytes.round() as u64))
    }

    /// The ranges of the leaves to read, each with its weight. `None` means that the tree has moved on.
    fn choose_leaves(
        &self,
        source: Source,
        range: &KeyRange,
    ) -> Result<Option<Vec<(KeyRange, f64)>>> {
        let Some(ranges) = source.confirm(&self.memory.pin()).cloned() else { return Ok(None) };
        let is_deleted =
            |child: &Candidate| ranges.tombstones.delete_all(&child.range, source.ranges_at);
        let mut level = Vec::from_iter(children_within(source.top(&self.nodes), range, 1.0));
        while level.first().is_some_and(|child| child.parent.inner().level > 1) {
            // Only what is in memory can have been written over a tombstone.
            level.retain(|child| {
                !(child.parent.inner().slots[child.at].is_empty() && is_deleted(child))
            });
            let (shares, mut below) =
                (Vec::from_iter(level.iter().map(|child| child.weight)), Vec::new());
            for (child, times) in sample(level, &shares, SAMPLED_PARENTS) {
                let Some(node) = self.cache.child(child.parent.inner(), child.at)? else {
                    self.nodes.await_successors();
                    return Ok(None);
                };
                below.extend(children_within(&node, &child.range, child.weight * times));
            }
            level = below;
        }
        let guess_of = |leaf: &Candidate| {
            let (parent, guard) = (leaf.parent.inner(), self.memory.pin());
            let child = parent.latch.lock().children[leaf.at];
            let overlay = parent.slots[leaf.at]
                .load(&guard)
                .and_then(|node| node.get().leaf().overlay.load(&guard));
            guess(child, overlay.as_deref(), is_deleted(leaf)).map(|amount| amount * leaf.weight)
        };
        let guesses = Vec::from_iter(level.iter().map(guess_of));
        let totals = [0, 1, 2].map(|which| guesses.iter().map(|guess| guess[which]).sum::<f64>());
        // A leaf that seems empty keeps a small chance.
        let share = |guess: &[f64; 3]| {
            guess.iter().zip(totals).map(|(part, all)| part / all.max(1.0)).sum::<f64>() + 1e-9
        };
        let shares = Vec::from_iter(guesses.iter().map(share));
        let chosen = sample(level, &shares, SAMPLED_LEAVES).into_iter();
        Ok(Some(chosen.map(|(leaf, times)| (leaf.range, leaf.weight * times)).collect()))
    }
}
