//! What a cursor has yet to read of one leaf: the rows of its base, and among them the versions of
//! its overlay.

use std::ops::Range;

use crate::memory::Shared;
use crate::mvcc::Ranges;
use crate::node::{Base, Mark, Overlay, Place, Version};
use crate::page::{Commit, KeyRange, Loss, Page, RowRanges};

/// How many rows, and how many versions, are on their way from memory while one is read.
const ROWS_AHEAD: usize = 12;
const VERSIONS_AHEAD: usize = 6;

/// The next key of the overlay that the cursor sees.
#[derive(Clone, Copy)]
struct Edit {
    mark: Mark,
    /// Whether the base has its key too.
    replaces_row: bool,
}

pub(crate) struct Span {
    pub range: KeyRange,
    pub base: Option<Shared<Base>>,
    pub overlay: Option<Shared<Overlay>>,
    /// What was written before this commit is hidden. The base counts as written at zero.
    pub hidden_before: Commit,
    /// Keys that it has passed because all their versions are too new.
    pub too_new: u64,
    backward: bool,
    at: Commit,
    rows: Range<usize>,
    /// How many of the rows come before the edit.
    before_edit: usize,
    edit: Option<Edit>,
    /// Whether the range leaves out some of the leaf's keys at the far end.
    cut_short: bool,
}

impl Span {
    /// A span with nothing in it, for a reader `at` some commit.
    pub fn new(at: Commit, backward: bool) -> Self {
        Self {
            range: KeyRange::new(&[], &[]),
            base: None,
            overlay: None,
            hidden_before: Commit::ZERO,
            too_new: 0,
            backward,
            at,
            rows: 0..0,
            before_edit: 0,
            edit: None,
            cut_short: false,
        }
    }

    pub fn clear(&mut self) {
        (self.base, self.overlay, self.edit) = (None, None, None);
        (self.rows, self.before_edit, self.hidden_before) = (0..0, 0, Commit::ZERO);
    }

    /// Narrows the range at its far end, so that either none of it is lost, or all of it is. In the
    /// second case it returns the loss.
    #[cold]
    pub fn stop_at_loss(&mut self, ranges: &Ranges) -> Option<Loss> {
        let (mut lost, range) = (ranges.lost_within(&self.range, self.at), &mut self.range);
        let loss = if self.backward { lost.pop() } else { lost.into_iter().next() }?;
        match self.backward {
            false if range.start < loss.range.start => range.end = loss.range.start,
            true if loss.range.end < range.end => range.start = loss.range.end,
            _ => {
                range.clip(&loss.range);
                return Some(loss);
            }
        }
        None
    }

    /// Starts on the base and the overlay. `clipped` says whether the range's start, and its end,
    /// are not the leaf's own.
    pub fn begin(&mut self, clipped: [bool; 2]) {
        self.cut_short = clipped[usize::from(!self.backward)];
        if let Some(Base { page, .. }) = self.base.as_deref() {
            let start = if clipped[0] { page.lower_bound(&self.range.start) } else { 0 };
            let end = if clipped[1] { page.lower_bound(&self.range.end) } else { page.count() };
            self.rows = start..end.max(start);
            let first = self.rows.len().min(ROWS_AHEAD);
            let first = if self.backward { end - first..end } else { start..start + first };
            first.for_each(|row| page.prefetch(page.ranges(row).suffix.start));
        }
        self.find_edit(None);
    }

    /// Whether nothing is left in it.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.edit.is_none()
    }

    /// The next row of the base, unless an edit comes first.
    #[inline(always)]
    pub fn peek_row(&self) -> Option<RowRanges> {
        let page = &self.base.as_deref().filter(|_| self.before_edit > 0)?.page;
        Some(page.ranges(if self.backward { self.rows.end - 1 } else { self.rows.start }))
    }

    /// Takes that row.
    #[inline(always)]
    pub fn next_row(&mut self) -> Option<(&Page, RowRanges)> {
        let row = self.peek_row()?;
        self.before_edit -= 1;
        self.pass_row();
        let page = &self.base.as_deref()?.page;
        if self.rows.start + ROWS_AHEAD <= self.rows.end {
            // Rows of one size are common enough for this guess, and looking it up costs more.
            let (start, ahead) =
                (row.suffix.start, (row.value.end - row.suffix.start) * ROWS_AHEAD);
            page.prefetch(if self.backward { start.wrapping_sub(ahead) } else { start + ahead });
        }
        Some((page, row))
    }

    /// There is a row left.
    #[inline(always)]
    fn pass_row(&mut self) {
        match self.backward {
            false => self.rows.start += 1,
            true => self.rows.end -= 1,
        }
    }

    /// Takes the next edit. Call it once there is no next row.
    #[inline]
    pub fn next_edit(&mut self) -> Option<Mark> {
        let Edit { mark, replaces_row } = self.edit?;
        if replaces_row && !self.rows.is_empty() {
            self.pass_row();
        }
        self.find_edit(Some(mark));
        Some(mark)
    }

    /// The version of an edit.
    #[inline]
    pub fn version(&self, mark: Mark) -> Version<'_> {
        let overlay = self.overlay.as_ref().expect("edits come from an overlay");
        overlay.at(mark).newest().as_of(self.at).expect("an edit is visible")
    }

    /// The value of an edit that has one.
    #[inline(never)]
    pub fn value(&self, mark: &Mark) -> &[u8] {
        self.version(*mark).change().bytes()
    }

    /// Finds the edit after `last`, or the first.
    fn find_edit(&mut self, last: Option<Mark>) {
        (self.edit, self.before_edit) = (None, self.rows.len());
        let Some(overlay) = &self.overlay else { return };
        let mut too_new = 0;
        let mark = overlay.mark(|overlay| self.visible_after(overlay, last, &mut too_new));
        self.too_new += too_new;
        let Some(mark) = mark else { return };
        let key = overlay.at(mark).key();
        let found = self.base.as_ref().map_or(Err(0), |base| base.page.search(key));
        let (Ok(row) | Err(row)) = found;
        self.before_edit = match self.backward {
            false => row.saturating_sub(self.rows.start),
            true => self.rows.end.saturating_sub(row + usize::from(found.is_ok())),
        }
        .min(self.rows.len());
        self.edit = Some(Edit { mark, replaces_row: found.is_ok() });
    }

    #[inline]
    fn visible_after<'a>(
        &self,
        overlay: &'a Overlay,
        last: Option<Mark>,
        too_new: &mut u64,
    ) -> Option<Place<'a>> {
        let ahead = |first: usize| if self.backward { 0..0 } else { first..VERSIONS_AHEAD };
        let step = |place| {
            overlay.step(place, self.backward).inspect(|p| p.prefetch(ahead(VERSIONS_AHEAD - 1)))
        };
        let mut place = match last {
            Some(last) => step(overlay.at(last)),
            None => overlay.enter(&self.range, self.backward).inspect(|p| p.prefetch(ahead(0))),
        }?;
        while !self.cut_short || self.range.contains(place.key()) {
            if place.newest().as_of(self.at).is_some() {
                return Some(place);
            }
            *too_new += 1;
            place = step(place)?;
        }
        None
    }
}
