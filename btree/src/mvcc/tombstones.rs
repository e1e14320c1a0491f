//! The range tombstones that have yet to be swept. Adding one and looking a key up both take
//! logarithmic time, however many there are.
//!
//! They are kept in *runs*. Eight runs of one level make one of the next, which knows the last of
//! their commits to delete each key. It keeps them as its parts, for readers between those commits.

use std::sync::Arc;

use itertools::Itertools;

use crate::memory::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
use crate::page::{Commit, Key, KeyRange};

const FANOUT: usize = 8;

/// Keys that one commit was the last to delete.
#[derive(Clone)]
struct Piece {
    start: Arc<[u8]>,
    end: Arc<[u8]>,
    commit: Commit,
}

struct Run {
    oldest: Commit,
    newest: Commit,
    level: u8,
    /// How many ranges were deleted.
    ranges: usize,
    /// Sorted and disjoint.
    cover: Box<[Piece]>,
    parts: Box<[Arc<Run>]>,
    memory: Charge,
}

/// Two covers as one, in which the later commit counts.
fn combine(a: Vec<Piece>, b: &[Piece]) -> Vec<Piece> {
    fn edges(cover: &[Piece]) -> impl Iterator<Item = &Arc<[u8]>> {
        cover.iter().flat_map(|piece| [&piece.start, &piece.end])
    }
    let (mut rest, mut all) = ([&a[..], b], Vec::<Piece>::new());
    for (start, end) in edges(&a).merge(edges(b)).dedup().tuple_windows() {
        let covering = rest.iter_mut().filter_map(|rest| {
            if rest.first()?.end <= *start {
                *rest = &rest[1..];
            }
            rest.first().filter(|piece| piece.start <= *start).map(|piece| piece.commit)
        });
        let Some(commit) = covering.max() else { continue };
        match all.last_mut() {
            Some(last) if last.commit == commit && last.end == *start => last.end = end.clone(),
            _ => all.push(Piece { start: start.clone(), end: end.clone(), commit }),
        }
    }
    all
}

/// The memory of a run with this cover. Its keys count unless its `parts` have them.
fn memory_of(cover: &[Piece], parts: &[Arc<Run>]) -> usize {
    let keys = |piece: &Piece| piece.start.len() + piece.end.len() + 4 * ALLOCATION_OVERHEAD;
    let keys: usize = if parts.is_empty() { cover.iter().map(keys).sum() } else { 0 };
    size_of::<Run>() + size_of_val(cover) + size_of_val(parts) + keys + 3 * ALLOCATION_OVERHEAD
}

impl Run {
    /// Ends its charges and those of its parts, and returns their memory.
    fn release(&self) -> u64 {
        self.memory.release() + self.parts.iter().map(|part| part.release()).sum::<u64>()
    }
}

/// Calls `whole` for the largest runs that lie on one side of `at`, and `straddling` for those
/// that they are parts of.
fn divide<'a>(
    runs: &'a [Arc<Run>],
    at: Commit,
    whole: &mut impl FnMut(&'a Arc<Run>),
    straddling: &mut impl FnMut(&Run),
) {
    for run in runs {
        if run.newest <= at || at < run.oldest {
            whole(run);
        } else {
            straddling(run);
            divide(&run.parts, at, whole, straddling);
        }
    }
}

/// Immutable once it is shared. A clone shares the runs.
#[derive(Clone, Default)]
pub(crate) struct Tombstones(Vec<Arc<Run>>);

impl Tombstones {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many ranges they have deleted.
    pub fn ranges(&self) -> usize {
        self.0.iter().map(|run| run.ranges).sum()
    }

    /// The memory that a clone takes.
    pub(super) fn size(&self) -> usize {
        size_of_val(&self.0[..])
    }

    /// Adds sorted, disjoint ranges. Without `keeps_parts`, no reader may be before `commit`.
    pub(super) fn add(
        &mut self,
        budget: &Arc<Budget>,
        ranges: &[KeyRange],
        commit: Commit,
        keeps_parts: bool,
    ) {
        let piece = |range: &KeyRange| Piece {
            start: range.start[..].into(),
            end: range.end[..].into(),
            commit,
        };
        let cover: Box<[Piece]> = ranges.iter().map(piece).collect();
        self.0.push(Arc::new(Run {
            oldest: commit,
            newest: commit,
            level: 0,
            ranges: ranges.len(),
            memory: budget.charge(Gauge::Dirty, memory_of(&cover, &[])),
            cover,
            parts: Box::default(),
        }));
        while let Some(first) = self.0.len().checked_sub(FANOUT)
            && self.0[first..].iter().map(|run| run.level).all_equal()
        {
            let runs = self.0.split_off(first);
            let covers = runs.iter().map(|run| run.cover.to_vec());
            let cover = covers.tree_reduce(|a, b| combine(a, &b)).unwrap_or_default();
            let parts = if keeps_parts { &runs[..] } else { &[] };
            self.0.push(Arc::new(Run {
                oldest: runs.iter().map(|run| run.oldest).fold(commit, Commit::min),
                newest: runs.iter().map(|run| run.newest).fold(commit, Commit::max),
                level: runs[0].level + 1,
                ranges: runs.iter().map(|run| run.ranges).sum(),
                memory: budget.charge(Gauge::Dirty, memory_of(&cover, parts)),
                cover: cover.into(),
                parts: parts.into(),
            }));
        }
    }

    /// Calls `f` for runs that together are the tombstones up to `at`.
    #[inline]
    fn visit<'a>(&'a self, at: Commit, mut f: impl FnMut(&'a Arc<Run>)) {
        let mut if_due = |run: &'a Arc<Run>| {
            if run.newest <= at {
                f(run);
            }
        };
        divide(&self.0, at, &mut if_due, &mut |_| {});
    }

    /// Those up to `at`.
    pub fn up_to(&self, at: Commit) -> Self {
        let mut due = Vec::new();
        self.visit(at, |run| due.push(run.clone()));
        Self(due)
    }

    /// Removes those up to `at`, and returns their memory.
    pub(super) fn remove_up_to(&mut self, at: Commit) -> u64 {
        let (mut later, mut due, mut dissolved) = (Vec::new(), 0, 0);
        let mut sort = |run: &Arc<Run>| match run.newest <= at {
            true => due += run.release(),
            false => later.push(run.clone()),
        };
        divide(&self.0, at, &mut sort, &mut |run| dissolved += run.memory.release());
        self.0 = later;
        due + dissolved
    }

    /// Whether there is one up to `at`.
    pub fn any_due(&self, at: Commit) -> bool {
        self.0.iter().any(|run| run.oldest <= at)
    }

    /// The last commit up to `at` that deleted a range around `key`.
    #[inline]
    pub fn deleted(&self, key: &[u8], at: Commit) -> Option<Commit> {
        let mut last = None;
        self.visit(at, |run| {
            let piece = run.cover.get(run.cover.partition_point(|piece| &*piece.end <= key));
            last = last.max(piece.filter(|piece| &*piece.start <= key).map(|piece| piece.commit));
        });
        last
    }

    /// Narrows `range` at its end, or at its start if `backward`, until [`Tombstones::deleted`] gives
    /// one answer for all of it. Returns that answer.
    pub fn narrow(&self, range: &mut KeyRange, at: Commit, backward: bool) -> Option<Commit> {
        let (mut start, mut end, mut last) = (&range.start[..], &range.end[..], None);
        self.visit(at, |run| {
            let cover = &run.cover[..];
            let (piece, is_inside);
            if backward {
                let Some(found) =
                    cover[..cover.partition_point(|piece| &*piece.start < end)].last()
                else {
                    return;
                };
                (piece, is_inside) = (found, end <= &*found.end);
                start = start.max(if is_inside { &piece.start } else { &piece.end });
            } else {
                let Some(found) = cover.get(cover.partition_point(|piece| &*piece.end <= start))
                else {
                    return;
                };
                (piece, is_inside) = (found, &*found.start <= start);
                end = end.min(if is_inside { &piece.end } else { &piece.start });
            }
            last = last.max(is_inside.then_some(piece.commit));
        });
        *range = KeyRange::new(start, end);
        last
    }

    /// The parts of `range` in order, each with whether a tombstone up to `at` covers it.
    pub fn stretches(
        &self,
        mut range: KeyRange,
        at: Commit,
    ) -> impl Iterator<Item = (KeyRange, bool)> {
        std::iter::from_fn(move || {
            let mut part = Some(range.clone()).filter(|rest| !rest.is_empty())?;
            let is_deleted = self.narrow(&mut part, at, false).is_some();
            range.start = Key::from_slice(&part.end);
            Some((part, is_deleted))
        })
    }

    /// Whether those up to `at` cover all of `range`.
    pub fn delete_all(&self, range: &KeyRange, at: Commit) -> bool {
        self.any_due(at) && self.stretches(range.clone(), at).all(|(_, is_deleted)| is_deleted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::page::hash;

    #[test]
    fn every_answer_is_that_of_a_plain_list_while_tombstones_come_and_go() {
        let budget = Arc::new(Budget::new(1 << 20));
        let (mut tombstones, mut list) = (Tombstones::default(), Vec::new());
        let random = |n: u64, below: u64| (hash(&n.to_le_bytes()) % below) as u8;
        for n in 1..=700u64 {
            // Commits are applied in parallel, and so may come a little out of order.
            let (commit, start) = (Commit((n + 1) ^ 1), random(n, 200));
            let range = KeyRange::new(&[start], &[start + 1 + random(!n, 12)]);
            tombstones.add(&budget, std::slice::from_ref(&range), commit, true);
            list.push((commit, range));
            if n % 300 == 0 {
                tombstones.remove_up_to(Commit(n - 100));
                list.retain(|(commit, _)| commit.0 > n - 100);
            }
            let at = Commit(n.saturating_sub(random(n << 20, 150).into()));
            let expected = |key: u8| {
                let covering = list.iter().filter(|(c, range)| *c <= at && range.contains(&[key]));
                covering.map(|(commit, _)| *commit).max()
            };
            assert!((0..220).all(|key| tombstones.deleted(&[key], at) == expected(key)));
            for backward in [false, true] {
                let mut range =
                    KeyRange::new(&[random(n << 30, 100)], &[101 + random(n << 40, 120)]);
                let answer = tombstones.narrow(&mut range, at, backward);
                assert!(!range.is_empty());
                assert!((range.start[0]..range.end[0]).all(|key| expected(key) == answer));
            }
            assert_eq!(tombstones.ranges(), list.len());
            assert!(tombstones.0.len() < 6 * FANOUT);
        }
        tombstones.remove_up_to(Commit::MAX);
        assert_eq!(budget.get(Gauge::Dirty), 0);
    }
}
