//! The log store. openraft hears of a vote or an entry only once it is durable.
//!
//! After a crash the engine has a prefix of its commits. So the table's entries have no hole, and
//! begin no later than just after the applied one.

mod backlog;
mod reader;
mod tail;
mod writer;

use std::fmt::{self, Debug};
use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{
    LogId, LogIdOptionExt, LogState, RaftLogId, RaftLogReader, RaftTypeConfig, StorageError,
    StorageIOError, Vote,
};
use tierstone::{Bytes, Db};
use tokio::sync::watch;

use self::backlog::Backlog;
use self::reader::Entries;
pub use self::reader::LogReader;
use self::writer::{COMMITTED, Change, PURGED, VOTE, Writer, purge};
use crate::error::Result;
use crate::record::{decoded, encode};
use crate::tables::{LOG, NODE, last_applied};

/// openraft's log store, which [`open`](crate::open) makes.
pub struct LogStore<C: RaftTypeConfig> {
    entries: Arc<Entries>,
    writer: Writer<C::NodeId>,
    backlog: Backlog,
    vote: Option<Vote<C::NodeId>>,
    purged: Option<LogId<C::NodeId>>,
    /// It is stored with the next append, because an older one is just as correct.
    committed: Option<LogId<C::NodeId>>,
}

impl<C: RaftTypeConfig> LogStore<C> {
    pub(crate) fn open(
        db: &Db,
        id: &C::NodeId,
        applied: watch::Receiver<Option<u64>>,
    ) -> Result<Self> {
        let (node, table) = (db.table(NODE)?, db.table(LOG)?);
        let mut purged: Option<LogId<C::NodeId>> = decoded(node.get(PURGED))?;
        // A snapshot has been installed past the end of the log, which was then not purged.
        if let Some(applied) = last_applied::<C::NodeId>(db)?
            && purged.next_index() <= applied.index
            && table.get_with(applied.index.to_be_bytes(), |_| ())?.is_none()
        {
            purge(db, &node, &table, &applied)?;
            purged = Some(applied);
        }
        // The last process may have died between a commit and its sync, and openraft takes all
        // that it finds for durable.
        db.sync()?;

        // A leader that resumed its term would trust its commit index, which a power loss may have
        // set back, and would serve stale reads. So it must win an election first.
        let vote = decoded::<Vote<C::NodeId>>(node.get(VOTE))?.map(|vote| Vote {
            committed: vote.committed && vote.leader_id.voted_for().as_ref() != Some(id),
            ..vote
        });
        let committed = decoded(node.get(COMMITTED))?;
        let start = purged.next_index().into();
        let entries = Arc::new(Entries { table, tail: Default::default(), start });
        let writer = Writer::start(db.clone(), node, entries.clone())?;
        Ok(Self { entries, writer, backlog: Backlog::new(applied), vote, purged, committed })
    }

    fn reader(&self) -> LogReader<C> {
        LogReader::new(self.entries.clone())
    }
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogStore<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<C::Entry>, StorageError<C::NodeId>> {
        self.reader().try_get_log_entries(range).await
    }
}

impl<C: RaftTypeConfig> RaftLogStorage<C> for LogStore<C> {
    type LogReader = LogReader<C>;

    async fn get_log_state(&mut self) -> Result<LogState<C>, StorageError<C::NodeId>> {
        let last = self.reader().last().await.map_err(|e| StorageIOError::read_logs(&e))?;
        Ok(LogState {
            last_log_id: last.map(|entry| entry.get_log_id().clone()).or(self.purged.clone()),
            last_purged_log_id: self.purged.clone(),
        })
    }

    async fn get_log_reader(&mut self) -> LogReader<C> {
        self.reader()
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let saved = async { self.writer.make(Change::Vote(encode(vote)?)).await };
        saved.await.map_err(|error| StorageIOError::write_vote(&error))?;
        self.vote = Some(vote.clone());
        Ok(())
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<C::NodeId>>, StorageError<C::NodeId>> {
        Ok(self.vote.clone())
    }

    async fn save_committed(
        &mut self,
        committed: Option<LogId<C::NodeId>>,
    ) -> Result<(), StorageError<C::NodeId>> {
        self.backlog.make_room(committed.index()).await;
        self.committed = committed;
        Ok(())
    }

    async fn read_committed(
        &mut self,
    ) -> Result<Option<LogId<C::NodeId>>, StorageError<C::NodeId>> {
        Ok(self.committed.clone())
    }

    async fn append<I>(
        &mut self,
        entries: I,
        flushed: LogFlushed<C>,
    ) -> Result<(), StorageError<C::NodeId>>
    where
        I: IntoIterator<Item = C::Entry> + Send,
    {
        let stored = entries
            .into_iter()
            .map(|entry| Ok((entry.get_log_id().index, Bytes::from(encode(&entry)?))))
            .collect::<Result<Vec<_>>>()
            .map_err(|error| StorageIOError::write_logs(&error))?;
        {
            let mut tail = self.entries.tail.lock();
            stored.iter().cloned().for_each(|entry| tail.push(entry));
        }
        self.backlog.appended(stored.iter().map(|(_, entry)| entry.len()).sum());
        let change = Change::Append(stored, self.committed.clone());
        let done = |result: Result<()>| flushed.log_io_completed(result.map_err(io::Error::other));
        let queued = self.writer.submit(change, Box::new(done)).await;
        Ok(queued.map_err(|error| StorageIOError::write_logs(&error))?)
    }

    async fn truncate(&mut self, first: LogId<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let truncated = self.writer.make(Change::Truncate(first.index)).await;
        truncated.map_err(|error| StorageIOError::write_logs(&error))?;
        self.entries.tail.lock().keep(0..first.index);
        Ok(())
    }

    async fn purge(&mut self, last: LogId<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        if last.index < self.purged.next_index() {
            return Ok(());
        }
        self.entries.start.store(last.index + 1, SeqCst);
        self.entries.tail.lock().keep(last.index + 1..u64::MAX);
        self.purged = Some(last.clone());
        let purged = self.writer.make(Change::Purge(last)).await;
        Ok(purged.map_err(|error| StorageIOError::write_logs(&error))?)
    }
}

impl<C: RaftTypeConfig> Debug for LogStore<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut store = f.debug_struct("LogStore");
        store.field("vote", &self.vote).field("purged", &self.purged).finish_non_exhaustive()
    }
}
