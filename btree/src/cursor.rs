//! Reading a range in one direction, a leaf at a time.
//!
//! A cursor holds its leaf's base and overlay by reference count, never by an epoch, so it may sit
//! idle for ever. They have all that its snapshot sees of that leaf's range, whatever happens to
//! the tree, and the next leaf is found by key.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_blockmgr::Result;

use crate::epoch::prefetch;
use crate::heap::Shared;
use crate::key::{Commit, Key, KeyRange};
use crate::masks::Masks;
use crate::node::{Base, Side};
use crate::overlay::{Mark, Overlay, Version};
use crate::page::{Large, Stored};
use crate::snapshot::{Snapshot, Source};
use crate::tree::Tree;

/// A scan's first leaves count as point reads. Later ones are cached only in free space, but for
/// one in `SAMPLED`, so that a range that is scanned again and again gets in by degrees.
const SHORT_SCAN: u64 = 4;
const SAMPLED: u64 = 64;

/// Stepping over this many versions costs scans about as much as reconciling their leaf.
const TOO_MANY_STEPS: u64 = 256;

/// The next version that the cursor will meet.
#[derive(Clone, Copy)]
struct Edit {
    mark: Mark,
    /// Where its key is in the base, or would be.
    row: Result<usize, usize>,
}

#[derive(Clone, Copy)]
enum Position {
    Row(usize),
    Version(Mark),
    Large,
}

/// The part of one leaf that is still to be read.
struct Span {
    range: KeyRange,
    base: Option<Shared<Base>>,
    rows: Range<usize>,
    overlay: Option<Shared<Overlay>>,
    edit: Option<Edit>,
    masks: Option<Box<Masks>>,
    /// Versions met, and how many of them were deletions.
    steps: u64,
    deleted: u64,
    yielded: bool,
}

/// Reads the rows of a range as of a snapshot.
pub struct Cursor {
    snapshot: Snapshot,
    backward: bool,
    /// What lies beyond the span.
    rest: KeyRange,
    span: Span,
    leaves: u64,
    key: Vec<u8>,
    /// How much of `key` is known to be the base's prefix.
    prefix_len: Option<usize>,
    position: Position,
    large: Vec<u8>,
}

/// The first version from `start` on that a reader at `at` sees, among keys other than `skip`.
fn visible_from<'a>(
    start: Option<Version<'a>>,
    skip: Option<&[u8]>,
    at: Commit,
) -> Option<Version<'a>> {
    start?.onwards().find(|version| version.commit() <= at && Some(version.key()) != skip)
}

/// What a reader at `at` sees of the greatest key below `key` that it sees at all.
fn visible_below<'a>(overlay: &'a Overlay, key: &[u8], at: Commit) -> Option<Version<'a>> {
    let mut oldest = overlay.below(key)?;
    while oldest.commit() > at {
        oldest = overlay.below(oldest.key())?;
    }
    overlay.seek(oldest.key(), at)
}

impl Span {
    fn empty(range: KeyRange) -> Self {
        Self {
            range,
            base: None,
            rows: 0..0,
            overlay: None,
            edit: None,
            masks: None,
            steps: 0,
            deleted: 0,
            yielded: false,
        }
    }

    /// Finds the edit after `last`, or the first.
    fn next_edit(&mut self, last: Option<Mark>, backward: bool, at: Commit) {
        let Some(overlay) = &self.overlay else { return };
        let range = &self.range;
        let mark = overlay.mark(|overlay| {
            let version = match (last.map(|mark| overlay.at(mark)), backward) {
                (None, false) => visible_from(overlay.seek(&range.start, at), None, at),
                (Some(last), false) => visible_from(last.next(), Some(last.key()), at),
                (None, true) => visible_below(overlay, &range.end, at),
                (Some(last), true) => visible_below(overlay, last.key(), at),
            };
            version.filter(|v| {
                if backward { v.key() >= &range.start[..] } else { v.key() < &range.end[..] }
            })
        });
        self.edit = mark.map(|mark| {
            let version = overlay.at(mark);
            version.prefetch_next();
            let key = version.key();
            Edit { mark, row: self.base.as_ref().map_or(Err(0), |base| base.page.search(key)) }
        });
    }

    /// Takes the next row of the base, unless an edit comes first.
    #[inline]
    fn next_row(&mut self, backward: bool) -> Option<usize> {
        match (self.edit.map(|edit| edit.row), backward) {
            (Some(Ok(row) | Err(row)), false) if row <= self.rows.start => None,
            (Some(Ok(row)), true) if row + 1 >= self.rows.end => None,
            (Some(Err(row)), true) if row >= self.rows.end => None,
            (_, false) => self.rows.next(),
            (_, true) => self.rows.next_back(),
        }
    }

    #[inline]
    fn hides(&self, key: &[u8], written: Commit, at: Commit) -> bool {
        self.masks.as_ref().is_some_and(|masks| masks.hides(key, written, at))
    }
}

impl Cursor {
    /// A cursor before the first row of `range`, or after its last if `backward`.
    pub fn new(snapshot: Snapshot, range: KeyRange, backward: bool) -> Self {
        Self {
            snapshot,
            backward,
            rest: range,
            span: Span::empty(KeyRange::new(&[], &[])),
            leaves: 0,
            key: Vec::new(),
            prefix_len: None,
            position: Position::Large,
            large: Vec::new(),
        }
    }

    /// The present row's key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The present row's value.
    #[inline]
    pub fn value(&self) -> &[u8] {
        match (self.position, &self.span) {
            (Position::Row(i), Span { base: Some(base), .. }) => base.page.row(i).1.bytes(),
            (Position::Version(mark), Span { overlay: Some(overlay), .. }) => {
                overlay.at(mark).value().unwrap_or_default()
            }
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
            Position::Large => KeyRange::only(&self.key),
            _ => self.span.range.clone(),
        }
    }

    /// Moves to the next row, and returns whether there is one.
    #[inline]
    pub fn advance(&mut self, tree: &Tree) -> Result<bool> {
        let at = self.snapshot.commit();
        loop {
            let found = if let Some(i) = self.span.next_row(self.backward) {
                self.enter_row(tree, i, at)?
            } else if let Some(edit) = self.span.edit {
                self.enter_edit(edit, at)
            } else if self.next_leaf(tree)? {
                false
            } else {
                return Ok(false);
            };
            if found {
                self.span.yielded = true;
                return Ok(true);
            }
        }
    }

    #[inline]
    fn enter_row(&mut self, tree: &Tree, i: usize, at: Commit) -> Result<bool> {
        let page = &self.span.base.as_ref().expect("rows come from a base").page;
        let (suffix, value) = page.row(i);
        if !self.backward {
            prefetch(suffix.as_ptr().addr() + 512, 2);
        }
        match self.prefix_len {
            Some(len) => self.key.truncate(len),
            None => {
                self.key.clear();
                self.key.extend_from_slice(page.prefix());
                self.prefix_len = Some(self.key.len());
            }
        }
        self.key.extend_from_slice(suffix);
        if self.span.hides(&self.key, Commit::ZERO, at) {
            return Ok(false);
        }
        self.position = Position::Row(i);
        if let Stored::Large(large) = value {
            return self.enter_large(tree, Large::decode(large));
        }
        Ok(true)
    }

    #[cold]
    fn enter_large(&mut self, tree: &Tree, large: Large) -> Result<bool> {
        (self.position, self.large) = (Position::Large, Vec::new());
        match tree.read_large(large) {
            Ok(value) => self.large = value,
            // Compaction may have moved it, which a lookup finds out.
            Err(_) => return tree.get(&self.key, Some(&self.snapshot), &mut self.large),
        }
        Ok(true)
    }

    fn enter_edit(&mut self, edit: Edit, at: Commit) -> bool {
        let span = &mut self.span;
        if edit.row.is_ok() {
            if self.backward {
                span.rows.next_back()
            } else {
                span.rows.next()
            };
        }
        span.steps += 1;
        span.next_edit(Some(edit.mark), self.backward, at);
        let version = span.overlay.as_ref().expect("edits come from an overlay").at(edit.mark);
        if version.value().is_none() || span.hides(version.key(), version.commit(), at) {
            span.deleted += 1;
            return false;
        }
        self.key.clear();
        self.key.extend_from_slice(version.key());
        (self.prefix_len, self.position) = (None, Position::Version(edit.mark));
        true
    }

    /// Has the leaf reconciled once its overlay has cost scans as much as that would, or if all
    /// that this scan found there was deleted, as at the head of a queue. Call it at the end, too.
    pub fn leave_leaf(&mut self, tree: &Tree) {
        let span = &mut self.span;
        let (steps, deleted) = (std::mem::take(&mut span.steps), std::mem::take(&mut span.deleted));
        let Some(overlay) = span.overlay.as_ref().filter(|_| steps > 0) else { return };
        if deleted > 0 {
            tree.counters.rows_skipped.fetch_add(deleted, Relaxed);
        }
        if overlay.charge_steps(steps, TOO_MANY_STEPS) || !span.yielded {
            tree.reconcile_for_scans(overlay, deleted > 0);
        }
    }

    fn next_leaf(&mut self, tree: &Tree) -> Result<bool> {
        self.leave_leaf(tree);
        if self.rest.is_empty() {
            return Ok(false);
        }
        self.leaves += 1;
        (self.prefix_len, self.position) = (None, Position::Row(0));
        let result = loop {
            match self.open_span(tree) {
                Ok(false) => {}
                other => break other,
            }
        };
        self.span.range.clip(&self.rest);
        match self.backward {
            false => self.rest.start = Key::from_slice(&self.span.range.end),
            true => self.rest.end = Key::from_slice(&self.span.range.start),
        }
        result
    }

    /// Takes hold of the next leaf. `false` means that the tree moved on meanwhile.
    fn open_span(&mut self, tree: &Tree) -> Result<bool> {
        let (at, rest) = (self.snapshot.commit(), &self.rest);
        let span = &mut self.span;
        (span.base, span.rows, span.overlay, span.edit) = (None, 0..0, None, None);
        span.yielded = false;

        let source = Source::new(tree, Some(&self.snapshot), &tree.epochs.pin());
        let (key, side) =
            if self.backward { (&rest.end, Side::Below) } else { (&rest.start, Side::At) };
        let node = tree.locate(source.anchor(), key, side, Some(&mut span.range))?;
        let leaf = node.leaf();
        leaf.prefetch_base();
        span.range.clip(rest);

        let guard = tree.epochs.pin();
        span.base = leaf.base.get(&guard);
        span.overlay = leaf.overlay.get(&guard);
        let Some(masks) = source.confirm(&guard) else { return Ok(false) };
        span.masks = (!masks.is_empty()).then(|| Box::new(masks.clone()));
        drop(guard);

        let mut result = Ok(true);
        let short = self.leaves <= SHORT_SCAN;
        if span.masks.as_ref().is_some_and(|masks| masks.deletes_all(&span.range, at)) {
            span.base = None;
            tree.make_room();
        } else if span.base.is_some() {
            tree.counters.hits.increment();
            if short {
                leaf.heat.warm();
            }
        } else {
            let keep = short || self.leaves.is_multiple_of(SAMPLED) || tree.has_free_space();
            match tree.fetch_base(leaf, keep) {
                Ok(None) => return Ok(false),
                Ok(base) => span.base = base,
                // The overlay is still good, and a salvage wants it.
                Err(error) => result = Err(error),
            }
        }
        if let Some(Base { page, .. }) = span.base.as_deref() {
            span.rows = page.lower_bound(&span.range.start)..page.lower_bound(&span.range.end);
        }
        span.next_edit(None, self.backward, at);
        result
    }
}
