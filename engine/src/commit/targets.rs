//! Finding the leaves that a batch writes to, and adding its versions to them.

use smallvec::SmallVec;
use tierstone_btree::{Change, Commit, Key, Target, Tree, compare};

use crate::error::{Lift, Result};
use crate::writes::Rows;

/// A leaf that would get more than this from one commit is split first. Each part can then be freed as
/// soon as it is written out, and is cheap to copy if a snapshot keeps it in memory.
const MOST_FOR_A_LEAF: usize = 512 << 10;

/// The leaves of a batch.
pub(super) struct Targets {
    /// Each with how many rows go to it.
    leaves: SmallVec<[(Target, usize); 2]>,
    /// The one that the next row goes to.
    next: usize,
    /// The disk space that the next checkpoint needs for them, besides that of the new rows.
    pub disk_cost: u64,
    /// Those whose overlays have grown so large that they should be shrunk.
    overgrown: Vec<Target>,
}

impl Targets {
    /// It may read inner pages, and so fail. That is why it comes before the commit has a number.
    #[inline]
    pub fn find(tree: &Tree, rows: Rows) -> Result<Self> {
        let (targets, cuts) = Self::find_with_cuts(tree, rows)?;
        if cuts.is_empty() {
            return Ok(targets);
        }
        drop(targets);
        if let Err(error) = tree.split_ahead(&cuts) {
            tracing::debug!(%error, "could not split a leaf for a large commit");
        }
        Ok(Self::find_with_cuts(tree, rows)?.0)
    }

    #[inline]
    fn find_with_cuts(tree: &Tree, rows: Rows) -> Result<(Self, Vec<Key>)> {
        let mut targets =
            Self { leaves: SmallVec::new(), next: 0, disk_cost: 0, overgrown: Vec::new() };
        let (mut cuts, mut bytes, mut disk_cost) = (Vec::new(), 0, 0);
        // Where the last leaf ends, once it has had enough rows to make that worth finding.
        let mut end = Key::new();
        for row in rows.iter() {
            if end.is_empty() || compare(row.key, &end).is_ge() {
                end.clear();
                let target = match targets.leaves.last() {
                    Some((_, 2..)) => tree.target_with_end(row.key, &mut end),
                    _ => tree.target(row.key),
                };
                let target = target.lift()?;
                if !targets.leaves.last().is_some_and(|(last, _)| last.same_leaf(&target)) {
                    targets.leaves.push((target, 0));
                    (bytes, disk_cost) = (0, 0);
                }
            }
            let (target, count) = targets.leaves.last_mut().expect("the row has a leaf");
            let cost = target.disk_cost(row.value_len());
            *count += 1;
            if bytes > MOST_FOR_A_LEAF {
                cuts.push(Key::from_slice(row.key));
                bytes = 0;
            }
            targets.disk_cost += cost.saturating_sub(disk_cost);
            (bytes, disk_cost) = (bytes + row.size() + 32, disk_cost.max(cost));
        }
        Ok((targets, cuts))
    }

    /// Adds the version of the next row to the tree.
    #[inline]
    pub fn write(&mut self, tree: &Tree, key: &[u8], change: Change, commit: Commit) -> Result<()> {
        let (target, rows_left) = &mut self.leaves[self.next];
        *rows_left -= 1;
        self.next += usize::from(*rows_left == 0);
        let leaf = tree.write(target, key, change, commit).lift()?;
        let is_new =
            |leaf: &Target| !self.overgrown.last().is_some_and(|last| last.same_leaf(leaf));
        self.overgrown.extend(leaf.filter(is_new));
        Ok(())
    }

    /// Lets go of the leaves, but for those that want [`Tree::shrink_overlays`].
    #[inline]
    pub fn take_overgrown(&mut self) -> Vec<Target> {
        self.leaves.clear();
        std::mem::take(&mut self.overgrown)
    }
}
