//! Checking reads against a map.

use std::collections::VecDeque;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use tierstone::{Bytes, Result, Scan, Snapshot, Table, Transaction};

use super::input::Input;
use super::state::{Bounds, Rows};

/// Something that reads one table.
#[derive(Clone, Copy)]
pub(super) enum Reader<'a> {
    Latest(&'a Table),
    Snapshot(&'a Snapshot, &'a Table),
    Transaction(&'a Transaction, &'a Table),
}

macro_rules! read {
    ($reader:expr, $method:ident($($argument:expr),*)) => {
        match $reader {
            Reader::Latest(table) => table.$method($($argument),*),
            Reader::Snapshot(snapshot, table) => snapshot.$method(table, $($argument),*),
            Reader::Transaction(txn, table) => txn.$method(table, $($argument),*),
        }
    };
}

/// A scan, and the rows that it has yet to yield.
pub(super) struct OpenScan {
    scan: Scan,
    expected: VecDeque<(Vec<u8>, Bytes)>,
    /// The rows that the front has passed, which a seek may bring back.
    passed: Vec<(Vec<u8>, Bytes)>,
    was_sought: bool,
}

impl OpenScan {
    fn new(scan: Scan, expected: VecDeque<(Vec<u8>, Bytes)>) -> Self {
        Self { scan, expected, passed: Vec::new(), was_sought: false }
    }

    fn seek(&mut self, key: Vec<u8>) {
        self.scan.seek(&key);
        self.passed.extend(self.expected.drain(..));
        self.expected =
            self.passed.split_off(self.passed.partition_point(|row| row.0 < key)).into();
        self.was_sought = true;
    }

    /// Takes up to `count` rows from one end or from both. Returns whether there may be more.
    pub fn check(&mut self, input: &mut Input, count: usize) -> Result<bool> {
        let forwards = [0, 1, 2][input.rng.usize(..3)];
        let copy = |(key, value): (&[u8], &[u8])| (key.to_vec(), Bytes::copy_from_slice(value));
        let own = |(key, value): (Bytes, Bytes)| (key.to_vec(), value);
        let mut seeks = [0, 0, 3][input.rng.usize(..3)];
        for _ in 0..count {
            if seeks > 0 && input.one_in(10) {
                seeks -= 1;
                self.seek(input.key());
            }
            let forward = input.rng.u32(..2) < forwards;
            let found = match (forward, input.rng.bool()) {
                (true, true) => self.scan.next().transpose()?.map(own),
                (true, false) => self.scan.next_ref().transpose()?.map(copy),
                (false, true) => self.scan.next_back().transpose()?.map(own),
                (false, false) => self.scan.next_back_ref().transpose()?.map(copy),
            };
            let expected =
                if forward { self.expected.pop_front() } else { self.expected.pop_back() };
            self.passed.extend(expected.clone().filter(|_| forward));
            assert!(
                found == expected,
                "a scan gave {:?} for {:?}",
                found.map(|r| r.0),
                expected.map(|r| r.0)
            );
            if found.is_none() {
                assert!(self.scan.next().is_none() && self.scan.next_back().is_none());
                if !self.was_sought || input.rng.bool() {
                    return Ok(false);
                }
                self.seek(input.key());
            }
        }
        Ok(true)
    }
}

impl Reader<'_> {
    /// Scans through the form of range that users would write for these bounds.
    fn scan(self, bounds: Bounds) -> Scan {
        match bounds {
            (Unbounded, Unbounded) => read!(self, scan(..)),
            (Included(start), Unbounded) => read!(self, scan(start..)),
            (Unbounded, Excluded(end)) => read!(self, scan(..end)),
            (Unbounded, Included(end)) => read!(self, scan(..=end)),
            (Included(start), Excluded(end)) => read!(self, scan(start..end)),
            (Included(start), Included(end)) => read!(self, scan(start..=end)),
            pair => read!(self, scan(pair)),
        }
    }

    pub fn open_scan(self, rows: &Rows, input: &mut Input) -> OpenScan {
        let matching = |keep: &dyn Fn(&Vec<u8>) -> bool| {
            rows.iter().filter(|(key, _)| keep(key)).map(|(k, v)| (k.clone(), v.clone())).collect()
        };
        if input.one_in(4) {
            let mut prefix = input.key();
            prefix.truncate(input.rng.usize(..5));
            let expected = matching(&|key| key.starts_with(&prefix));
            return OpenScan::new(read!(self, scan_prefix(&prefix)), expected);
        }
        let bounds = input.bounds();
        OpenScan::new(self.scan(bounds.clone()), matching(&|key| bounds.contains(key)))
    }

    pub fn check(self, rows: &Rows, input: &mut Input) -> Result<()> {
        if input.one_in(4) {
            let count = if input.rng.bool() { 20 } else { usize::MAX };
            return self.open_scan(rows, input).check(input, count).map(drop);
        }
        for _ in 0..4 {
            let key = input.key();
            let found = match input.rng.bool() {
                true => read!(self, get(&key))?,
                false => read!(self, get_with(&key, Bytes::copy_from_slice))?,
            };
            assert!(found.as_ref() == rows.get(&key), "a wrong value for {}", key.escape_ascii());
        }
        let keys = [(); 3].map(|()| input.key());
        assert!(read!(self, get_many(&keys))? == keys.each_ref().map(|key| rows.get(key).cloned()));
        assert_eq!(read!(self, contains_key(&keys[0]))?, rows.contains_key(&keys[0]));
        let row = |(key, value): (&Vec<u8>, &Bytes)| (Bytes::from(key.clone()), value.clone());
        assert!(read!(self, first())? == rows.first_key_value().map(row), "a wrong first row");
        assert!(read!(self, last())? == rows.last_key_value().map(row), "a wrong last row");
        if input.one_in(8) {
            assert_eq!(read!(self, len())?, rows.len() as u64);
            assert_eq!(read!(self, is_empty())?, rows.is_empty());
            let keys = read!(self, scan(..)).keys().rev().collect::<Result<Vec<_>>>()?;
            assert!(keys.iter().eq(rows.keys().rev()), "wrong keys");
            let estimate = read!(self, estimate(..))?;
            assert!(estimate.rows == 0 || !rows.is_empty());
        }
        Ok(())
    }
}
