//! Rows on their way into pages.

use std::ops::Range;

use super::key::{Key, KeyRange, separator};
use super::rows::{Page, ROW_OVERHEAD, Stored};

/// The most that one page's keys and values may come to.
const MOST_ROW_BYTES: usize = u16::MAX as usize;

struct Pending {
    key: Range<usize>,
    end: usize,
    flagged: bool,
}

/// Ascending rows, each with its whole key.
#[derive(Default)]
pub(crate) struct RowBuffer {
    bytes: Vec<u8>,
    rows: Vec<Pending>,
}

impl RowBuffer {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), rows: Vec::with_capacity(bytes / 128) }
    }

    /// Adds a row whose key is `prefix` and `suffix` together.
    #[inline]
    pub fn push(&mut self, prefix: &[u8], suffix: &[u8], value: Stored) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(prefix);
        self.bytes.extend_from_slice(suffix);
        let key = start..self.bytes.len();
        self.bytes.extend_from_slice(value.bytes());
        self.rows.push(Pending { key, end: self.bytes.len(), flagged: value.is_flagged() });
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// About the size of a page with all of them.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.rows.len() * ROW_OVERHEAD
    }

    pub fn key(&self, i: usize) -> &[u8] {
        &self.bytes[self.rows[i].key.clone()]
    }

    fn size_of(&self, i: usize) -> usize {
        self.rows[i].end - self.rows[i].key.start + ROW_OVERHEAD
    }

    fn page(&self, rows: Range<usize>) -> Page {
        Page::build(self.rows[rows].iter().map(|row| {
            let value = Stored::new(&self.bytes[row.key.end..row.end], row.flagged);
            (&self.bytes[row.key.clone()], value)
        }))
    }

    /// All of them as one page, if they fit.
    pub fn whole(&self) -> Option<Page> {
        let fits = self.bytes.len() <= MOST_ROW_BYTES && self.count() <= MOST_ROW_BYTES;
        fits.then(|| self.page(0..self.count()))
    }

    /// As many of those in `range` as fit in one page: the first, or the last if `backward`.
    /// `range` is narrowed to leave out the others.
    pub fn part(&self, range: &mut KeyRange, backward: bool) -> Page {
        let rank = |key: &[u8]| self.rows.partition_point(|row| &self.bytes[row.key.clone()] < key);
        let (mut rows, mut size) = (rank(&range.start)..rank(&range.end), 0);
        let overflows = |&i: &usize| {
            size += self.size_of(i);
            size > MOST_ROW_BYTES
        };
        if backward {
            if let Some(left_out) = rows.clone().rev().find(overflows) {
                rows.start = left_out + 1;
                range.start = Key::from_slice(self.key(rows.start));
            }
        } else if let Some(left_out) = rows.clone().find(overflows) {
            rows.end = left_out;
            range.end = Key::from_slice(self.key(left_out));
        }
        self.page(rows)
    }

    fn remove_first(&mut self, count: usize) {
        let taken = self.rows[count - 1].end;
        self.bytes.drain(..taken);
        self.rows.drain(..count);
        for row in &mut self.rows {
            (row.key, row.end) = (row.key.start - taken..row.key.end - taken, row.end - taken);
        }
    }
}

/// A page that a [`Cutter`] has made.
pub(crate) struct Cut {
    pub page: Page,
    /// The shortest key that parts it from the page before.
    pub start: Key,
    /// What it counts for against the page size.
    pub size: usize,
}

/// Cuts a stream of rows into pages.
pub(crate) struct Cutter {
    pub rows: RowBuffer,
    page_size: usize,
    last_key: Key,
    next_start: Option<Key>,
}

impl Cutter {
    pub fn new(page_size: usize) -> Self {
        Self {
            rows: RowBuffer::with_capacity(3 * page_size),
            page_size,
            last_key: Key::new(),
            next_start: None,
        }
    }

    /// The last key of the last page.
    pub fn last_key(&self) -> &[u8] {
        &self.last_key
    }

    /// Has the next page start at `key`, which lies between it and the last.
    pub fn start_next_at(&mut self, key: &[u8]) {
        self.next_start = Some(key.into());
    }

    /// Where the next page was to start, if that was fixed and no page has come since.
    pub fn take_next_start(&mut self) -> Option<Key> {
        self.next_start.take()
    }

    /// A full page. Two are held back, so that the last need not be nearly empty.
    #[inline]
    pub fn next_full(&mut self) -> Option<Cut> {
        (self.rows.size() > 2 * self.page_size).then(|| self.cut(usize::MAX))
    }

    /// One of the last pages, which are filled if `dense`, and otherwise evened out.
    pub fn next_last(&mut self, dense: bool) -> Option<Cut> {
        let size = Some(self.rows.size()).filter(|&size| size > 0)?;
        Some(self.cut(if dense {
            usize::MAX
        } else {
            size.div_ceil(size.div_ceil(self.page_size))
        }))
    }

    /// Takes the first rows: at least one, until the page has `target` bytes or is full.
    fn cut(&mut self, target: usize) -> Cut {
        let rows = &mut self.rows;
        let (mut count, mut size) = (1, rows.size_of(0));
        while count < rows.count() && size < target && size + rows.size_of(count) <= self.page_size
        {
            (count, size) = (count + 1, size + rows.size_of(count));
        }
        let (page, first) = (rows.page(0..count), rows.key(0));
        let start = self.next_start.take().unwrap_or_else(|| separator(&self.last_key, first));
        self.last_key = Key::from_slice(rows.key(count - 1));
        rows.remove_first(count);
        Cut { page, start, size }
    }
}
