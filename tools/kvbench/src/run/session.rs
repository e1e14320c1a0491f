//! One thread's access to a database: through its open transaction if it has one, else directly.

use tierstone::{Db, Result, Scan, Table, Transaction};

#[derive(Default)]
pub struct Session(Option<Transaction>);

impl Session {
    pub fn begin(&mut self, db: &Db) {
        self.0 = Some(db.begin());
    }

    pub fn in_transaction(&self) -> bool {
        self.0.is_some()
    }

    /// Does nothing without a transaction.
    pub fn commit(&mut self) -> Result<()> {
        self.0.take().map_or(Ok(()), Transaction::commit)
    }

    pub fn get_with<T>(
        &self,
        table: &Table,
        key: &[u8],
        look: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        match &self.0 {
            Some(txn) => txn.get_with(table, key, look),
            None => table.get_with(key, look),
        }
    }

    pub fn scan_from(&self, table: &Table, key: &[u8]) -> Scan {
        match &self.0 {
            Some(txn) => txn.scan(table, key..),
            None => table.scan(key..),
        }
    }

    pub fn put(&mut self, table: &Table, key: &[u8], value: &[u8]) -> Result<()> {
        match &mut self.0 {
            Some(txn) => txn.put(table, key, value),
            None => table.put(key, value),
        }
    }

    pub fn modify(&mut self, table: &Table, key: &[u8], offset: usize, data: &[u8]) -> Result<()> {
        match &mut self.0 {
            Some(txn) => txn.modify(table, key, offset, data),
            None => table.modify(key, offset, data),
        }
    }

    pub fn delete(&mut self, table: &Table, key: &[u8]) -> Result<()> {
        match &mut self.0 {
            Some(txn) => txn.delete(table, key),
            None => table.delete(key),
        }
    }
}
