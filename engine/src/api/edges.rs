//! The first and the last row of a table, for a transaction that keeps taking them, as from a queue.
//!
//! A row of its snapshot that it has once written or deleted stays hidden. So a cursor that waits on
//! the first row that is not hidden only ever has to move on.

use bytes::Bytes;
use nvcache::os::locks::Mutex;
use tierstone_btree::{Cursor, Snapshot, Tree};

use crate::catalog::{TableId, TableState};
use crate::error::{Lift, Result};
use crate::writes::WriteSet;

/// Each cursor keeps a page.
const MOST: usize = 8;

#[derive(Default)]
pub(super) struct Edges(Mutex<Vec<Edge>>);

struct Edge {
    of: (TableId, bool),
    cursor: Cursor,
    /// `None` before the cursor's first move.
    is_on_row: Option<bool>,
}

/// What is asked: the first row of `table`, or the last if `backward`.
pub(super) struct Asked<'a> {
    pub tree: &'a Tree,
    pub snapshot: &'a Snapshot,
    pub writes: &'a WriteSet,
    pub table: &'a TableState,
    pub backward: bool,
}

type Found = Result<Option<(Bytes, Bytes)>>;

impl Edges {
    /// `None` if it has too many cursors already.
    pub fn find(&self, asked: &Asked) -> Option<Found> {
        let (mut edges, of) = (self.0.lock(), (asked.table.id(), asked.backward));
        let at = edges.iter().position(|edge| edge.of == of).unwrap_or(edges.len());
        if at == MOST {
            return None;
        } else if at == edges.len() {
            let mut cursor =
                Cursor::new(asked.snapshot.clone(), asked.table.range(), asked.backward);
            cursor.skip_large_values();
            edges.push(Edge { of, cursor, is_on_row: None });
        }
        // After an error the cursor would skip the damage.
        Some(edges[at].find(asked).inspect_err(|_| drop(edges.swap_remove(at))))
    }
}

impl Edge {
    /// Returns whether a row is left.
    fn pass_hidden_rows(&mut self, &Asked { tree, writes, .. }: &Asked) -> Result<bool> {
        loop {
            match self.is_on_row {
                Some(false) => return Ok(false),
                Some(true) => match writes.ranges().around(self.cursor.key()) {
                    Some(deleted) => self.cursor.go_past(tree, &deleted),
                    None if writes.rows().get(self.cursor.key()).is_none() => return Ok(true),
                    None => {}
                },
                None => {}
            }
            self.is_on_row = Some(self.cursor.advance(tree).lift()?);
        }
    }

    fn find(
        &mut self,
        asked @ &Asked { tree, snapshot, writes, table, backward }: &Asked,
    ) -> Found {
        let stored = self.pass_hidden_rows(asked)?.then(|| self.cursor.key());
        let row =
            |key: &[u8], value| Some((Bytes::copy_from_slice(&key[table.prefix_len()..]), value));
        let own = (writes.rows().values() > 0)
            .then(|| writes.rows().first_value(&table.range(), backward));
        if let Some((key, value)) = own.flatten().as_ref().map(|own| own.key_and_value())
            && stored.is_none_or(|stored| (key < stored) != backward)
        {
            return Ok(row(key, Bytes::copy_from_slice(value)));
        }
        let Some(key) = stored else { return Ok(None) };
        let mut value = self.cursor.value().to_vec();
        // It may be a large one, which the cursor does not keep.
        if value.is_empty() {
            tree.get(key, Some(snapshot), &mut value).lift()?;
        }
        Ok(row(key, value.into()))
    }
}
