//! Reading a range in one direction, a leaf at a time.
//!
//! A cursor holds its leaf's base and overlay by reference count, never by an epoch, so it may sit
//! idle for ever. They have all that its snapshot sees of that leaf's range, whatever happens to
//! the tree, and the next leaf is found by key.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::Result;

use super::Reader;
use super::row_key::RowKey;
use super::span::Span;
use crate::cache::{Found, Keep, LeafReader, unread_siblings};
use crate::mvcc::{Snapshot, Source};
use crate::node::{Inner, Mark, Side};
use crate::page::{Commit, Key, KeyRange, Large};

/// A scan's first leaves count as point reads. Later ones are cached only in free space, but for
/// one in `SAMPLED`, so that a range that is scanned again and again gets in by degrees.
const SHORT_SCAN: u64 = 16;
const SAMPLED: u64 = 64;

/// Stepping over this many versions costs scans about as much as reconciling their leaf does,
/// through the page cache and under direct I/O.
const TOO_MANY_STEPS: (u64, u64) = (256, 1024);

/// Where the present row's value is.
enum Position {
    Row(Range<usize>),
    Version(Mark),
    Large,
}

/// What a cursor has met in its present leaf.
#[derive(Default)]
struct Met {
    versions: u64,
    deletions: u64,
    a_row: bool,
}

/// Reads the rows of a range as of a snapshot.
pub struct Cursor {
    snapshot: Snapshot,
    backward: bool,
    /// What lies beyond the span.
    rest: KeyRange,
    span: Span,
    met: Met,
    leaves: u64,
    /// Made at the first miss.
    blocks: Option<LeafReader>,
    key: RowKey,
    position: Position,
    large: Vec<u8>,
}

impl Cursor {
    /// A cursor before the first row of `range`, or after its last if `backward`.
    pub fn new(snapshot: Snapshot, range: KeyRange, backward: bool) -> Self {
        Self {
            span: Span::new(snapshot.commit(), backward),
            snapshot,
            backward,
            rest: range,
            met: Met::default(),
            leaves: 0,
            blocks: None,
            key: RowKey::default(),
            position: Position::Large,
            large: Vec::new(),
        }
    }

    /// The present row's key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        self.key.get()
    }

    /// The present row's value.
    #[inline(always)]
    pub fn value(&self) -> &[u8] {
        match (&self.position, &self.span.base) {
            (Position::Row(range), Some(base)) => &base.page.bytes()[range.clone()],
            (Position::Version(mark), _) => self.span.value(mark),
            _ => &self.large,
        }
    }

    /// The present row's value, which is moved rather than copied if it is large.
    pub fn take_value(&mut self) -> Vec<u8> {
        match self.position {
            Position::Large => std::mem::take(&mut self.large),
            _ => self.value().to_vec(),
        }
    }

    /// After an error, the keys that it may have cost. Advancing again skips the damage.
    pub fn lost(&self) -> KeyRange {
        match self.position {
            Position::Large => KeyRange::only(self.key()),
            _ => self.span.range.clone(),
        }
    }

    /// Moves to the next row, and returns whether there is one.
    #[inline(always)]
    pub fn advance(&mut self, tree: &impl AsRef<Reader>) -> Result<bool> {
        match self.enter_row() {
            Some(false) if self.span.ranges.is_none() => Ok(true),
            entered => self.advance_further(tree.as_ref(), entered),
        }
    }

    /// Moves to the base's next row if that is next, and returns whether its slot has the flag.
    #[inline(always)]
    fn enter_row(&mut self) -> Option<bool> {
        let (page, row) = self.span.next_row()?;
        self.key.set_to_row(page, row.suffix);
        self.position = Position::Row(row.value);
        Some(row.large)
    }

    /// Goes on from what [`Cursor::enter_row`] gave.
    fn advance_further(&mut self, reader: &Reader, mut entered: Option<bool>) -> Result<bool> {
        loop {
            let found = if let Some(large) = entered {
                !self.span.hides(self.key(), Commit::ZERO)
                    && (!large || self.enter_large(reader)?)
            } else if let Some(mark) = self.span.next_edit() {
                self.enter_edit(mark)
            } else if self.next_leaf(reader)? {
                false
            } else {
                return Ok(false);
            };
            if found {
                self.met.a_row = true;
                return Ok(true);
            }
            entered = self.enter_row();
        }
    }

    /// Reads the value that the present row points to, unless the row is a deletion.
    #[cold]
    fn enter_large(&mut self, reader: &Reader) -> Result<bool> {
        if self.value().is_empty() {
            reader.rows_skipped.fetch_add(1, Relaxed);
            return Ok(false);
        }
        let large = Large::decode(self.value().try_into().expect("checked when it was decoded"));
        (self.position, self.large) = (Position::Large, Vec::new());
        match reader.cache.read_large(large) {
            Ok(value) => self.large = value,
            // Compaction may have moved it, which a lookup finds out.
            Err(_) => return reader.get(self.key.get(), Some(&self.snapshot), &mut self.large),
        }
        Ok(true)
    }

    fn enter_edit(&mut self, mark: Mark) -> bool {
        self.met.versions += 1;
        let version = self.span.version(mark);
        if version.value().is_none() || self.span.hides(version.key(), version.commit()) {
            self.met.deletions += 1;
            return false;
        }
        self.key.set(version.key());
        self.position = Position::Version(mark);
        true
    }

    /// Call it once the scan has ended, however far it got.
    pub fn finish(&mut self, tree: &impl AsRef<Reader>) {
        let reader = tree.as_ref();
        self.leave_leaf(reader);
        if self.blocks.take().is_some() {
            reader.scan_length.note(self.leaves);
        }
    }

    /// Has the leaf reconciled once its overlay has cost scans as much as that would, or if all
    /// that this scan found there was deleted, as at the head of a queue.
    fn leave_leaf(&mut self, reader: &Reader) {
        let Met { versions, deletions, a_row } = std::mem::take(&mut self.met);
        let Some(overlay) = self.span.overlay.as_ref().filter(|_| versions > 0) else { return };
        if deletions > 0 {
            reader.rows_skipped.fetch_add(deletions, Relaxed);
        }
        let limit = if reader.cache.storage().blocks().is_direct() {
            TOO_MANY_STEPS.1
        } else {
            TOO_MANY_STEPS.0
        };
        if overlay.charge_steps(versions, limit) || !a_row {
            (reader.on_slow_overlay)(overlay, deletions > 0);
        }
    }

    fn next_leaf(&mut self, reader: &Reader) -> Result<bool> {
        self.leave_leaf(reader);
        if self.rest.is_empty() {
            return Ok(false);
        }
        self.leaves += 1;
        self.key.set(&[]);
        self.position = Position::Row(0..0);
        let result = loop {
            match self.open_span(reader) {
                Ok(false) => {}
                other => break other,
            }
        };
        if result.is_err() {
            self.span.range.clip(&self.rest);
        }
        match self.backward {
            false => self.rest.start = Key::from_slice(&self.span.range.end),
            true => self.rest.end = Key::from_slice(&self.span.range.start),
        }
        result
    }

    /// Takes hold of the next leaf. `false` means that the tree moved on meanwhile.
    fn open_span(&mut self, reader: &Reader) -> Result<bool> {
        let (span, rest, backward) = (&mut self.span, &self.rest, self.backward);
        span.clear();
        let source = Source::new(&reader.mvcc, Some(&self.snapshot), &reader.memory.pin());
        let (key, side) = if backward { (&rest.end, Side::Below) } else { (&rest.start, Side::At) };
        let node =
            reader.cache.locate(source.top(&reader.nodes), key, side, Some(&mut span.range))?;
        let leaf = node.leaf();
        leaf.prefetch_rows();
        leaf.prefetch_overlay();
        let mut clipped = span.range.clip(rest);

        let guard = reader.memory.pin();
        span.base = leaf.base.get(&guard);
        span.overlay = leaf.overlay.get(&guard);
        let Some(ranges) = source.confirm(&guard) else { return Ok(false) };
        span.ranges = (!ranges.is_empty()).then(|| Box::new(ranges.clone()));
        drop(guard);

        let (at, short) = (self.snapshot.commit(), self.leaves <= SHORT_SCAN);
        let (mut error, far_end) = (None, usize::from(!backward));
        if span.ranges.as_ref().is_some_and(|ranges| !ranges.losses.lost.is_empty()) {
            error = span.stop_at_loss().map(|loss| reader.cache.storage().lost(&loss));
            clipped[far_end] = true;
        }
        if span.ranges.as_ref().is_some_and(|ranges| ranges.deletes_all(&span.range, at)) {
            span.base = None;
            reader.cache.make_room();
        } else if span.base.is_some() {
            reader.hits.increment();
            if short {
                leaf.heat.warm();
            }
        } else {
            let keep = match self.leaves {
                _ if short => Keep::Page,
                nth if nth.is_multiple_of(SAMPLED) => Keep::PageNow,
                _ => Keep::Nothing,
            };
            let ahead = reader.scan_length.ahead_of(self.leaves);
            let following = |parent: &Inner, i: usize| match backward {
                false => i + 1..1 + (i + ahead).min(parent.route(&rest.end, Side::Below)),
                true => i.saturating_sub(ahead).max(parent.route(&rest.start, Side::At))..i,
            };
            let (top, key) = (source.top(&reader.nodes), span.range.start.clone());
            let next = || unread_siblings(top, &key, &reader.memory.pin(), following);
            let blocks =
                self.blocks.get_or_insert_with(|| LeafReader::for_scan(reader.memory.budget()));
            let (found, part) = (Found { top, leaf, key: &key }, (&mut span.range, backward));
            let Some(fetched) = reader.cache.fetch_page(found, part, keep, blocks, &next) else {
                return Ok(false);
            };
            clipped[far_end] |= leaf.is_spilled();
            // After an error the other rows are still good, and a salvage wants them.
            (span.base, error) = (fetched.base, fetched.error.or(error));
        }
        span.begin(clipped);
        error.map_or(Ok(true), Err)
    }
}
