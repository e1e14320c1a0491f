//! Evidence of what has been written since the open transactions began.
//!
//! It is kept apart from the tree's versions, which may be pruned or merged at any time. Each table has
//! its own. When there is too much, the table with the most gives way: its oldest keys are replaced by
//! their hashes, and in the end by one range that holds them all.

mod filter;
mod probe;
mod ranges;
mod run;
mod table;

use std::collections::{BTreeMap, BinaryHeap};

use tierstone_btree::{Commit, KeyRange};

use self::probe::Probe;
use self::table::Writes;
use super::footprint::Footprint;
use crate::catalog::TableId;
use crate::log::Batch;

/// Why a transaction may not commit.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Key,
    Range,
    /// The evidence is no longer exact enough to clear it.
    Forgotten,
}

pub(super) struct Defeat {
    pub cause: Cause,
    /// The commit that a retry should wait to see.
    pub winner: Commit,
    pub table: TableId,
}

impl Cause {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Key => "one of its keys has been written since it began",
            Self::Range => {
                "a range around one of its keys has been deleted or loaded since it began"
            }
            Self::Forgotten => {
                "too much has been written to one of its tables since it began to tell"
            }
        }
    }
}

pub(super) struct Evidence {
    tables: BTreeMap<TableId, Writes>,
    bytes: usize,
    limit: usize,
}

impl Evidence {
    pub fn new(limit: usize) -> Self {
        Self { tables: BTreeMap::new(), bytes: 0, limit }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Runs `change` on a table's writes, and keeps the total right.
    #[inline]
    fn with_table<R>(&mut self, table: TableId, change: impl FnOnce(&mut Writes) -> R) -> R {
        let writes = self.tables.entry(table).or_default();
        let before = writes.bytes();
        let result = change(writes);
        self.bytes = self.bytes + writes.bytes() - before;
        result
    }

    /// Whether a transaction that read at `since` may commit, as far as these `tables` go.
    #[inline]
    pub fn check(
        &mut self,
        footprint: Footprint,
        tables: &[TableId],
        since: Commit,
    ) -> Result<(), Defeat> {
        let mut probe = Probe::new(footprint, since);
        for &table in tables {
            if self.tables.get(&table).is_some_and(|writes| writes.newest() > since)
                && let Some((cause, winner)) =
                    self.with_table(table, |writes| writes.find(table, &mut probe))
            {
                return Err(Defeat { cause, winner, table });
            }
        }
        Ok(())
    }

    /// Notes what a commit writes.
    #[inline]
    pub fn record(&mut self, footprint: Footprint, commit: Commit) {
        for key in footprint.keys() {
            let table = TableId::of_key(key).expect("every key has a table");
            self.with_table(table, |writes| writes.add_key(key, commit));
            self.keep_within_limit();
        }
        footprint.batch.ranges.iter().for_each(|range| self.record_range(range, commit));
    }

    fn record_range(&mut self, range: &KeyRange, commit: Commit) {
        let batch = Batch::new(std::slice::from_ref(range), &[]);
        for table in (Footprint { batch, ..Footprint::default() }).tables() {
            let mut part = table.range();
            part.clip(range);
            self.with_table(table, |writes| writes.add_range(part, commit));
        }
        self.keep_within_limit();
    }

    #[inline]
    fn keep_within_limit(&mut self) {
        if self.bytes > self.limit {
            self.give_way();
        }
    }

    /// Frees a little more than it must, so that it is not called for each key.
    #[cold]
    fn give_way(&mut self) {
        let mut largest =
            BinaryHeap::from_iter(self.tables.iter().map(|(&id, writes)| (writes.bytes(), id)));
        while self.bytes > self.limit - self.limit / 64
            && let Some((_, table)) = largest.pop()
        {
            largest.extend(
                self.with_table(table, |writes| writes.blur().then(|| (writes.bytes(), table))),
            );
        }
    }

    /// Forgets most of what no transaction from `commit` on can lose to.
    pub fn forget_through(&mut self, commit: Commit) {
        self.tables.retain(|_, writes| writes.newest() > commit);
        self.tables.values_mut().for_each(|writes| writes.forget_through(commit));
        self.bytes = self.tables.values().map(Writes::bytes).sum();
    }

    /// About how many steps [`Evidence::forget_through`] takes.
    pub fn tables(&self) -> usize {
        self.tables.len()
    }
}

#[cfg(test)]
mod tests {
    use tierstone_btree::hash;

    use super::*;
    use crate::writes::Row;

    fn key(table: u8, n: u64) -> Vec<u8> {
        [&[table][..], &n.to_be_bytes()].concat()
    }

    fn with_footprint<R>(
        keys: &[Vec<u8>],
        ranges: &[KeyRange],
        f: impl FnOnce(Footprint) -> R,
    ) -> R {
        let rows = Vec::from_iter(keys.iter().map(|key| Row::new(key, None)));
        f(Footprint { batch: Batch::new(ranges, &rows), ..Footprint::default() })
    }

    #[test]
    fn no_conflict_is_missed_and_a_false_one_says_that_evidence_was_forgotten() {
        for limit in [usize::MAX, 400_000, 40_000] {
            let (mut evidence, mut last_written) = (Evidence::new(limit), BTreeMap::new());
            let (mut sure, mut unsure, mut cleared) = (0, 0, 0);
            for n in 1..40_000u64 {
                let random = |salt: u8, below: u64| hash(&key(salt, n)) % below;
                let (table, first) = (if random(0, 50) == 0 { 2 } else { 1 }, random(1, 200_000));
                let count = if random(2, 300) == 0 { 700 } else { 1 + random(3, 2) };
                let keys = Vec::from_iter((first..first + count).map(|n| key(table, n)));
                let range = [KeyRange::new(&keys[0], &key(table, first + count))];
                let (own_keys, own_ranges) =
                    if random(4, 40) == 0 { (&[][..], &range[..]) } else { (&keys[..], &[][..]) };
                let since = Commit(n - 1 - random(5, [n, n.min(50)][n as usize % 2]));
                let checked = with_footprint(own_keys, own_ranges, |own| {
                    evidence.check(own, &own.tables(), since)
                });
                let conflicts =
                    keys.iter().any(|key| last_written.get(key).is_some_and(|&at| at > since));
                match checked {
                    Err(Defeat { cause: Cause::Forgotten, .. }) => unsure += 1,
                    Err(defeat) if conflicts && defeat.winner > since => sure += 1,
                    Ok(()) if !conflicts => cleared += 1,
                    _ => panic!("commit {n} got the wrong answer"),
                }
                with_footprint(own_keys, own_ranges, |own| evidence.record(own, Commit(n)));
                last_written.extend(keys.into_iter().map(|key| (key, Commit(n))));
                assert!(evidence.bytes() <= limit);
            }
            assert!(sure > 20 && cleared > 10_000 && (unsure == 0) == (limit == usize::MAX));
            evidence.forget_through(Commit(40_000));
            assert_eq!(evidence.bytes(), 0);
        }
    }
}
