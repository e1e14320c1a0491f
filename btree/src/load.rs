//! Bulk loading: sorted rows go straight into full pages, past the log and the overlays.

use tierstone_blockmgr::Result;

use crate::key::{Commit, Key, KeyRange};
use crate::masks::Veil;
use crate::reconcile::{IfBusy, alone};
use crate::rewrite::Rewrite;
use crate::tree::Tree;

/// Adds ascending rows to a range that has none, and that nobody else writes to.
/// Readers see them as they are added, unless the range is veiled.
pub struct Loader<'a> {
    tree: &'a Tree,
    rows: Vec<(Key, Vec<u8>)>,
    bytes: u64,
}

impl Tree {
    /// Hides a range that has no rows, and gets no writes, until [`Tree::lift_veil`].
    pub fn veil(&self, range: &KeyRange) -> Result<()> {
        let upkeep = self.upkeep();
        // Older snapshots may still see rows there, and old deletions would hide the new ones.
        upkeep.merge_through(&self.snapshot())?;
        self.change_masks(|masks| {
            masks.veils.push(Veil { until: Commit::MAX, range: range.clone() })
        });
        Ok(())
    }
}

impl<'a> Loader<'a> {
    /// A loader with no rows yet.
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree, rows: Vec::new(), bytes: 0 }
    }

    /// The bytes of the rows that have yet to be written.
    pub fn unwritten(&self) -> u64 {
        self.bytes
    }

    /// Adds a row whose key is above all earlier ones.
    pub fn push(&mut self, key: Key, value: Vec<u8>) -> Result<()> {
        self.bytes += (size_of::<(Key, Vec<u8>)>() + key.len() + value.len()) as u64;
        self.rows.push((key, value));
        if self.bytes >= (self.tree.budget.limit / 8).min(2 << 20) { self.flush() } else { Ok(()) }
    }

    /// Writes the rows pushed so far.
    pub fn flush(&mut self) -> Result<()> {
        let mut rows = &self.rows[..];
        while let Some((first, _)) = rows.first() {
            let added = self.tree.with_group(first, IfBusy::Wait, alone, |group| {
                let end = group.range().end;
                let extra = &rows[..rows.partition_point(|(key, _)| key[..] < end[..])];
                Ok(group
                    .rewrite(Rewrite { dense: true, extra, evacuate: None })?
                    .map(|_| extra.len()))
            })?;
            rows = &rows[added.expect("it waited")..];
            self.tree.make_room();
        }
        self.rows.clear();
        self.bytes = 0;
        Ok(())
    }
}
