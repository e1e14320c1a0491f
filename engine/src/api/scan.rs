//! Iterating over a range from either end.

use std::iter::FusedIterator;
use std::sync::Arc;
use std::{fmt, mem};

use bytes::Bytes;
use tierstone_btree::{Cursor, Key, KeyRange, Snapshot, Tree};

use super::handle::Handle;
use super::table::Table;
use super::write_set::WriteSet;
use crate::error::{Error, Lift, Result};

/// The rows of a range, as of one moment. It owns its snapshot, keeps its database open, and may
/// be sent to another thread. After an error it yields nothing more.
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
    range: KeyRange,
    own: Option<Arc<WriteSet>>,
    prefix_len: usize,
    engine: Handle,
}

enum State {
    Open(Snapshot),
    Failed(Error),
    Done,
}

struct End {
    cursor: Cursor,
    merge: Option<Box<Merge>>,
}

/// Lays a transaction's own writes over the cursor's rows.
struct Merge {
    own: Arc<WriteSet>,
    backward: bool,
    /// Where own rows are still to come from.
    rest: KeyRange,
    next_own: Option<(Key, Bytes)>,
    /// Whether the cursor is on a row that has yet to be yielded.
    peeked: bool,
    /// The present row, if it is not the cursor's.
    current: Option<(Key, Bytes)>,
}

impl Merge {
    fn advance(&mut self, cursor: &mut Cursor, tree: &Tree) -> Result<bool> {
        while !self.peeked && cursor.advance(tree).lift()? {
            self.peeked = self.own.get(cursor.key()).is_none();
        }
        let own_is_first = |(key, _): &mut (Key, Bytes)| {
            !self.peeked || (&key[..] < cursor.key()) != self.backward
        };
        self.current = self.next_own.take_if(own_is_first);
        let Some((key, _)) = &self.current else { return Ok(mem::take(&mut self.peeked)) };
        match self.backward {
            false => self.rest.start = KeyRange::only(key).end,
            true => self.rest.end = key.clone(),
        }
        self.next_own = self.own.first_in(&self.rest, self.backward);
        Ok(true)
    }
}

impl End {
    #[inline(never)]
    fn new(
        snapshot: &Snapshot,
        range: &KeyRange,
        own: Option<&Arc<WriteSet>>,
        backward: bool,
    ) -> Box<Self> {
        let merge = own.map(|own| {
            let (next_own, rest) = (own.first_in(range, backward), range.clone());
            Box::new(Merge {
                own: own.clone(),
                backward,
                rest,
                next_own,
                peeked: false,
                current: None,
            })
        });
        Box::new(Self { cursor: Cursor::new(snapshot.clone(), range.clone(), backward), merge })
    }

    #[inline(always)]
    fn advance(&mut self, tree: &Tree) -> Result<bool> {
        match &mut self.merge {
            None => self.cursor.advance(tree).lift(),
            Some(merge) => merge.advance(&mut self.cursor, tree),
        }
    }

    #[inline(always)]
    fn own_row(&self) -> Option<&(Key, Bytes)> {
        self.merge.as_ref()?.current.as_ref()
    }

    #[inline(always)]
    fn row(&self) -> (&[u8], &[u8]) {
        match self.own_row() {
            None => (self.cursor.key(), self.cursor.value()),
            Some((key, value)) => (key, value),
        }
    }
}

impl Scan {
    pub(super) fn new(
        table: &Table,
        snapshot: Result<Snapshot>,
        range: KeyRange,
        own: Option<Arc<WriteSet>>,
    ) -> Self {
        let state = snapshot.map_or_else(State::Failed, State::Open);
        let prefix_len = table.state.prefix_len();
        Self { ends: [None, None], state, range, own, prefix_len, engine: table.engine.clone() }
    }

    /// Moves one end to its next row.
    #[inline(always)]
    fn step(&mut self, backward: bool) -> Option<Result<&mut End>> {
        let State::Open(snapshot) = &self.state else { return self.finish(None).map(Err) };
        let Ok(engine) = self.engine.get() else {
            return self.finish(Some(Error::Forked)).map(Err);
        };
        let [front, back] = &mut self.ends;
        let (end, other) = if backward { (back, front) } else { (front, back) };
        let end =
            end.get_or_insert_with(|| End::new(snapshot, &self.range, self.own.as_ref(), backward));
        match engine.health.check_open().and_then(|()| end.advance(&engine.tree)) {
            // The ends meet on the row that the other yielded last.
            Ok(true) if other.as_ref().is_none_or(|other| other.row().0 != end.row().0) => {
                self.ends[usize::from(backward)].as_deref_mut().map(Ok)
            }
            result => self.finish(result.err()).map(Err),
        }
    }

    /// Lets go of the snapshot and the pages. Returns the error to yield, if there is one.
    #[cold]
    fn finish(&mut self, error: Option<Error>) -> Option<Error> {
        let (ends, state) = (mem::take(&mut self.ends), mem::replace(&mut self.state, State::Done));
        self.own = None;
        let error = if let State::Failed(first) = &state { Some(first.clone()) } else { error };
        match self.engine.get() {
            Ok(engine) => {
                ends.into_iter().flatten().for_each(|mut end| end.cursor.finish(&*engine.tree))
            }
            Err(_) => mem::forget((ends, state)),
        }
        error
    }

    #[inline(always)]
    fn step_lending(&mut self, backward: bool) -> Option<Result<(&[u8], &[u8])>> {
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
            let own = end.own_row().map(|(_, value)| value.clone());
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
        self.finish(None);
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}
