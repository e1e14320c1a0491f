//! Reading entries, from the tail and from the table.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use openraft::{RaftLogId, RaftLogReader, RaftTypeConfig, StorageError, StorageIOError};
use parking_lot::Mutex;
use tierstone::{Bytes, Table};

use super::tail::Tail;
use crate::error::Result;
use crate::record::{decode, unblock};

/// The most that one message of replication holds, but for its first entry. openraft gives up on a
/// message after one heartbeat's time.
const MESSAGE_BYTES: usize = 1 << 20;

/// What the store, its writer and its readers share.
pub(super) struct Entries {
    pub table: Table,
    pub tail: Mutex<Tail>,
    /// Entries before this index are purged, though the table may still have them.
    pub start: AtomicU64,
}

/// What openraft's replication reads the log with.
pub struct LogReader<C>(Arc<Entries>, PhantomData<C>);

impl<C: RaftTypeConfig> LogReader<C> {
    pub(super) fn new(entries: Arc<Entries>) -> Self {
        Self(entries, PhantomData)
    }

    /// The last entry, if any is left.
    pub(super) async fn last(&self) -> Result<Option<C::Entry>> {
        let newest = self.0.tail.lock().last();
        let (table, start) = (self.0.table.clone(), self.0.start.load(SeqCst).to_be_bytes());
        let last = match newest {
            Some(entry) => Some(entry),
            None => {
                unblock(move || Ok(table.scan(start..).next_back().transpose()?.map(|row| row.1)))
                    .await?
            }
        };
        last.map(|entry| decode(&entry)).transpose()
    }

    /// The first entry in `range`, and as many more as fit in `limit` bytes.
    async fn read(&self, range: Range<u64>, limit: usize) -> Result<Vec<C::Entry>> {
        let range = range.start.max(self.0.start.load(SeqCst))..range.end;
        let (older, newer) = self.0.tail.lock().read(range);
        let newer = newer.into_iter().map(Ok);
        if older.is_empty() {
            return decode_up_to::<C>(newer, limit);
        }
        let table = self.0.table.clone();
        unblock(move || {
            let rows = table.scan(older.start.to_be_bytes()..older.end.to_be_bytes());
            decode_up_to::<C>(rows.map(|row| Ok(row?.1)).chain(newer), limit)
        })
        .await
    }
}

fn decode_up_to<C: RaftTypeConfig>(
    stored: impl Iterator<Item = Result<Bytes>>,
    limit: usize,
) -> Result<Vec<C::Entry>> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    for entry in stored {
        let entry = entry?;
        bytes += entry.len();
        if bytes > limit && !entries.is_empty() {
            break;
        }
        entries.push(decode(&entry)?);
    }
    Ok(entries)
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogReader<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<C::Entry>, StorageError<C::NodeId>> {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        Ok(self.read(start..end, usize::MAX).await.map_err(|e| StorageIOError::read_logs(&e))?)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<C::Entry>, StorageError<C::NodeId>> {
        let entries = self.read(start..end, MESSAGE_BYTES).await;
        let entries = entries.map_err(|error| StorageIOError::read_logs(&error))?;
        // A replication task that openraft has replaced may ask for entries that are being purged,
        // and would send whatever it got as if it began at `start`.
        let unbroken = entries.into_iter().zip(start..);
        Ok(unbroken
            .map_while(|(entry, at)| (entry.get_log_id().index == at).then_some(entry))
            .collect())
    }
}

impl<C> fmt::Debug for LogReader<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LogReader").finish_non_exhaustive()
    }
}
