//! Reading a range in one direction, a leaf at a time.
//!
//! A cursor holds its leaf's base and overlay by reference count, never by an epoch, so it may sit
//! idle for ever. They have all that its snapshot sees of that leaf's range, whatever happens to
//! the tree, and the next leaf is found by key. It keeps no large overlay between calls.

use std::ops::Range;

use tierstone_blockmgr::Result;

use super::Reader;
use super::deletions::Deletions;
use super::private::Copier;
use super::reading::{Reading, SHORT_SCAN};
use super::row_key::RowKey;
use super::span::Span;
use crate::cache::{LeafReader, Slowness};
use crate::mvcc::{Snapshot, Source};
use crate::node::{Change, Mark, Side};
use crate::page::{Commit, Key, KeyRange, LARGEST_INLINE, Large};

/// Stepping over this many versions costs scans about half of what reconciling their leaf does, which
/// a checkpoint would have to do anyway. The second figure is for direct I/O.
const TOO_MANY_STEPS: (u64, u64) = (128, 1024);

/// So many versions that are too new for a scan are a reason to freeze its snapshot.
const TOO_MANY_NEW: u64 = 256;

/// Where the present row's value is.
enum Position {
    Row(Range<usize>),
    Version(Mark),
    /// In the cursor's own buffer.
    Copied,
    /// Nowhere: it is large, and was not asked for. It has about this length.
    Unread(usize),
}

/// What a cursor has met in its present leaf.
#[derive(Default)]
struct Met {
    versions: u64,
    deletions: u64,
    a_row: bool,
    /// Whether its overlay is the cursor's own copy.
    is_private: bool,
}

/// Reads the rows of a range as of a snapshot.
pub struct Cursor {
    snapshot: Snapshot,
    backward: bool,
    /// What lies beyond the span.
    rest: KeyRange,
    span: Span,
    met: Met,
    /// Where a forward scan began, until its first row. A gap that reaches back to there saves the next
    /// one a descent. A backward scan's would lie where rows are appended.
    origin: Option<Key>,
    deletions: Option<Box<Deletions>>,
    /// After an error, a key without a row may have one that could not be read.
    has_failed: bool,
    leaves: u64,
    /// How often it has copied versions. `None` before its first row.
    copies: Option<u32>,
    reads_large: bool,
    /// Made at the first miss.
    blocks: Option<LeafReader>,
    key: RowKey,
    position: Position,
    copied: Vec<u8>,
}

impl Cursor {
    /// A cursor before the first row of `range`, or after its last if `backward`.
    pub fn new(snapshot: Snapshot, range: KeyRange, backward: bool) -> Self {
        Self {
            span: Span::new(snapshot.commit(), backward),
            snapshot,
            backward,
            origin: (!backward).then(|| Key::from_slice(&range.start)),
            rest: range,
            met: Met::default(),
            deletions: None,
            has_failed: false,
            leaves: 0,
            copies: None,
            reads_large: true,
            blocks: None,
            key: RowKey::default(),
            position: Position::Copied,
            copied: Vec::new(),
        }
    }

    /// Has it read no value that lies outside its row. Such a value then comes as an empty one.
    pub fn skip_large_values(&mut self) {
        self.reads_large = false;
    }

    /// About the length of the present row's value, if it is one of those.
    pub(super) fn unread_len(&self) -> Option<usize> {
        if let Position::Unread(len) = self.position { Some(len) } else { None }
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
            _ => &self.copied,
        }
    }

    /// The present row's value, which is moved rather than copied if it is large.
    pub fn take_value(&mut self) -> Vec<u8> {
        match self.position {
            Position::Copied => std::mem::take(&mut self.copied),
            _ => self.value().to_vec(),
        }
    }

    /// After an error, the keys that it may have cost. Advancing again skips the damage.
    pub fn lost(&self) -> KeyRange {
        match self.position {
            Position::Copied => KeyRange::only(self.key()),
            _ => self.span.range.clone(),
        }
    }

    /// Moves to the next row, and returns whether there is one.
    #[inline(always)]
    pub fn advance(&mut self, tree: &impl AsRef<Reader>) -> Result<bool> {
        if !self.has_row_in_page() {
            return self.advance_further(tree.as_ref());
        }
        self.take_row_in_page();
        Ok(true)
    }

    /// Whether the next row is an ordinary one of the same page.
    #[inline(always)]
    pub fn has_row_in_page(&self) -> bool {
        self.span.peek_row().is_some_and(|row| !row.large)
    }

    /// Moves to that row, and returns its key and its value.
    #[inline(always)]
    pub fn take_row_in_page(&mut self) -> (&[u8], &[u8]) {
        let (page, row) = self.span.next_row().expect("the caller has asked");
        self.position = Position::Row(row.value.clone());
        (self.key.set_to_row(page, row.suffix), &page.bytes()[row.value])
    }

    fn advance_further(&mut self, reader: &Reader) -> Result<bool> {
        let found = loop {
            let is_row = if let Some(row) = self.span.peek_row() {
                self.take_row_in_page();
                if row.large { self.enter_large(reader) } else { Ok(true) }
            } else if let Some(mark) = self.span.next_edit() {
                self.enter_edit(reader, mark)
            } else {
                match self.next_leaf(reader) {
                    Ok(false) => break Ok(false),
                    opened => opened.map(|_| false),
                }
            };
            if !matches!(is_row, Ok(false)) {
                break is_row;
            }
        };
        let origin = self.origin.take();
        self.has_failed |= found.is_err();
        if let Some(deletions) = self.deletions.take().filter(|_| !self.has_failed) {
            deletions.note(reader, &self.snapshot, origin);
        }
        if std::mem::take(&mut self.span.too_new) >= TOO_MANY_NEW {
            (reader.on_slow_scan)(Slowness::OldSnapshot);
        }
        self.met.a_row |= matches!(found, Ok(true));
        if self.copies.is_none() && found.is_ok() {
            self.copies = Some(0);
            self.let_go_of_large_overlay(reader);
        }
        found
    }

    /// The first row is found in the overlay itself, since many scans want no other.
    fn let_go_of_large_overlay(&mut self, reader: &Reader) {
        if self.span.overlay.as_ref().is_some_and(|overlay| !overlay.is_small()) {
            if matches!(self.position, Position::Row(_) | Position::Version(_)) {
                (self.copied, self.position) = (self.value().to_vec(), Position::Copied);
            }
            self.leave_span(reader, &KeyRange::only(self.key()));
        }
    }

    /// Goes on from beyond `passed`, which holds the present row or starts where the cursor does.
    pub fn go_past(&mut self, tree: &impl AsRef<Reader>, passed: &KeyRange) {
        self.origin = None;
        self.leave_span(tree.as_ref(), passed);
    }

    fn leave_span(&mut self, reader: &Reader, passed: &KeyRange) {
        self.leave_leaf(reader);
        self.span.clear();
        self.rest.pass(passed, self.backward);
    }

    /// Notes that the present key is deleted, and jumps if it is in a gap. Returns whether the
    /// deletion is one that gaps do not take care of.
    fn pass_deletion(&mut self, reader: &Reader) -> bool {
        reader.rows_skipped.increment();
        let key = KeyRange::only(self.key());
        let has_jumped = Deletions::add(&mut self.deletions, &key).has_jumped;
        !(self.jump(reader, Some(&key)) || has_jumped)
    }

    /// Jumps over the gaps that `range`, or else the rest, starts in. Returns whether there were any.
    #[inline]
    fn jump(&mut self, reader: &Reader, range: Option<&KeyRange>) -> bool {
        let range = range.unwrap_or(&self.rest);
        let edge = if self.backward { &range.end } else { &range.start };
        let gap = reader.mvcc.gaps().ahead(edge, self.snapshot.commit(), self.backward);
        let Some(gap) = gap else { return false };
        Deletions::add(&mut self.deletions, &gap).has_jumped = true;
        self.met = Met::default();
        self.leave_span(reader, &gap);
        true
    }

    /// Reads the value that the present row points to, unless the row is a deletion.
    #[cold]
    fn enter_large(&mut self, reader: &Reader) -> Result<bool> {
        if self.value().is_empty() {
            self.pass_deletion(reader);
            return Ok(false);
        }
        let large = Large::decode(self.value().try_into().expect("checked when it was decoded"));
        self.read_elsewhere(reader, Some(large), large.len)
    }

    /// Reads the present row's value from the block of a `large` one, or else by a get.
    #[cold]
    fn read_elsewhere(
        &mut self,
        reader: &Reader,
        large: Option<Large>,
        len: usize,
    ) -> Result<bool> {
        self.copied = Vec::new();
        if !self.reads_large {
            self.position = Position::Unread(len);
            return Ok(true);
        }
        self.position = Position::Copied;
        match large.map(|large| reader.cache.read_large(large)) {
            Some(Ok(value)) => self.copied = value,
            // Compaction may have moved it, which a lookup finds out.
            _ => return reader.get(self.key.get(), Some(&self.snapshot), &mut self.copied),
        }
        Ok(true)
    }

    fn enter_edit(&mut self, reader: &Reader, mark: Mark) -> Result<bool> {
        let version = self.span.version(mark);
        let is_hidden = version.commit() < self.span.hidden_before;
        self.key.set(version.key());
        match version.change() {
            change if is_hidden || change == Change::Delete => {
                let counts = u64::from(self.pass_deletion(reader));
                self.met.versions += counts;
                self.met.deletions += counts;
                Ok(false)
            }
            Change::Patch(offset, bytes) => {
                self.read_elsewhere(reader, None, offset as usize + bytes.len())
            }
            change if !self.reads_large && change.bytes().len() > LARGEST_INLINE => {
                self.read_elsewhere(reader, None, change.bytes().len())
            }
            _ => {
                self.met.versions += 1;
                self.position = Position::Version(mark);
                Ok(true)
            }
        }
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
    /// that this scan found there was deleted.
    fn leave_leaf(&mut self, reader: &Reader) {
        let Met { versions, deletions, a_row, is_private } = std::mem::take(&mut self.met);
        let Some(overlay) = self.span.overlay.as_ref().filter(|_| versions > 0 && !is_private)
        else {
            return;
        };
        let limit = if reader.cache.storage().blocks().is_direct() {
            TOO_MANY_STEPS.1
        } else {
            TOO_MANY_STEPS.0
        };
        if overlay.charge_steps(versions, limit) || !a_row {
            let slowness = if deletions > 0 { Slowness::Deletions } else { Slowness::Versions };
            (reader.on_slow_scan)(slowness(overlay));
        }
    }

    fn next_leaf(&mut self, reader: &Reader) -> Result<bool> {
        if let Some(deletions) = &mut self.deletions {
            deletions.add_descent(self.span.base.is_some() || self.span.overlay.is_some());
        }
        self.leave_leaf(reader);
        self.span.clear();
        self.position = Position::Row(0..0);
        if (self.deletions.is_some() || self.origin.is_some()) && !self.rest.is_empty() {
            self.jump(reader, None);
        }
        if self.rest.is_empty() {
            return Ok(false);
        }
        self.leaves += 1;
        self.key.set(&[]);
        let result = loop {
            match self.open_span(reader) {
                Ok(false) => {}
                other => break other,
            }
        };
        if result.is_err() {
            self.span.range.clip(&self.rest);
        }
        self.rest.pass(&self.span.range, self.backward);
        result
    }

    /// Takes hold of the next leaf. `false` means that the tree moved on meanwhile.
    fn open_span(&mut self, reader: &Reader) -> Result<bool> {
        let (span, rest, backward) = (&mut self.span, &self.rest, self.backward);
        span.clear();
        let source = Source::new(&reader.mvcc, Some(&self.snapshot), &reader.memory.pin());
        let (key, side) = if backward { (&rest.end, Side::Below) } else { (&rest.start, Side::At) };
        let node = reader.locate(source, key, side, Some(&mut span.range))?;
        let leaf = node.leaf();
        let mut clipped = span.range.clip(rest);
        let (at, far_end, mut error) = (self.snapshot.commit(), usize::from(!backward), None);

        let guard = reader.memory.pin();
        span.base = leaf.base.get(&guard);
        span.overlay = leaf.overlay.get(&guard);
        let Some(ranges) = source.confirm(&guard) else { return Ok(false) };
        if !ranges.is_empty() {
            span.hidden_before = ranges.narrow(&mut span.range, at, backward);
            error = span.stop_at_loss(ranges).map(|loss| reader.cache.storage().lost(&loss));
            clipped[far_end] = true;
        }
        drop(guard);

        let large = span.overlay.take_if(|overlay| !overlay.is_small() && self.copies.is_some());
        self.met.is_private = large.is_some() || source.history().is_some();
        if self.met.is_private {
            let copies = self.copies.get_or_insert(0);
            let copier = Copier::new(reader, &mut span.range, backward, *copies);
            span.overlay = match source.history() {
                Some(history) => copier.copy_history(history, at)?,
                None => large.and_then(|overlay| copier.copy_overlay(&overlay, at)),
            };
            (*copies, clipped[far_end]) = (copies.saturating_add(1), true);
        }

        if span.hidden_before > Commit::ZERO {
            span.base = None;
            reader.cache.make_room();
        } else if span.base.is_some() {
            reader.hits.increment();
            if self.leaves <= SHORT_SCAN {
                leaf.heat.warm();
            }
        } else {
            let reading = Reading {
                reader,
                rest,
                backward,
                nth: self.leaves,
                top: source.top(&reader.nodes),
            };
            let Some(failure) = reading.fetch(leaf, span, &mut self.blocks) else {
                return Ok(false);
            };
            clipped[far_end] |= leaf.is_spilled();
            // After an error the other rows are still good, and a salvage wants them.
            error = failure.or(error);
        }
        span.begin(clipped);
        if span.hidden_before > Commit::ZERO && span.is_empty() {
            Deletions::add(&mut self.deletions, &span.range);
        }
        error.map_or(Ok(true), Err)
    }
}
