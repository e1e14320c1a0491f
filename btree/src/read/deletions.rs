//! Turning a long run of deletions that a scan has met into a gap, for the next scan to jump over.

use tierstone_blockmgr::Result;

use super::Reader;
use crate::mvcc::Snapshot;
use crate::node::{Change, Side, Version};
use crate::page::{Commit, Key, KeyRange};

/// Noting a gap costs about as much as so many steps. The model checker gets few.
const WORTH_A_GAP: u64 = if cfg!(shuttle) { 2 } else { 16 };

/// What a cursor has passed since its last row.
pub(super) struct Deletions {
    /// From the first deleted key to the last. The cursor's snapshot has no row in it.
    range: KeyRange,
    steps: u64,
    /// Whether a gap has taken it part of the way.
    pub has_jumped: bool,
}

impl Deletions {
    /// Adds a step that has passed `range`.
    pub fn add<'a>(run: &'a mut Option<Box<Self>>, range: &KeyRange) -> &'a mut Self {
        let run = run.get_or_insert_with(|| {
            Box::new(Self { range: range.clone(), steps: 0, has_jumped: false })
        });
        run.range.widen(range);
        run.steps += 1;
        run
    }

    /// Adds the steps that finding the next leaf is worth. A gap that ends just short of the last one's
    /// end, as a queue's does, is extended at once.
    pub fn add_descent(&mut self, has_finished_leaf: bool) {
        self.steps += WORTH_A_GAP / if has_finished_leaf && self.has_jumped { 1 } else { 2 };
    }

    /// Call it once the run has ended. There is no row from `origin` up to it either.
    pub fn note(mut self, reader: &Reader, snapshot: &Snapshot, origin: Option<Key>) {
        if self.steps < WORTH_A_GAP || snapshot.frozen().is_some() {
            return;
        }
        self.range.start = origin.unwrap_or(self.range.start);
        let (mvcc, at) = (&reader.mvcc, snapshot.commit());
        let mut proposal = mvcc.gaps().propose(&self.range);
        proposal.ranges.retain(|range| stays_empty(reader, range, at).unwrap_or(false));
        // Only while the snapshot holds the horizon back is every later write in an overlay, and every
        // later load listed. So that is asked last.
        if mvcc.current_ranges().is_loading(&self.range, at) || snapshot.frozen().is_some() {
            proposal.ranges.clear();
        }
        mvcc.gaps().confirm(&proposal, at);
    }
}

/// Whether no commit after `at` has so far given a key in `range` a value.
fn stays_empty(reader: &Reader, range: &KeyRange, at: Commit) -> Result<bool> {
    let (mut rest, mut part) = (range.clone(), range.clone());
    while !rest.is_empty() {
        let node =
            reader.cache.locate(reader.nodes.top(), &rest.start, Side::At, Some(&mut part))?;
        // A writer that has the latch after this finds the proposal.
        if node.leaf().latch.lock().retired {
            continue;
        }
        let overlay = node.leaf().overlay.get(&reader.memory.pin());
        let later = |newest| Version::history(newest).take_while(|version| version.commit() > at);
        let mut versions =
            overlay.iter().flat_map(|overlay| overlay.within(&rest, false)).flat_map(later);
        if versions.any(|version| version.change() != Change::Delete) {
            return Ok(false);
        }
        drop(versions);
        rest.start = Key::from_slice(&part.end);
    }
    Ok(true)
}
