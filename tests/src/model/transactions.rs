//! Transactions that stay open across other commits, and which of them must conflict.

use std::ops::Bound::{Excluded, Included, Unbounded};

use tierstone::{Bytes, Db, Result, Transaction};

use super::input::Input;
use super::reads::Reader;
use super::state::{Bounds, Op, State};

/// Keys of one table, from the first up to the second.
#[derive(Clone)]
pub(super) struct Span(String, Vec<u8>, Vec<u8>);

impl Span {
    fn new(table: &str, (start, end): &Bounds) -> Self {
        let after = |key: &Vec<u8>| [&key[..], &[0]].concat();
        let start = match start {
            Included(key) => key.clone(),
            Excluded(key) => after(key),
            Unbounded => Vec::new(),
        };
        let end = match end {
            Included(key) => after(key),
            Excluded(key) => key.clone(),
            Unbounded => vec![0xff; 9],
        };
        Self(table.into(), start, end)
    }

    fn key(table: &str, key: &[u8]) -> Self {
        Self::new(table, &(Included(key.into()), Included(key.into())))
    }

    pub fn of(op: &Op) -> Option<Self> {
        match op {
            Op::Set(table, key, _) => Some(Self::key(table, key)),
            Op::DeleteRange(table, bounds) => Some(Self::new(table, bounds)),
            _ => None,
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.0 == other.0 && (&self.1).max(&other.1) < (&self.2).min(&other.2)
    }

    pub fn is_empty(&self) -> bool {
        !self.overlaps(self)
    }
}

/// The value after a `modify`.
pub(super) fn modified(old: Option<&Bytes>, offset: usize, bytes: &[u8]) -> Bytes {
    let mut value = old.map_or(Vec::new(), |old| old.to_vec());
    while value.len() < offset + bytes.len() {
        value.push(0);
    }
    value.splice(offset..offset + bytes.len(), bytes.iter().copied());
    value.into()
}

pub(super) struct OpenTransaction {
    pub txn: Transaction,
    /// Its snapshot, with its own writes.
    view: State,
    pub ops: Vec<Op>,
    /// What it has written or read for update.
    pub claimed: Vec<Span>,
    /// What others have committed since it began.
    pub overwritten: Vec<Span>,
}

impl OpenTransaction {
    pub fn begin(db: &Db, now: &State) -> Self {
        Self {
            txn: db.begin(),
            view: now.clone(),
            ops: Vec::new(),
            claimed: Vec::new(),
            overwritten: Vec::new(),
        }
    }

    pub fn must_conflict(&self) -> bool {
        self.claimed.iter().any(|own| self.overwritten.iter().any(|other| own.overlaps(other)))
    }

    /// One read or write of a table that exists now, though perhaps not when it began.
    pub fn step(&mut self, db: &Db, name: String, input: &mut Input) -> Result<()> {
        let table = db.open_table(&name)?;
        let rows = self.view.0.entry(name.clone()).or_default();
        let key = input.key();
        let op = match input.rng.u32(..100) {
            0..4 => return Reader::Transaction(&self.txn, &table).check(rows, input),
            90.. if !rows.is_empty() => {
                let (found, expected) = match input.one_in(3) {
                    true => (self.txn.last(&table)?, rows.last_key_value()),
                    false => (self.txn.first(&table)?, rows.first_key_value()),
                };
                let key = found.expect("a transaction has lost its rows").0.to_vec();
                assert!(Some(&key) == expected.map(|row| row.0), "a wrong end of a queue");
                self.txn.delete(&table, &key)?;
                Op::Set(name, key, None)
            }
            4..8 => {
                assert!(self.txn.get_for_update(&table, &key)?.as_ref() == rows.get(&key));
                self.claimed.push(Span::key(&name, &key));
                return Ok(());
            }
            8..10 => {
                let bounds = input.short_bounds();
                self.txn.delete_range(&table, bounds.clone())?;
                Op::DeleteRange(name, bounds)
            }
            10..22 => {
                self.txn.delete(&table, &key)?;
                Op::Set(name, key, None)
            }
            22..36 => {
                let (offset, bytes) = (input.rng.usize(..100), input.value());
                self.txn.modify(&table, &key, offset, &bytes)?;
                let value = modified(rows.get(&key), offset, &bytes);
                Op::Set(name, key, Some(value))
            }
            _ => {
                let value = input.value();
                self.txn.put(&table, &key, &value)?;
                Op::Set(name, key, Some(value))
            }
        };
        self.view.apply(std::slice::from_ref(&op));
        self.claimed.extend(Span::of(&op));
        self.ops.push(op);
        Ok(())
    }
}
