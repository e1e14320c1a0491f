//! A transaction's or a batch's commit, which owns all that it needs.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use tierstone_btree::{Commit, KeyRange};

use super::claims::Turn;
use super::committer::Committer;
use super::contender::Contender;
use super::numbered::Numbered;
use super::request::{Checkpoints, Request};
use crate::catalog::TableState;
use crate::counts::Counts;
use crate::error::Result;
use crate::log::Batch;
use crate::writes::{RowMap, Rows, WriteSet};

/// Its fields are those of a [`Request`].
#[derive(Default)]
pub(crate) struct Submission {
    pub writes: WriteSet,
    pub locked: RowMap,
    pub read_keys: RowMap,
    pub read: Vec<KeyRange>,
    /// Sorted by their ids.
    pub tables: SmallVec<[Arc<TableState>; 2]>,
    pub since: Option<Commit>,
    pub sync: bool,
}

/// What a commit's caller may add to it.
#[derive(Default)]
pub(crate) struct Circumstances<'a> {
    pub turn: Option<&'a Turn<'a>>,
    /// Learns of a loss, by a transaction whose work took this long.
    pub contender: Option<(&'a mut Contender, Duration)>,
    pub on_wait: Option<&'a dyn Fn()>,
}

impl Submission {
    /// Whether it changes nothing, and conflicts with nothing.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.locked.is_empty()
    }

    /// Notes that it needs `table` to take writes.
    #[inline]
    pub fn touch(&mut self, table: &Arc<TableState>) {
        if let Err(at) = self.tables.binary_search_by_key(&table.id(), |table| table.id()) {
            self.tables.insert(at, table.clone());
        }
    }

    /// Numbers it, and moves its rows to the tree. They are never held twice.
    #[inline]
    pub fn apply<'a>(
        self,
        committer: &'a Committer,
        checkpoints: &impl Checkpoints,
        counts: &Counts,
        Circumstances { turn, contender, on_wait }: Circumstances,
    ) -> Result<Numbered<'a>> {
        let Self { writes, locked, read_keys, read, tables, since, sync } = self;
        let ranges = if writes.ranges().is_empty() { Vec::new() } else { writes.ranges().to_vec() };
        let request = Request {
            batch: Batch { ranges: &ranges, rows: Rows::Packed(writes.rows()) },
            locked: Rows::Packed(&locked),
            read_keys: Rows::Packed(&read_keys),
            read: &read,
            tables: &tables,
            since,
            turn,
            on_wait,
            sync,
            ..Request::default()
        };
        let mut numbered = committer.number(request, checkpoints).map_err(|rejection| {
            if let (Some(loss), Some((contender, time))) = (rejection.loss, contender) {
                contender.lose(loss, request.footprint(), time, turn);
            }
            rejection.error
        })?;
        counts.commit(writes.rows().values(), request.batch.len() - writes.rows().values());
        writes.into_rows().drain(|row| numbered.write(row));
        Ok(numbered)
    }
}
