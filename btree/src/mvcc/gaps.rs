//! *Gaps*: ranges that scans have found to hold nothing but deletions, and can jump over.
//!
//! A queue's deleted rows lie just where each scan starts, and while a snapshot still sees them they
//! cannot be merged away. A gap only saves time, so any of them may be forgotten.
//!
//! A gap is first *proposed*. From then on each write to one of its keys cuts that key out, before
//! its commit is published. The proposer looks for writes that came earlier, and then confirms it.

use std::sync::Arc;

use tierstone_blockmgr::sync::Mutex;

use crate::memory::{Guard, Memory, Shared, Slot};
use crate::page::{Commit, KeyRange};

/// Each change copies the list.
const MOST_GAPS: usize = 128;

/// A gap that so many writes have cut costs them more than it saves.
const MOST_CUTS: u8 = 64;

/// Joined gaps are of no use to a reader that is older than either. So the newer must have been
/// there for as many commits as lie between the two, or for this many.
const SETTLED_AFTER: u64 = 4096;

#[derive(Clone)]
struct Gap {
    range: Arc<KeyRange>,
    /// No reader from this commit on sees a row in it. `None` while it is only proposed.
    from: Option<Commit>,
    proposal: u64,
    cuts: u8,
}

impl Gap {
    fn over(&self, range: KeyRange) -> Self {
        Self { range: Arc::new(range), ..*self }
    }

    /// Takes in `next` if they touch, and few readers at `now` would miss either.
    fn absorb(&mut self, next: &Self, now: Commit) -> bool {
        let (Some(a), Some(b)) = (self.from, next.from) else { return false };
        let age = now.0.saturating_sub(a.max(b).0);
        let joins =
            self.range.end == next.range.start && age >= a.0.abs_diff(b.0).min(SETTLED_AFTER);
        if joins {
            self.range = Arc::new(KeyRange::new(&self.range.start, &next.range.end));
            (self.from, self.cuts) = (Some(a.max(b)), self.cuts.min(next.cuts));
        }
        joins
    }
}

/// Ranges that may become gaps.
pub(crate) struct Proposal {
    number: u64,
    pub ranges: Vec<KeyRange>,
}

pub(crate) struct Gaps {
    /// Sorted and disjoint. The slot is empty rather than the list.
    list: Slot<Vec<Gap>>,
    /// Held to replace the list. It counts the proposals.
    changing: Mutex<u64>,
    memory: Arc<Memory>,
}

/// Where in `gaps` the one that holds `key` is.
#[inline]
fn position(gaps: &[Gap], key: &[u8]) -> Option<usize> {
    let at = gaps.partition_point(|gap| &gap.range.end[..] <= key);
    gaps.get(at).is_some_and(|gap| &gap.range.start[..] <= key).then_some(at)
}

impl Gaps {
    pub(super) fn new(memory: Arc<Memory>) -> Self {
        Self { list: Slot::new(None), changing: Mutex::default(), memory }
    }

    fn all<'g>(&'g self, guard: &'g Guard) -> &'g [Gap] {
        self.list.load(guard).map_or(&[], |list| list.get())
    }

    fn change<R>(&self, change: impl FnOnce(&mut Vec<Gap>, &mut u64) -> R) -> R {
        let mut garbage = self.memory.garbage();
        let mut proposals = self.changing.lock();
        let mut gaps = self.all(&self.memory.pin()).to_vec();
        garbage.bytes = (size_of_val(&gaps[..]) + size_of::<KeyRange>()) as u64;
        let result = change(&mut gaps, &mut proposals);
        while gaps.len() > MOST_GAPS {
            let worth =
                |&i: &usize| (MOST_CUTS - gaps[i].cuts, gaps[i].from.unwrap_or(Commit::MAX));
            gaps.remove((0..gaps.len()).min_by_key(worth).expect("there are many"));
        }
        self.list.replace((!gaps.is_empty()).then(|| Shared::new(gaps)), &mut garbage);
        result
    }

    /// The gaps that a reader at `at` is in or has come to at `edge`, as one range. Going `backward`,
    /// `edge` is the key above those that are left.
    #[inline]
    pub fn ahead(&self, edge: &[u8], at: Commit, backward: bool) -> Option<KeyRange> {
        if self.list.is_empty() {
            return None;
        }
        let guard = self.memory.pin();
        let (gaps, mut reached) = (self.all(&guard), edge);
        let usable = |gap: &&Gap| gap.from.is_some_and(|from| from <= at);
        if backward {
            let below = &gaps[..gaps.partition_point(|gap| &gap.range.start[..] < edge)];
            for Gap { range, .. } in below.iter().rev().take_while(usable) {
                if &range.end[..] < reached {
                    break;
                }
                reached = &range.start;
            }
        } else {
            let above = &gaps[gaps.partition_point(|gap| &gap.range.end[..] <= edge)..];
            for Gap { range, .. } in above.iter().take_while(usable) {
                if &range.start[..] > reached {
                    break;
                }
                reached = &range.end;
            }
        }
        (reached != edge).then(|| KeyRange::new(edge.min(reached), edge.max(reached)))
    }

    /// Call it after giving `key` a value under its leaf's latch, and before publishing that.
    #[inline]
    pub fn cut_out(&self, key: &[u8]) {
        if !self.list.is_empty() && position(self.all(&self.memory.pin()), key).is_some() {
            self.change(|gaps, _| {
                let Some(at) = position(gaps, key) else { return };
                let gap = Gap { cuts: gaps[at].cuts + 1, ..gaps[at].clone() };
                let rest = gap.range.without(&KeyRange::only(key)).filter(|_| gap.cuts < MOST_CUTS);
                gaps.splice(at..=at, rest.map(|range| gap.over(range)));
            });
        }
    }

    /// Proposes the parts of `range` that are in no gap yet.
    pub fn propose(&self, range: &KeyRange) -> Proposal {
        self.change(|gaps, proposals| {
            *proposals += 1;
            let (mut ranges, mut rest) = (Vec::new(), range.clone());
            for gap in gaps.iter().filter(|gap| gap.range.overlaps(range)) {
                ranges.push(KeyRange::new(&rest.start, &gap.range.start));
                rest.start = gap.range.end.clone();
            }
            ranges.push(rest);
            ranges.retain(|range| !range.is_empty());
            let proposed = |range: &KeyRange| Gap {
                range: Arc::new(range.clone()),
                from: None,
                proposal: *proposals,
                cuts: 0,
            };
            gaps.extend(ranges.iter().map(proposed));
            gaps.sort_by(|a, b| a.range.start[..].cmp(&b.range.start[..]));
            Proposal { number: *proposals, ranges }
        })
    }

    /// Confirms what writes have left of the ranges that are still in `proposal`, for readers from
    /// `at` on, and forgets the others.
    pub fn confirm(&self, proposal: &Proposal, at: Commit) {
        self.change(|gaps, _| {
            gaps.retain_mut(|gap| {
                if gap.proposal == proposal.number {
                    gap.from = KeyRange::find(&proposal.ranges, &gap.range.start).map(|_| at);
                }
                gap.proposal != proposal.number || gap.from.is_some()
            });
            gaps.dedup_by(|next, gap| gap.absorb(next, at));
        });
    }

    /// Forgets them all.
    pub fn clear(&self) {
        if !self.list.is_empty() {
            self.change(|gaps, _| gaps.clear());
        }
    }
}
