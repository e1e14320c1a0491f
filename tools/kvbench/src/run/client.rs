//! The operations of one worker, and the checks on what they read.
//!
//! A wrong answer is counted and the run goes on. An `Err` is the engine refusing to work.

use std::ops::Range;

use anyhow::{Context, Result};
use rand::RngExt;
use tierstone::{Error, Table};

use super::control::Control;
use super::meter::{Counts, Kind};
use super::session::Session;
use super::shard::{Shard, index_key};
use crate::generate::{Chooser, Key, LengthSampler, Random, Values};
use crate::workload::{Data, Extent, Group, Resize, Rewrite};

/// A spread modify changes a tenth of its value, in this many places.
const SPREAD_PLACES: usize = 16;

/// What a rewrite needs to know of the value that it replaces.
#[derive(Clone, Copy)]
struct Found {
    length: usize,
    first_byte: u8,
}

pub struct Client<'a> {
    pub random: Random,
    pub counts: Counts,
    /// This run's own description. The shard's also covers what earlier runs have left.
    asked: &'a Data,
    shard: &'a Shard,
    group: &'a Group,
    control: &'a Control,
    chooser: Chooser,
    values: Values,
    read_rows: Option<LengthSampler>,
    scan_rows: LengthSampler,

    session: Session,
    in_transaction: u32,
    /// The frontier when the operation or its transaction began: what its snapshot must hold.
    frontier: u64,
    /// Numbers inserted since the last commit.
    uncommitted: Vec<u64>,
    /// Numbers whose transaction met a conflict. They are inserted again, to leave no hole.
    rolled_back: Vec<u64>,

    /// The record that the operation is for, its key, and buffers.
    record: u64,
    keys: Key,
    value: Vec<u8>,
    other_key: Vec<u8>,
}

impl<'a> Client<'a> {
    pub fn new(
        asked: &'a Data,
        shard: &'a Shard,
        group: &'a Group,
        control: &'a Control,
        chooser: Chooser,
        random: Random,
    ) -> Self {
        Self {
            random,
            counts: Counts::default(),
            asked,
            shard,
            group,
            control,
            chooser,
            values: Values::new(shard.data.values),
            read_rows: group.read_rows.map(|rows| rows.sampler()),
            scan_rows: group.scan_rows.sampler(),
            session: Session::default(),
            in_transaction: 0,
            frontier: 0,
            uncommitted: Vec::new(),
            rolled_back: Vec::new(),
            keys: Key::new(shard.data.keys),
            record: 0,
            value: Vec::new(),
            other_key: Vec::new(),
        }
    }

    /// Issues one operation, and commits if it is the last of its transaction.
    pub fn issue(&mut self, kind: Kind) -> Result<()> {
        if self.in_transaction == 0 {
            self.frontier = self.shard.records.frontier();
            if self.group.ops_per_txn > 0 {
                self.session.begin(&self.shard.db);
            }
        }
        self.choose_record(kind);
        let done = match (kind, &self.read_rows) {
            (Kind::Read, None) => self.read().map(drop),
            (Kind::Read, Some(rows)) => {
                let rows = rows.draw(&mut self.random);
                self.scan(rows)
            }
            (Kind::Scan, _) => {
                let rows = self.scan_rows.draw(&mut self.random);
                self.scan(rows)
            }
            (Kind::Insert, _) => self.insert(),
            (Kind::Update, _) => self.rewrite(self.group.update),
            (Kind::Modify, _) => self.rewrite(self.group.modify),
            (chore, _) => unreachable!("{chore:?} is not an operation"),
        };
        done.with_context(|| format!("{} of record {}", kind.name(), self.record))?;
        if self.session.in_transaction() || kind == Kind::Insert {
            self.in_transaction += 1;
            if self.in_transaction >= self.group.ops_per_txn {
                self.commit()?;
            }
        }
        Ok(())
    }

    /// Ends the transaction, if there is one, and lets other threads ask for what it inserted.
    pub fn commit(&mut self) -> Result<()> {
        self.in_transaction = 0;
        match self.session.commit() {
            Err(Error::Conflict { .. }) => {
                self.counts.conflicts += 1;
                self.rolled_back.append(&mut self.uncommitted);
            }
            other => other.context("commit")?,
        }
        while let Some(record) = self.uncommitted.pop() {
            self.shard.records.committed(record);
        }
        Ok(())
    }

    fn choose_record(&mut self, kind: Kind) {
        let main = &self.shard.data.main;
        self.record = if main.random_range > 0 {
            self.chooser.draw(&mut self.random, main.records + main.random_range)
        } else if kind == Kind::Insert {
            let record = self.rolled_back.pop().unwrap_or_else(|| self.shard.records.reserve());
            self.uncommitted.push(record);
            record
        } else {
            self.chooser.draw(&mut self.random, self.frontier)
        };
        if let Some(table) = self.group.table {
            self.record = self.shard.main.move_to(table, self.record);
        }
        self.keys.of(self.record);
    }

    fn table(&self) -> &'a Table {
        self.shard.main.of(self.record)
    }

    fn read(&mut self) -> tierstone::Result<Option<Found>> {
        let found = self.find()?;
        if found.is_none() {
            self.missed();
        }
        Ok(found)
    }

    fn find(&self) -> tierstone::Result<Option<Found>> {
        let key = self.keys.current();
        self.session.get_with(self.table(), key, |value| {
            check(&self.values, self.control, key, value);
            Found { length: value.len(), first_byte: value.first().copied().unwrap_or(0) }
        })
    }

    fn missed(&mut self) {
        // The floor is read after the miss, because it is raised before a truncation.
        if (self.shard.records.floor()..self.frontier).contains(&self.record) {
            self.control
                .error(format_args!("key {} is missing", self.keys.current().escape_ascii()));
        } else {
            self.counts.not_found += 1;
        }
    }

    fn scan(&mut self, limit: usize) -> tierstone::Result<()> {
        let start = self.keys.current();
        let mut rows = self.session.scan_from(self.table(), start);
        let mut found_start = false;
        for position in 0..limit {
            let Some((key, value)) = rows.next_ref().transpose()? else {
                break;
            };
            found_start |= position == 0 && key == start;
            let in_order = if position == 0 { key >= start } else { key > &self.other_key[..] };
            if !in_order {
                self.control.error(format_args!("key {} is out of order", key.escape_ascii()));
            }
            check(&self.values, self.control, key, value);
            key.clone_into(&mut self.other_key);
        }
        if !found_start {
            self.missed();
        }
        Ok(())
    }

    fn insert(&mut self) -> tierstone::Result<()> {
        // In a random range an insert may replace a record, whose index entry must go.
        let may_replace = self.shard.index.is_some() && self.shard.data.main.random_range > 0;
        let old = if self.group.read_before_insert || may_replace { self.find()? } else { None };
        let length = self.values.draw_length(&mut self.random);
        self.put(length, old)
    }

    fn rewrite(&mut self, rewrite: Rewrite) -> tierstone::Result<()> {
        let old = if rewrite.read_first { self.read()? } else { None };
        let length = match (rewrite.length, old) {
            (_, None) if rewrite.read_first => return Ok(()),
            (Resize::By(change), Some(old)) => self.asked.values.resized(old.length, change),
            (Resize::ByUpTo(most), Some(old)) => {
                self.asked.values.resized(old.length, self.random.random_range(0..most).into())
            }
            _ => self.values.draw_length(&mut self.random),
        };
        let old_length = old.map_or(length, |old| old.length);
        // The engine's modify cannot shorten a value.
        if rewrite.extent == Extent::Whole || length < old_length {
            return self.put(length, old);
        }

        let cell = self.values.cell_size();
        let cells = length.div_ceil(cell);
        if length > old_length {
            self.overwrite(old_length / cell..cells, length, old)
        } else if rewrite.extent == Extent::OneCell {
            let chosen = self.random.random_range(0..cells);
            self.overwrite(chosen..chosen + 1, length, old)
        } else {
            let changed = cells.div_ceil(10);
            let places = changed.min(SPREAD_PLACES);
            let mut firsts = (0..places).map(|place| place * cells / places);
            firsts
                .try_for_each(|first| self.overwrite(first..first + changed / places, length, old))
        }
    }

    fn put(&mut self, length: usize, old: Option<Found>) -> tierstone::Result<()> {
        let key = self.keys.current();
        self.values.fill(key, 0..length, &mut self.random, &mut self.value);
        self.session.put(self.table(), key, &self.value)?;
        self.reindex(old)?;
        self.append_to_log()
    }

    /// Rewrites `cells` of a value that is, or becomes, `length` bytes long.
    fn overwrite(
        &mut self,
        cells: Range<usize>,
        length: usize,
        old: Option<Found>,
    ) -> tierstone::Result<()> {
        let (key, cell) = (self.keys.current(), self.values.cell_size());
        let bytes = cells.start * cell..length.min(cells.end * cell);
        self.values.fill(key, bytes.clone(), &mut self.random, &mut self.value);
        self.session.modify(self.table(), key, bytes.start, &self.value)?;
        if bytes.start == 0 {
            self.reindex(old)?;
        }
        self.append_to_log()
    }

    /// Moves the record's index entry to the first byte just written.
    fn reindex(&mut self, old: Option<Found>) -> tierstone::Result<()> {
        let Some(index) = &self.shard.index else {
            return Ok(());
        };
        let key = self.keys.current();
        if let Some(old) = old {
            self.session.delete(index, index_key(old.first_byte, key, &mut self.other_key))?;
        }
        self.session.put(index, index_key(self.value[0], key, &mut self.other_key), &[])
    }

    fn append_to_log(&mut self) -> tierstone::Result<()> {
        match self.shard.log.as_ref().filter(|_| self.asked.log_table) {
            Some(log) => self.session.put(&log.table, &log.next_key(), &self.value),
            None => Ok(()),
        }
    }
}

/// Counts an error unless `value` belongs to `key`.
pub fn check(values: &Values, control: &Control, key: &[u8], value: &[u8]) {
    if !values.is_valid(key, value) {
        let (key, length) = (key.escape_ascii(), value.len());
        control.error(format_args!("key {key} has a wrong value, of {length} bytes"));
    }
}
