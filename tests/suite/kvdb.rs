//! Parity's suite for key-value stores, through an adapter that gives each column a table.

use std::io;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Mutex;

use kvdb::{DBKeyValue, DBOp, DBTransaction, DBValue, IoStats, IoStatsKind, KeyValueDB};
use kvdb_shared_tests as suite;
use tierstone::Table;

use crate::fixture::TestDb;

struct Adapter {
    db: TestDb,
    columns: Vec<Table>,
    /// The bytes read and written, which the engine does not count by call.
    bytes: Mutex<[u64; 2]>,
    previous: Mutex<IoStats>,
}

impl Adapter {
    fn new(columns: u32) -> Self {
        let db = TestDb::new();
        let columns =
            (0..columns).map(|column| db.table(format!("column {column}")).unwrap()).collect();
        Self { db, columns, bytes: Mutex::default(), previous: IoStats::empty().into() }
    }

    fn column(&self, column: u32) -> io::Result<&Table> {
        self.columns.get(column as usize).ok_or_else(|| io::Error::other("there is no such column"))
    }
}

impl KeyValueDB for Adapter {
    fn get(&self, column: u32, key: &[u8]) -> io::Result<Option<DBValue>> {
        let value = self.column(column)?.get_with(key, <[u8]>::to_vec)?;
        self.bytes.lock().unwrap()[0] += (key.len() + value.as_ref().map_or(0, Vec::len)) as u64;
        Ok(value)
    }

    fn get_by_prefix(&self, column: u32, prefix: &[u8]) -> io::Result<Option<DBValue>> {
        Ok(self.iter_with_prefix(column, prefix).next().transpose()?.map(|(_, value)| value))
    }

    fn write(&self, transaction: DBTransaction) -> io::Result<()> {
        let mut batch = self.db.batch();
        for op in &transaction.ops {
            let (table, key) = (self.column(op.col())?, op.key());
            match op {
                DBOp::Insert { value, .. } => {
                    self.bytes.lock().unwrap()[1] += (key.len() + value.len()) as u64;
                    batch.put(table, key, value)?;
                }
                DBOp::Delete { .. } => batch.delete(table, key)?,
                DBOp::DeletePrefix { .. } => {
                    let end = kvdb::end_prefix(key).map_or(Unbounded, Excluded);
                    batch.delete_range(table, (Included(key.to_vec()), end))?;
                }
            }
        }
        Ok(batch.commit()?)
    }

    fn iter<'a>(&'a self, column: u32) -> Box<dyn Iterator<Item = io::Result<DBKeyValue>> + 'a> {
        self.iter_with_prefix(column, &[])
    }

    fn iter_with_prefix<'a>(
        &'a self,
        column: u32,
        prefix: &'a [u8],
    ) -> Box<dyn Iterator<Item = io::Result<DBKeyValue>> + 'a> {
        match self.column(column) {
            Ok(table) => Box::new(
                table
                    .scan_prefix(prefix)
                    .map(|row| Ok(row.map(|(key, value)| (key[..].into(), value.into()))?)),
            ),
            Err(error) => Box::new([Err(error)].into_iter()),
        }
    }

    fn io_stats(&self, kind: IoStatsKind) -> IoStats {
        let (calls, [bytes_read, bytes_written]) =
            (self.db.stats().operations, *self.bytes.lock().unwrap());
        let (transactions, reads, writes) = (calls.commits, calls.gets, calls.puts + calls.deletes);
        let all =
            IoStats { transactions, reads, writes, bytes_read, bytes_written, ..IoStats::empty() };
        let before = match kind {
            IoStatsKind::Overall => return all,
            IoStatsKind::SincePrevious => {
                std::mem::replace(&mut *self.previous.lock().unwrap(), all.clone())
            }
        };
        IoStats {
            transactions: transactions - before.transactions,
            reads: reads - before.reads,
            writes: writes - before.writes,
            bytes_read: bytes_read - before.bytes_read,
            bytes_written: bytes_written - before.bytes_written,
            ..all
        }
    }
}

#[test]
fn the_whole_of_kvdbs_shared_suite_passes() -> io::Result<()> {
    suite::test_put_and_get(&Adapter::new(1))?;
    suite::test_delete_and_get(&Adapter::new(1))?;
    suite::test_get_fails_with_non_existing_column(&Adapter::new(1))?;
    suite::test_write_clears_buffered_ops(&Adapter::new(1))?;
    suite::test_iter(&Adapter::new(1))?;
    suite::test_iter_with_prefix(&Adapter::new(1))?;
    suite::test_io_stats(&Adapter::new(suite::IO_STATS_NUM_COLUMNS))?;
    suite::test_delete_prefix(&Adapter::new(suite::DELETE_PREFIX_NUM_COLUMNS))?;
    suite::test_complex(&Adapter::new(1))
}
