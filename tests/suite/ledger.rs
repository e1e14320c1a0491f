//! Numbered rows that are updated at random, and what each should hold.

use std::ops::Range;

use fastrand::Rng;
use tierstone::{Bytes, Db, Result, Table};
use tierstone_tests::data::{key, noise};

/// The bytes in a value.
pub const LEN: usize = 100;

#[derive(Clone)]
pub struct Ledger {
    /// How often each row has been written, unless it is deleted.
    versions: Vec<Option<u32>>,
    writes: u32,
    rng: Rng,
}

impl Ledger {
    /// Loads so many rows into an empty table.
    pub fn load(table: &Table, rows: u64) -> Self {
        let ledger =
            Self { versions: vec![Some(0); rows as usize], writes: 0, rng: Rng::with_seed(rows) };
        table.bulk_load(ledger.rows(0..rows)).unwrap();
        ledger
    }

    pub fn all(&self) -> Range<u64> {
        0..self.versions.len() as u64
    }

    pub fn value(&self, n: u64) -> Option<Bytes> {
        self.versions[n as usize].map(|version| noise(n << 32 | u64::from(version), LEN).into())
    }

    pub fn rows(&self, numbers: Range<u64>) -> impl DoubleEndedIterator<Item = (Bytes, Bytes)> {
        numbers.filter_map(|n| Some((key(n).into(), self.value(n)?)))
    }

    pub fn put(&mut self, table: &Table, n: u64) -> Result<()> {
        self.writes += 1;
        table.put(key(n), noise(n << 32 | u64::from(self.writes), LEN))?;
        self.versions[n as usize] = Some(self.writes);
        Ok(())
    }

    /// Notes a deletion that the caller has made.
    pub fn forget(&mut self, numbers: impl IntoIterator<Item = u64>) {
        numbers.into_iter().for_each(|n| self.versions[n as usize] = None);
    }

    /// Overwrites rows at random, and deletes one in twenty instead.
    pub fn update(&mut self, table: &Table, count: u64) {
        for _ in 0..count {
            let n = self.rng.u64(self.all());
            if self.rng.u32(..20) == 0 {
                table.delete(key(n)).unwrap();
                self.forget([n]);
            } else {
                self.put(table, n).unwrap();
            }
        }
    }

    /// Reads every row, by key and by scans in both directions.
    pub fn check(&self, table: &Table) {
        for n in self.all() {
            assert!(table.get(key(n)).unwrap() == self.value(n), "row {n} is wrong");
        }
        assert!(table.scan(..).map(Result::unwrap).eq(self.rows(self.all())));
        assert!(table.scan(..).rev().map(Result::unwrap).eq(self.rows(self.all()).rev()));
    }

    /// The same for a database with no other rows, which must also verify.
    pub fn verify(&self, db: &Db) {
        self.check(db);
        assert_eq!(db.verify().unwrap().rows, self.rows(self.all()).count() as u64);
    }
}
