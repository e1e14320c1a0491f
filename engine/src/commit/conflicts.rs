//! Evidence of what has been written since the open transactions began.
//!
//! It is kept apart from the tree's versions, which may be pruned or merged at any time, and only
//! while a transaction is open.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use tierstone_btree::{Commit, Key, KeyRange};

use crate::log::Batch;

/// What one key costs in the two maps, besides its bytes.
const ENTRY_OVERHEAD: usize = 128;

/// A commit's keys: those that it writes, and those that it read for update.
#[derive(Clone, Copy)]
pub(super) struct Footprint<'a> {
    pub batch: Batch<'a>,
    pub locked: &'a [Key],
}

impl<'a> Footprint<'a> {
    fn keys(self) -> impl Iterator<Item = &'a [u8]> {
        self.batch.rows.iter().map(|row| row.key).chain(self.locked.iter().map(|key| &key[..]))
    }

    fn overlaps(self, range: &KeyRange) -> bool {
        let rows = self.batch.rows;
        let first_row = rows.get(rows.partition_point(|row| row.key < &range.start[..]));
        let first_lock = self.locked.get(self.locked.partition_point(|key| *key < range.start));
        first_row.is_some_and(|row| range.contains(row.key))
            || first_lock.is_some_and(|key| range.contains(key))
            || self.batch.ranges.iter().any(|own| own.overlaps(range))
    }
}

/// Why a transaction may not commit, and the commit that a retry should wait to see.
pub(super) struct Defeat(pub &'static str, pub Commit);

#[derive(Default)]
pub(super) struct Conflicts {
    /// How many transactions began at each commit.
    open: BTreeMap<Commit, usize>,
    /// The evidence is complete for the commits after this.
    floor: Commit,
    keys: BTreeMap<Arc<[u8]>, Commit>,
    by_age: BTreeSet<(Commit, Arc<[u8]>)>,
    ranges: VecDeque<(Commit, KeyRange)>,
    bytes: usize,
    limit: usize,
}

fn range_cost(range: &KeyRange) -> usize {
    ENTRY_OVERHEAD + range.start.len() + range.end.len()
}

impl Conflicts {
    pub fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    /// Registers a transaction. Its snapshot must be at the returned commit or later.
    pub fn begin(&mut self, visible: Commit, last: Commit) -> Commit {
        if self.open.is_empty() {
            self.floor = last;
        }
        let began = visible.max(self.floor);
        *self.open.entry(began).or_default() += 1;
        began
    }

    /// Ends what [`Conflicts::begin`] began.
    pub fn end(&mut self, began: Commit) {
        let count = self.open.get_mut(&began).expect("a transaction ends once");
        *count -= 1;
        if *count == 0 {
            self.open.remove(&began);
            match self.open.keys().next() {
                Some(&oldest) => self.forget_through(oldest),
                None => *self = Self::new(self.limit),
            }
        }
    }

    fn forget_through(&mut self, commit: Commit) {
        while self.by_age.first().is_some_and(|(at, _)| *at <= commit) {
            let (_, key) = self.by_age.pop_first().expect("there is a first");
            self.keys.remove(&key);
            self.bytes -= ENTRY_OVERHEAD + key.len();
        }
        while let Some((_, range)) = self.ranges.pop_front_if(|(at, _)| *at <= commit) {
            self.bytes -= range_cost(&range);
        }
        self.floor = self.floor.max(commit);
    }

    /// Whether a transaction that read at `since` may commit.
    pub fn check(&self, footprint: Footprint, since: Commit) -> Result<(), Defeat> {
        if since < self.floor {
            return Err(Defeat("too much has been written since it began to tell", self.floor));
        }
        let of_keys = footprint.keys().filter_map(|key| self.keys.get(key));
        let in_ranges = footprint.batch.ranges.iter().flat_map(|range| {
            let bounds = (
                std::ops::Bound::Included(&range.start[..]),
                std::ops::Bound::Excluded(&range.end[..]),
            );
            self.keys.range::<[u8], _>(bounds).map(|(_, at)| at)
        });
        if let Some(&at) = of_keys.chain(in_ranges).find(|&&at| at > since) {
            return Err(Defeat("one of its keys has been written since it began", at));
        }
        let mut recent = self.ranges.iter().rev().take_while(|(at, _)| *at > since);
        match recent.find(|(_, range)| footprint.overlaps(range)) {
            Some(&(at, _)) => Err(Defeat(
                "a range around one of its keys has been deleted or loaded since it began",
                at,
            )),
            None => Ok(()),
        }
    }

    /// Notes a commit. `own` is 1 if it is itself one of the open transactions, and else 0.
    #[inline]
    pub fn record(&mut self, footprint: Footprint, commit: Commit, own: usize) {
        if self.open.values().take(2).sum::<usize>() <= own {
            // No one is left to need it, and no one may begin before it.
            self.floor = commit;
            return;
        }
        for range in footprint.batch.ranges {
            self.bytes += range_cost(range);
            self.ranges.push_back((commit, range.clone()));
        }
        for key in footprint.keys() {
            if self.floor == commit {
                break;
            }
            let key: Arc<[u8]> =
                self.keys.get_key_value(key).map_or_else(|| key.into(), |(key, _)| key.clone());
            match self.keys.insert(key.clone(), commit) {
                Some(before) => drop(self.by_age.remove(&(before, key.clone()))),
                None => self.bytes += ENTRY_OVERHEAD + key.len(),
            }
            self.by_age.insert((commit, key));
            self.keep_within_limit();
        }
        self.keep_within_limit();
    }

    /// Gives up the oldest evidence, and so the oldest transactions.
    fn keep_within_limit(&mut self) {
        while self.bytes > self.limit {
            let oldest =
                [self.by_age.first().map(|(at, _)| *at), self.ranges.front().map(|(at, _)| *at)];
            self.forget_through(
                oldest.into_iter().flatten().min().expect("bytes come from entries"),
            );
        }
    }
}
