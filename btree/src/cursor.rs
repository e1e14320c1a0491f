//! Reading a range in one direction, a leaf at a time.
//!
//! A cursor holds its leaf's base and overlay by reference count, never by an epoch, so it may sit
//! idle for ever. They have all that its snapshot sees of that leaf's range, whatever happens to
//! the tree, and the next leaf is found by key.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tierstone_blockmgr::{BlockReader, Result};

use crate::fetch::Keep;
use crate::key::{Commit, Key, KeyRange};
use crate::node::{Inner, Side};
use crate::overlay::Mark;
use crate::page::Large;
use crate::row_key::RowKey;
use crate::snapshot::{Snapshot, Source};
use crate::span::Span;
use crate::tree::Tree;

/// A scan's first leaves count as point reads. Later ones are cached only in free space, but for
/// one in `SAMPLED`, so that a range that is scanned again and again gets in by degrees.
const SHORT_SCAN: u64 = 16;
const SAMPLED: u64 = 64;

/// Stepping over this many versions costs scans about as much as reconciling their leaf does,
/// through the page cache and under direct I/O.
const TOO_MANY_STEPS: (u64, u64) = (256, 1024);

/// The most leaves that are read in one go.
const MOST_LEAVES_AHEAD: u64 = 32;

/// How many leaves the scans that miss the cache have lately read. A scan does not say how far it
/// will go, so this is the guess for the next.
#[derive(Default)]
pub(crate) struct ScanLength(AtomicU64);

impl ScanLength {
    /// The moving average is over about this many scans, and is kept multiplied by it.
    const WEIGHT: u64 = 16;

    fn note(&self, leaves: u64) {
        let old = self.0.load(Relaxed);
        self.0.store(old - old / Self::WEIGHT + leaves.min(MOST_LEAVES_AHEAD), Relaxed);
    }

    /// How many leaves to read with the `nth` of a scan: the usual rest, or as many again.
    fn ahead_of(&self, nth: u64) -> usize {
        let usual = self.0.load(Relaxed) / Self::WEIGHT;
        usual.saturating_sub(nth).max(nth / 2).min(MOST_LEAVES_AHEAD - 1) as usize
    }
}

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
    reader: Option<BlockReader>,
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
            reader: None,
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
    pub fn advance(&mut self, tree: &Tree) -> Result<bool> {
        match self.enter_row() {
            Some(false) if self.span.masks.is_none() => Ok(true),
            entered => self.advance_further(tree, entered),
        }
    }

    /// Moves to the base's next row if that is next, and returns whether its value is large.
    #[inline(always)]
    fn enter_row(&mut self) -> Option<bool> {
        let (page, row) = self.span.next_row()?;
        self.key.set_to_row(page, row.suffix);
        self.position = Position::Row(row.value);
        Some(row.large)
    }

    /// Goes on from what [`Cursor::enter_row`] gave.
    fn advance_further(&mut self, tree: &Tree, mut entered: Option<bool>) -> Result<bool> {
        loop {
            let found = if let Some(large) = entered {
                !self.span.hides(self.key(), Commit::ZERO) && (!large || self.enter_large(tree)?)
            } else if let Some(mark) = self.span.next_edit() {
                self.enter_edit(mark)
            } else if self.next_leaf(tree)? {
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

    /// Reads the value that the present row points to.
    #[cold]
    fn enter_large(&mut self, tree: &Tree) -> Result<bool> {
        let large = Large::decode(self.value().try_into().expect("checked when it was decoded"));
        (self.position, self.large) = (Position::Large, Vec::new());
        match tree.read_large(large) {
            Ok(value) => self.large = value,
            // Compaction may have moved it, which a lookup finds out.
            Err(_) => return tree.get(self.key.get(), Some(&self.snapshot), &mut self.large),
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
    pub fn finish(&mut self, tree: &Tree) {
        self.leave_leaf(tree);
        if self.reader.take().is_some() {
            tree.scan_length.note(self.leaves);
        }
    }

    /// Has the leaf reconciled once its overlay has cost scans as much as that would, or if all
    /// that this scan found there was deleted, as at the head of a queue.
    fn leave_leaf(&mut self, tree: &Tree) {
        let Met { versions, deletions, a_row } = std::mem::take(&mut self.met);
        let Some(overlay) = self.span.overlay.as_ref().filter(|_| versions > 0) else { return };
        if deletions > 0 {
            tree.counters.rows_skipped.fetch_add(deletions, Relaxed);
        }
        let limit = if tree.blocks.is_direct() { TOO_MANY_STEPS.1 } else { TOO_MANY_STEPS.0 };
        if overlay.charge_steps(versions, limit) || !a_row {
            tree.reconcile_for_scans(overlay, deletions > 0);
        }
    }

    fn next_leaf(&mut self, tree: &Tree) -> Result<bool> {
        self.leave_leaf(tree);
        if self.rest.is_empty() {
            return Ok(false);
        }
        self.leaves += 1;
        self.key.set(&[]);
        self.position = Position::Row(0..0);
        let result = loop {
            match self.open_span(tree) {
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
    fn open_span(&mut self, tree: &Tree) -> Result<bool> {
        let (span, rest, backward) = (&mut self.span, &self.rest, self.backward);
        span.clear();
        let source = Source::new(tree, Some(&self.snapshot), &tree.epochs.pin());
        let (key, side) = if backward { (&rest.end, Side::Below) } else { (&rest.start, Side::At) };
        let node = tree.locate(source.anchor(), key, side, Some(&mut span.range))?;
        let leaf = node.leaf();
        leaf.prefetch_rows();
        leaf.prefetch_overlay();
        let clipped = span.range.clip(rest);

        let guard = tree.epochs.pin();
        span.base = leaf.base.get(&guard);
        span.overlay = leaf.overlay.get(&guard);
        let Some(masks) = source.confirm(&guard) else { return Ok(false) };
        span.masks = (!masks.is_empty()).then(|| Box::new(masks.clone()));
        drop(guard);

        let mut result = Ok(true);
        let (at, short) = (self.snapshot.commit(), self.leaves <= SHORT_SCAN);
        if span.masks.as_ref().is_some_and(|masks| masks.deletes_all(&span.range, at)) {
            span.base = None;
            tree.make_room();
        } else if span.base.is_some() {
            tree.counters.hits.increment();
            if short {
                leaf.heat.warm();
            }
        } else {
            let keep = match self.leaves {
                _ if short => Keep::Page,
                nth if nth.is_multiple_of(SAMPLED) => Keep::PageNow,
                _ => Keep::Nothing,
            };
            let ahead = tree.scan_length.ahead_of(self.leaves);
            let following = |parent: &Inner, i: usize| match backward {
                false => i + 1..1 + (i + ahead).min(parent.route(&rest.end, Side::Below)),
                true => i.saturating_sub(ahead).max(parent.route(&rest.start, Side::At))..i,
            };
            let next = || tree.unread_siblings(source.anchor(), &span.range.start, following);
            match tree.fetch(
                leaf,
                keep,
                self.reader.get_or_insert_with(BlockReader::for_scan),
                next,
            ) {
                Ok(None) => return Ok(false),
                Ok(base) => span.base = base,
                // The overlay is still good, and a salvage wants it.
                Err(error) => result = Err(error),
            }
        }
        span.begin(clipped);
        result
    }
}
