//! Laying a transaction's own writes over the rows of its snapshot.

use std::mem;
use std::sync::Arc;

use tierstone_btree::{Cursor, KeyRange, Tree};

use super::own::Shadows;
use crate::error::{Lift, Result};
use crate::writes::{Place, WriteSet};

/// So many hidden rows together are worth noting, even where no scan starts.
const WORTH_A_SHADOW: usize = 16;

/// A transaction's writes as they were when a scan began.
#[derive(Clone)]
pub(super) struct OwnWrites {
    pub writes: WriteSet,
    pub shadows: Arc<Shadows>,
}

pub(super) struct Merge {
    own: OwnWrites,
    backward: bool,
    /// Where own rows are still to come from.
    rest: KeyRange,
    next_own: Option<Place>,
    /// Whether the cursor has been moved, and whether it is on a row that has yet to be yielded.
    has_begun: bool,
    peeked: bool,
    /// The present row, if it is not the cursor's.
    pub current: Option<Place>,
}

impl Merge {
    pub fn new(own: OwnWrites, rest: KeyRange, backward: bool) -> Self {
        let next_own = own.writes.rows().first_value(&rest, backward);
        Self { own, backward, rest, next_own, has_begun: false, peeked: false, current: None }
    }

    pub fn advance(&mut self, cursor: &mut Cursor, tree: &Tree) -> Result<bool> {
        if !self.peeked {
            self.peeked = self.pass_hidden_rows(cursor, tree)?;
        }
        let own_is_first = |own: &mut Place| {
            !self.peeked || (own.key_and_value().0 < cursor.key()) != self.backward
        };
        self.current = self.next_own.take_if(own_is_first);
        let Some(current) = &self.current else { return Ok(mem::take(&mut self.peeked)) };
        self.next_own = match current.neighbour(self.backward) {
            Some(next) => self.rest.contains(next.key_and_value().0).then_some(next),
            None => {
                self.rest.pass(&KeyRange::only(current.key_and_value().0), self.backward);
                self.own.writes.rows().first_value(&self.rest, self.backward)
            }
        };
        Ok(true)
    }

    /// Moves the cursor to its next row that the transaction has left alone, if there is one.
    fn pass_hidden_rows(&mut self, cursor: &mut Cursor, tree: &Tree) -> Result<bool> {
        let OwnWrites { writes, shadows } = &self.own;
        let (is_first, mut passed, mut steps) = (!mem::replace(&mut self.has_begun, true), None, 0);
        if is_first {
            let (start, end) = (&self.rest.start, &self.rest.end);
            let shadow =
                shadows.with(writes, |ranges| ranges.entered_by(&self.rest, self.backward));
            shadow.as_ref().inspect(|shadow| cursor.go_past(tree, shadow));
            passed = shadow.or_else(|| {
                Some(if self.backward {
                    KeyRange::new(end, end)
                } else {
                    KeyRange::new(start, start)
                })
            });
        }
        let found = loop {
            if !cursor.advance(tree).lift()? {
                break false;
            }
            let key = cursor.key();
            let deleted = writes.ranges().around(key);
            if deleted.is_none() && writes.rows().get(key).is_none() {
                break true;
            }
            let many = shadows.with(writes, |ranges| ranges.around(key)).or(deleted);
            let hidden = many.clone().unwrap_or_else(|| KeyRange::only(key));
            many.inspect(|many| cursor.go_past(tree, many));
            passed.get_or_insert_with(|| hidden.clone()).widen(&hidden);
            steps += 1;
        };
        if let Some(passed) = passed.filter(|_| steps >= if is_first { 1 } else { WORTH_A_SHADOW })
        {
            shadows.add(writes, passed);
        }
        Ok(found)
    }
}
