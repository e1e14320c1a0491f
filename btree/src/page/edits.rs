//! Laying newer rows over older ones.

use std::ops::Range;
use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};

use super::buffer::RowBuffer;
use super::key::Key;
use super::rows::{Page, Row};

/// The rows of some pages of spills, of which the newest of each key counts.
#[derive(Default)]
pub(crate) struct Edits {
    pages: Vec<Arc<Page>>,
    /// Each with its page, and its place there.
    rows: Vec<(Key, u32, u32)>,
}

impl Edits {
    /// Adds those of a page's rows that `wanted` picks. They are older than all so far.
    pub fn add(
        &mut self,
        page: Arc<Page>,
        rows: Range<usize>,
        mut wanted: impl FnMut(&[u8]) -> bool,
    ) {
        let number = self.pages.len() as u32;
        let rows = rows.map(|row| (page.key(row), number, row as u32));
        self.rows.extend(rows.filter(|(key, ..)| wanted(key)));
        self.pages.push(page);
    }

    /// Call it after the last page.
    pub fn sort(&mut self) {
        self.rows.sort_by(|a, b| a.0[..].cmp(&b.0[..]));
        self.rows.dedup_by(|older, newer| older.0 == newer.0);
    }

    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> {
        let value = |page: u32, row: u32| self.pages[page as usize].row(row as usize).1;
        self.rows.iter().map(move |(key, page, row)| (&key[..], value(*page, *row)))
    }
}

/// Two ascending streams as one, in which `newer` has the last word.
pub(crate) fn newest_of<'a>(
    newer: impl Iterator<Item = Row<'a>>,
    older: impl Iterator<Item = Row<'a>>,
) -> impl Iterator<Item = Row<'a>> {
    newer.merge_join_by(older, |a, b| a.0.cmp(b.0)).map(EitherOrBoth::into_left)
}

/// One stretch of a page with edits laid over it.
pub(crate) enum Piece<'a> {
    /// Rows of the page that no edit touches.
    Kept(Range<usize>),
    /// An edit, and the row of the page that it replaces.
    Edit(Row<'a>, Option<usize>),
}

/// The pieces of `page` under ascending `edits`, in order.
pub(crate) fn lay_over<'a>(
    page: &Page,
    edits: impl Iterator<Item = Row<'a>>,
) -> impl Iterator<Item = Piece<'a>> {
    let mut next = 0;
    edits.map(Some).chain([None]).flat_map(move |edit| {
        let found = edit.map_or(Err(page.count()), |(key, _)| page.search(key));
        let row = found.unwrap_or_else(|row| row).max(next);
        let (kept, replaced) = (next..row, (found == Ok(row)).then_some(row));
        next = row + usize::from(replaced.is_some());
        [Some(Piece::Kept(kept)), edit.map(|edit| Piece::Edit(edit, replaced))]
            .into_iter()
            .flatten()
    })
}

/// The rows of `page` that `wanted` picks by their place, under `edits`. Deletions stay rows.
pub(crate) fn edited<'a>(
    page: &Page,
    wanted: impl Fn(usize) -> bool,
    edits: impl Iterator<Item = Row<'a>>,
) -> RowBuffer {
    let mut rows = RowBuffer::with_capacity(2 * page.bytes().len());
    for piece in lay_over(page, edits) {
        match piece {
            Piece::Kept(kept) => {
                for (suffix, value) in kept.filter(|&row| wanted(row)).map(|row| page.row(row)) {
                    rows.push(page.prefix(), suffix, value);
                }
            }
            Piece::Edit((key, value), _) => rows.push(&[], key, value),
        }
    }
    rows
}
