//! Finding the leaves that a batch writes to, and adding its versions to them.

use smallvec::SmallVec;
use tierstone_btree::{Commit, Target, Tree};

use crate::error::{Lift, Result};
use crate::log::{Batch, Row};

/// The leaves of a batch, each with the index of the first row that goes to it.
pub(super) struct Targets(SmallVec<[(usize, Target); 2]>);

impl Targets {
    /// It may read inner pages, and so fail. That is why it comes before the commit has a number.
    #[inline]
    pub fn find(tree: &Tree, batch: Batch) -> Result<Self> {
        let mut targets = Self(SmallVec::new());
        for (i, row) in batch.rows.iter().enumerate() {
            let target = tree.target(row.key).lift()?;
            if !targets.0.last().is_some_and(|(_, last)| last.same_leaf(&target)) {
                targets.0.push((i, target));
            }
        }
        Ok(targets)
    }

    /// Each leaf, and the rows of `batch` that go to it.
    #[inline]
    fn with_rows<'a>(&self, batch: Batch<'a>) -> impl Iterator<Item = (&Target, &'a [Row<'a>])> {
        self.0.iter().enumerate().map(move |(i, (first, target))| {
            let end = self.0.get(i + 1).map_or(batch.rows.len(), |(next, _)| *next);
            (target, &batch.rows[*first..end])
        })
    }

    /// The disk space that the next checkpoint needs for these leaves, besides that of the new rows.
    #[inline]
    pub fn disk_cost(&self, batch: Batch) -> u64 {
        let longest = |rows: &[Row]| rows.iter().flat_map(|row| row.value).map(<[u8]>::len).max();
        self.with_rows(batch).map(|(leaf, rows)| leaf.disk_cost(longest(rows).unwrap_or(0))).sum()
    }

    /// Adds the batch's versions to the tree. Returns the leaves whose overlays have grown so
    /// large that they should be pruned or reconciled.
    #[inline]
    pub fn apply(&self, tree: &Tree, batch: Batch, commit: Commit) -> Result<Vec<Target>> {
        if !batch.ranges.is_empty() {
            tree.delete_ranges(batch.ranges, commit);
        }
        let mut overgrown: Vec<Target> = Vec::new();
        for (target, rows) in self.with_rows(batch) {
            for row in rows {
                let leaf = tree.write(target, row.key, row.value, commit).lift()?;
                let is_new =
                    |leaf: &Target| !overgrown.last().is_some_and(|last| last.same_leaf(leaf));
                overgrown.extend(leaf.filter(is_new));
            }
        }
        Ok(overgrown)
    }
}
