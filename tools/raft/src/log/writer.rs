//! The thread that makes every change to the log and the vote, in the order of the calls.
//!
//! All the changes that wait when it wakes share one sync. After a failure it makes no other
//! change, so the log never has a hole.

use std::sync::Arc;
use std::thread::JoinHandle;

use openraft::{LogId, NodeId};
use tierstone::{Db, Table};
use tokio::sync::{mpsc, oneshot};

use super::reader::Entries;
use super::tail::Stored;
use crate::error::{Error, Result};
use crate::record::{commit_in_parts, encode};
use crate::tables::last_applied;

/// The keys of the node's table.
pub(super) const VOTE: &str = "vote";
pub(super) const PURGED: &str = "purged";
pub(super) const COMMITTED: &str = "committed";

/// How many changes may wait.
const QUEUE: usize = 64;

pub(super) enum Change<Id: NodeId> {
    /// Entries, and how far the log before them is known to be committed.
    Append(Vec<Stored>, Option<LogId<Id>>),
    Vote(Vec<u8>),
    /// Removes the entries from this index on.
    Truncate(u64),
    Purge(LogId<Id>),
}

type Done = Box<dyn FnOnce(Result<()>) + Send>;

/// Dropping it finishes the changes that wait, and ends the thread.
pub(super) struct Writer<Id: NodeId> {
    queue: Option<mpsc::Sender<(Change<Id>, Done)>>,
    thread: Option<JoinHandle<()>>,
}

impl<Id: NodeId> Writer<Id> {
    pub fn start(db: Db, node: Table, entries: Arc<Entries>) -> Result<Self> {
        let (queue, changes) = mpsc::channel(QUEUE);
        let worker = Worker { db, node, entries, owed_purge: None };
        let thread = std::thread::Builder::new().name("tierstone-raft".into());
        let thread = thread.spawn(move || worker.run(changes)).or(Err(Error::Stopped))?;
        Ok(Self { queue: Some(queue), thread: Some(thread) })
    }

    /// Queues a change. `done` is called once it is durable or, for a purge, committed.
    pub async fn submit(&self, change: Change<Id>, done: Done) -> Result<()> {
        let queue = self.queue.as_ref().ok_or(Error::Stopped)?;
        queue.send((change, done)).await.or(Err(Error::Stopped))
    }

    /// Makes a change, and waits for it.
    pub async fn make(&self, change: Change<Id>) -> Result<()> {
        let (done, result) = oneshot::channel();
        self.submit(change, Box::new(|result| drop(done.send(result)))).await?;
        result.await.or(Err(Error::Stopped))?
    }
}

impl<Id: NodeId> Drop for Writer<Id> {
    fn drop(&mut self) {
        self.queue = None;
        // The thread holds the database open, and the caller may be about to reopen it.
        drop(self.thread.take().map(JoinHandle::join));
    }
}

struct Worker<Id: NodeId> {
    db: Db,
    node: Table,
    entries: Arc<Entries>,
    /// A purge that waits for the state to reach it. openraft purges while it installs a snapshot,
    /// and a crash must not find the entries gone and the old state still there.
    owed_purge: Option<LogId<Id>>,
}

impl<Id: NodeId> Worker<Id> {
    fn run(mut self, mut queue: mpsc::Receiver<(Change<Id>, Done)>) {
        let (mut waiting, mut health) = (Vec::new(), Ok(()));
        while queue.blocking_recv_many(&mut waiting, QUEUE) > 0 {
            health = health.and_then(|()| self.write(waiting.iter().map(|(change, _)| change)));
            waiting.drain(..).for_each(|(_, done)| done(health.clone()));
        }
    }

    fn write<'a>(&mut self, changes: impl Iterator<Item = &'a Change<Id>>) -> Result<()> {
        let mut must_sync = false;
        for change in changes {
            // First, so that entries which follow a snapshot never follow older ones in the table.
            self.purge_if_applied()?;
            match change {
                Change::Append(entries, committed) => self.append(entries, committed)?,
                Change::Vote(vote) => self.node.put(VOTE, vote)?,
                Change::Truncate(index) => {
                    self.entries.table.delete_range(index.to_be_bytes()..)?
                }
                Change::Purge(last) => {
                    self.owed_purge = Some(last.clone());
                    self.purge_if_applied()?;
                    continue;
                }
            }
            must_sync = true;
        }
        if must_sync {
            self.db.sync()?;
        }
        Ok(())
    }

    fn append(&self, entries: &[Stored], committed: &Option<LogId<Id>>) -> Result<()> {
        commit_in_parts(&self.db, entries, &|txn, entries| {
            for (index, entry) in entries {
                txn.put(&self.entries.table, index.to_be_bytes(), entry)?;
            }
            if let Some(committed) = committed {
                txn.put(&self.node, COMMITTED, encode(committed)?)?;
            }
            Ok(())
        })?;
        if let Some(&(last, _)) = entries.last() {
            self.entries.tail.lock().written(last);
        }
        Ok(())
    }

    fn purge_if_applied(&mut self) -> Result<()> {
        let Some(last) = &self.owed_purge else { return Ok(()) };
        if last_applied::<Id>(&self.db)?.is_some_and(|applied| applied.index >= last.index) {
            purge(&self.db, &self.node, &self.entries.table, last)?;
            self.owed_purge = None;
        }
        Ok(())
    }
}

/// Removes the entries up to `last`.
pub(super) fn purge(db: &Db, node: &Table, log: &Table, last: &LogId<impl NodeId>) -> Result<()> {
    db.try_transact(|txn| {
        txn.delete_range(log, ..=last.index.to_be_bytes())?;
        Ok(txn.put(node, PURGED, encode(last)?)?)
    })
}
