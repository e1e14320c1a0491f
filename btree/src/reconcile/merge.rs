//! Merging one leaf's block, spills and overlay into a stream of rows.

use std::iter::Peekable;
use std::ops::Range;

use tierstone_blockmgr::{Address, Result};

use super::Below;
use super::cutoff::Cutoff;
use super::inputs::Rows;
use super::leaf_writer::LeafWriter;
use crate::cache::{Damage, Spilled};
use crate::node::{Entry, Member};
use crate::page::{Key, Large, Loss, Page, Piece, Stored, lay_over, newest_of};

/// What new leaves leave behind.
#[derive(Default)]
pub(super) struct Leavings {
    /// The blocks that they make needless.
    pub dropped: Vec<Address>,
    /// What damage has cost, and whether the block may have pointed to others.
    pub losses: Vec<(Loss, bool)>,
}

/// Feeds a writer the rows of neighbouring leaves.
pub(super) struct Merger<'a, 'b> {
    pub below: &'a Below,
    pub cutoff: &'a Cutoff,
    pub writer: LeafWriter<'a, 'b>,
    /// A bulk load's rows, which are slipped in among the leaves' own.
    pub extra: Peekable<std::slice::Iter<'a, (Key, Vec<u8>)>>,
    /// Large values that end past this offset are moved.
    pub evacuate: Option<u64>,
    /// Rows that are given up.
    pub lost: Option<&'a Loss>,
    pub leavings: &'a mut Leavings,
}

impl Merger<'_, '_> {
    pub fn add_leaf(&mut self, member: &Member, Rows { base, spilled }: &Rows) -> Result<()> {
        let (leaf, cutoff) = (member.0.leaf(), self.cutoff);
        self.writer.replace(member);
        self.leavings.dropped.push(leaf.child.address);
        for Damage { range, address, spill, .. } in &spilled.damage {
            let loss = Loss { range: range.clone(), offset: address.offset() };
            self.leavings.losses.push((loss, spill.is_none() && leaf.child.has_large));
        }

        let (overlay, empty) = (leaf.overlay.get(&self.below.memory.pin()), Page::empty());
        let page = base.as_ref().map_or(&empty, |base| &base.page);
        let lost = self.lost;
        let is_gone = |key| cutoff.is_deleted(key) || lost.is_some_and(|l| l.range.contains(key));
        let older = spilled.edits.iter().filter(|(key, _)| !is_gone(key));
        for piece in lay_over(page, newest_of(cutoff.due_rows(overlay.as_deref()), older)) {
            match piece {
                Piece::Kept(rows) => self.copy_rows(page, rows, spilled)?,
                Piece::Edit((key, value), replaced) => {
                    replaced.inspect(|&row| self.drop_value(page.row(row).1));
                    self.push(&[], key, value)?;
                }
            }
        }
        Ok(())
    }

    /// Returns the new leaves, and the size of the last.
    pub fn finish(mut self) -> Result<(Vec<Entry>, usize)> {
        self.push_extra_while(|_| true)?;
        self.writer.finish()
    }

    fn copy_rows(&mut self, page: &Page, rows: Range<usize>, spilled: &Spilled) -> Result<()> {
        let (cutoff, lost) = (self.cutoff, self.lost);
        let may_be_gone =
            !cutoff.ranges.tombstones.is_empty() || !spilled.damage.is_empty() || lost.is_some();
        let is_gone = |key: Key| {
            cutoff.is_deleted(&key)
                || spilled.may_hide(&key)
                || lost.is_some_and(|loss| loss.range.contains(&key))
        };
        for i in rows {
            let (suffix, value) = page.row(i);
            if may_be_gone && is_gone(page.key(i)) {
                self.drop_value(value);
            } else if let Stored::Large(large) = value
                && let large = Large::decode(large)
                && self.evacuate.is_some_and(|boundary| large.address.extent().end > boundary)
            {
                let moved = self.below.cache.read_large(large)?;
                self.push(page.prefix(), suffix, Stored::Inline(&moved))?;
                self.drop_value(value);
            } else {
                self.push(page.prefix(), suffix, value)?;
            }
        }
        Ok(())
    }

    fn push_extra_while(&mut self, before: impl Fn(&[u8]) -> bool) -> Result<()> {
        while let Some((key, value)) = self.extra.next_if(|(key, _)| before(key)) {
            self.writer.push(&[], key, Stored::Inline(value))?;
        }
        Ok(())
    }

    #[inline]
    fn push(&mut self, prefix: &[u8], suffix: &[u8], value: Stored) -> Result<()> {
        // Only where rows have been lost does a missing row not mean a deleted one.
        if matches!(value, Stored::Deleted) && !self.is_lost(prefix, suffix) {
            return Ok(());
        }
        self.push_extra_while(|key| key.iter().lt(prefix.iter().chain(suffix)))?;
        if self.extra.peek().is_some_and(|(key, _)| key.iter().eq(prefix.iter().chain(suffix))) {
            // A load has no key that is still there, so this is a deletion.
            return Ok(());
        }
        self.writer.push(prefix, suffix, value)
    }

    fn is_lost(&self, prefix: &[u8], suffix: &[u8]) -> bool {
        let (old, new) = (&self.cutoff.ranges.losses, &self.leavings.losses);
        if old.lost.is_empty() && new.is_empty() {
            return false;
        }
        let key = [prefix, suffix].concat();
        old.find(&key).is_some() || new.iter().any(|(loss, _)| loss.range.contains(&key))
    }

    fn drop_value(&mut self, value: Stored) {
        if let Stored::Large(large) = value {
            self.leavings.dropped.push(Large::decode(large).address);
        }
    }
}
