//! Iterating over a range from either end.

use std::iter::FusedIterator;
use std::sync::Arc;
use std::{fmt, mem};

use bytes::Bytes;
use tierstone_btree::{Cursor, Key, KeyRange, Snapshot, Tree};

use super::handle::Handle;
use super::keys::Keys;
use super::merge::{Merge, OwnWrites};
use super::own::{Extent, ReadSet};
use super::table::Table;
use crate::error::{Error, Lift, Result};
use crate::limits::MAX_KEY_LEN;

/// The rows of a range, as of one moment. It owns its snapshot, keeps its database open, and may
/// be sent to another thread. After an error it yields nothing more.
///
/// [`Iterator::count`] would count an error as a row, and reads every value. Use [`Table::len`], or
/// [`keys`](Self::keys).
///
/// ```
/// # fn main() -> tierstone::Result<()> {
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = tierstone::Db::open(dir.path())?;
/// # db.put("b", "1")?;
/// for row in db.scan("a".."m").rev() {
///     let (key, value) = row?;
/// }
/// // Lending each row saves two allocations.
/// let mut rows = db.scan(..);
/// while let Some(row) = rows.next_ref() {
///     let (key, value): (&[u8], &[u8]) = row?;
/// }
/// # Ok(()) }
/// ```
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan {
    /// The front, then the back. Each is made when it is first used.
    ends: [Option<Box<End>>; 2],
    state: State,
    /// Its range, but for what the back had yielded by the last seek.
    range: KeyRange,
    /// Where the last seek has put the front.
    sought: Option<Box<Key>>,
    context: Option<Box<Context>>,
    reads_values: bool,
    prefix_len: usize,
    engine: Handle,
}

/// What a scan has of its transaction.
pub(super) struct Context {
    pub own: Option<OwnWrites>,
    pub reads: Option<Arc<ReadSet>>,
}

enum State {
    Open(Snapshot),
    /// It has ended, and may be sought again.
    Exhausted(Snapshot),
    Failed(Error),
    Done,
}

struct End {
    cursor: Cursor,
    merge: Option<Box<Merge>>,
    /// For a serializable transaction, what it has covered, and all that it could.
    read: Option<Box<(Extent, KeyRange)>>,
}

impl End {
    #[inline(never)]
    fn new(scan: &Scan, snapshot: &Snapshot, backward: bool) -> Box<Self> {
        let mut range = scan.range.clone();
        if let Some(sought) = &scan.sought {
            range.start = Key::from_slice(sought);
        }
        let Context { own, reads } =
            scan.context.as_deref().unwrap_or(&Context { own: None, reads: None });
        let merge = own.clone().map(|own| Box::new(Merge::new(own, range.clone(), backward)));
        let edge = if backward { &range.end } else { &range.start };
        let read = reads
            .as_ref()
            .map(|reads| Box::new((reads.add_range(KeyRange::new(edge, edge)), range.clone())));
        let mut cursor = Cursor::new(snapshot.clone(), range, backward);
        if !scan.reads_values {
            cursor.skip_large_values();
        }
        Box::new(Self { cursor, merge, read })
    }

    #[inline(always)]
    fn advance(&mut self, tree: &Tree) -> Result<bool> {
        match (&self.merge, &self.read) {
            (None, None) => self.cursor.advance(tree).lift(),
            _ => self.advance_in_transaction(tree),
        }
    }

    fn advance_in_transaction(&mut self, tree: &Tree) -> Result<bool> {
        let found = match &mut self.merge {
            None => self.cursor.advance(tree).lift(),
            Some(merge) => merge.advance(&mut self.cursor, tree),
        };
        if let Some((extent, all)) = self.read.as_deref() {
            let row = matches!(found, Ok(true)).then(|| KeyRange::only(self.row().0));
            extent.lock().widen(row.as_ref().unwrap_or(all));
        }
        found
    }

    #[inline(always)]
    fn own_row(&self) -> Option<(&[u8], &[u8])> {
        Some(self.merge.as_ref()?.current.as_ref()?.key_and_value())
    }

    #[inline(always)]
    fn row(&self) -> (&[u8], &[u8]) {
        match self.own_row() {
            None => (self.cursor.key(), self.cursor.value()),
            Some(row) => row,
        }
    }
}

impl Scan {
    pub(super) fn new(
        table: &Table,
        snapshot: Result<Snapshot>,
        range: KeyRange,
        context: Option<Box<Context>>,
    ) -> Self {
        Self {
            ends: [None, None],
            state: snapshot.map_or_else(State::Failed, State::Open),
            range,
            sought: None,
            context,
            reads_values: true,
            prefix_len: table.state.prefix_len(),
            engine: table.engine.lease(),
        }
    }

    /// Moves one end to its next row.
    #[inline(always)]
    fn step(&mut self, backward: bool) -> Option<Result<&mut End>> {
        let State::Open(snapshot) = &self.state else { return self.take_failure().map(Err) };
        let Ok(engine) = self.engine.get() else { return self.fail(Error::Forked) };
        let which = usize::from(backward);
        if self.ends[which].is_none() {
            self.ends[which] = Some(End::new(self, snapshot, backward));
        }
        let [front, back] = &mut self.ends;
        let (Some(end), other) = (if backward { (back, front) } else { (front, back) }) else {
            return None;
        };
        match engine.health.check_open().and_then(|()| end.advance(&engine.tree)) {
            // The ends meet on the row that the other yielded last.
            Ok(true) if other.as_ref().is_none_or(|other| other.row().0 != end.row().0) => {
                self.ends[which].as_deref_mut().map(Ok)
            }
            Ok(_) => self.exhaust(backward),
            Err(error) => self.fail(error),
        }
    }

    #[cold]
    fn take_failure(&mut self) -> Option<Error> {
        let State::Failed(error) = &self.state else { return None };
        Some(error.clone()).inspect(|_| self.state = State::Done)
    }

    #[cold]
    fn fail<T>(&mut self, error: Error) -> Option<Result<T>> {
        self.finish();
        Some(Err(error))
    }

    /// Call it when the `backward` end, or else the front, has found no more.
    #[cold]
    fn exhaust<T>(&mut self, backward: bool) -> Option<T> {
        let (Some(sought), State::Open(snapshot)) = (&self.sought, &self.state) else {
            self.finish();
            return None;
        };
        let after_front = self.ends[0].as_ref().map(|front| KeyRange::only(front.row().0).end);
        let yielded_from = backward.then(|| after_front.unwrap_or_else(|| Key::from_slice(sought)));
        self.state = State::Exhausted(snapshot.clone());
        self.restart(yielded_from);
        None
    }

    /// Drops both ends. The back has yielded all from its present row on, or else from `yielded_from`.
    fn restart(&mut self, yielded_from: Option<Key>) {
        let of_back = || self.ends[1].as_ref().map(|back| Key::from_slice(back.row().0));
        if let Some(end) = yielded_from.or_else(of_back).filter(|end| *end < self.range.end) {
            self.range.end = end;
        }
        self.drop_ends();
    }

    fn drop_ends(&mut self) {
        let ends = mem::take(&mut self.ends);
        match self.engine.get() {
            Ok(engine) => {
                ends.into_iter().flatten().for_each(|mut end| end.cursor.finish(&*engine.tree))
            }
            Err(_) => mem::forget(ends),
        }
    }

    /// Lets go of the snapshot and the pages.
    fn finish(&mut self) {
        self.drop_ends();
        let held = (mem::replace(&mut self.state, State::Done), self.context.take());
        if self.engine.get().is_err() {
            mem::forget(held);
        }
    }

    /// Has the front go on from the first key at or after `key`, which may lie before rows that it has
    /// yielded. It stays within the scan's range, and before the rows that the back has yielded.
    ///
    /// A scan that runs to its end without ever having been sought lets go of its snapshot, and stays
    /// ended. One that has been sought can be sought again until it is dropped.
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path())?;
    /// for key in ["a", "b", "d"] {
    ///     db.put(key, "")?;
    /// }
    /// let mut rows = db.scan(..);
    /// rows.seek("c");
    /// assert_eq!(rows.next().unwrap()?.0, "d");
    /// # Ok(()) }
    /// ```
    pub fn seek(&mut self, key: impl AsRef<[u8]>) {
        let (State::Open(snapshot) | State::Exhausted(snapshot)) = &self.state else { return };
        if self.engine.get().is_ok() {
            self.state = State::Open(snapshot.clone());
            self.restart(None);
            let mut sought = Key::from_slice(&self.range.start[..self.prefix_len]);
            // No key can tell a longer one from this much of it.
            sought.extend(key.as_ref().iter().take(MAX_KEY_LEN + 1).copied());
            self.sought = Some(Box::new(sought.max(self.range.start.clone())));
        }
    }

    /// Yields the rest of its keys without their values. No value of over 16 KiB is read.
    pub fn keys(mut self) -> Keys {
        self.reads_values = false;
        self.ends.iter_mut().flatten().for_each(|end| end.cursor.skip_large_values());
        Keys(self)
    }

    #[inline(always)]
    fn step_lending(&mut self, backward: bool) -> Option<Result<(&[u8], &[u8])>> {
        if !self.has_row_in_page(backward) {
            return self.lend_further(backward);
        }
        let (key, value) = self.ends[usize::from(backward)].as_mut()?.cursor.take_row_in_page();
        Some(Ok((&key[self.prefix_len..], value)))
    }

    /// Whether a step takes no more than the next row of a page, as most do.
    #[inline(always)]
    fn has_row_in_page(&self, backward: bool) -> bool {
        let (own, other) = (&self.ends[usize::from(backward)], &self.ends[usize::from(!backward)]);
        other.is_none()
            && self.context.is_none()
            && self.engine.if_own().is_some_and(|engine| !engine.health.is_closed())
            && own.as_ref().is_some_and(|end| end.cursor.has_row_in_page())
    }

    #[inline(never)]
    fn lend_further(&mut self, backward: bool) -> Option<Result<(&[u8], &[u8])>> {
        let prefix_len = self.prefix_len;
        Some(self.step(backward)?.map(|end| {
            let (key, value) = End::row(end);
            (&key[prefix_len..], value)
        }))
    }

    fn step_owning(&mut self, backward: bool) -> Option<Result<(Bytes, Bytes)>> {
        let prefix_len = self.prefix_len;
        Some(self.step(backward)?.map(|end| {
            let key = Bytes::copy_from_slice(&end.row().0[prefix_len..]);
            let own = end.own_row().map(|(_, value)| Bytes::copy_from_slice(value));
            (key, own.unwrap_or_else(|| end.cursor.take_value().into()))
        }))
    }

    /// Like `next`, but lends the key and the value until the next call.
    #[inline]
    pub fn next_ref(&mut self) -> Option<Result<(&[u8], &[u8])>> {
        self.step_lending(false)
    }

    /// Like `next_back`, but lends the key and the value until the next call.
    #[inline]
    pub fn next_back_ref(&mut self) -> Option<Result<(&[u8], &[u8])>> {
        self.step_lending(true)
    }
}

impl Iterator for Scan {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step_owning(false)
    }
}

impl DoubleEndedIterator for Scan {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step_owning(true)
    }
}

impl FusedIterator for Scan {}

impl Drop for Scan {
    fn drop(&mut self) {
        self.finish();
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}
