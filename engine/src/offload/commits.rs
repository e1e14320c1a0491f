//! Commits for async callers.
//!
//! One set of threads numbers them and adds their rows to the tree. Those that need a sync then go to
//! another, where one sync serves all that have gathered. That one waits for nothing else, since the
//! first may be waiting for those very commits to show.

use std::sync::Arc;

use nvcache::os::locks::Mutex;
use tierstone_blockmgr::striped::processors;

use super::promise::{Promise, Promised, Promises};
use super::workers::Workers;
use crate::commit::{Applied, Began, Circumstances, Committer, Submission};
use crate::counts::Counts;
use crate::error::Result;
use crate::lifecycle::Checkpointer;

/// A commit of more bytes takes long enough for the next to start beside it.
const LARGE: u64 = 64 << 10;

pub(crate) struct Commits {
    appliers: Workers,
    syncers: Workers,
    unsynced: Mutex<Vec<(Applied, Promise<()>)>>,
    promises: Arc<Promises>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    counts: Arc<Counts>,
}

impl Commits {
    pub(super) fn new(
        committer: Arc<Committer>,
        checkpointer: Arc<Checkpointer>,
        counts: Arc<Counts>,
        promises: Arc<Promises>,
    ) -> Self {
        Self {
            appliers: Workers::new("tierstone-write", processors().div_ceil(4)),
            syncers: Workers::new("tierstone-group", 1),
            unsynced: Mutex::default(),
            promises,
            committer,
            checkpointer,
            counts,
        }
    }

    pub(super) fn workers(&self) -> [&Workers; 2] {
        [&self.appliers, &self.syncers]
    }

    /// Starts a commit. Unless this fails, it ends the transaction that `began`.
    pub fn start(
        self: &Arc<Self>,
        submission: Submission,
        began: Option<Began>,
    ) -> Result<Promised<()>> {
        let (this, (promise, promised)) = (self.clone(), self.promises.make()?);
        self.appliers.run(move |on_wait| this.apply(submission, began, promise, on_wait));
        Ok(promised)
    }

    fn apply(
        self: Arc<Self>,
        submission: Submission,
        began: Option<Began>,
        promise: Promise<()>,
        on_wait: &dyn Fn(),
    ) {
        let (committer, checkpointer) = (&*self.committer, &*self.checkpointer);
        let end = || began.into_iter().for_each(|began| committer.end_transaction(began));
        if submission.is_empty() || submission.writes.size() > LARGE {
            on_wait();
        }
        if submission.is_empty() {
            end();
            return drop(promise.keep(checkpointer.sync()));
        }
        let circumstances = Circumstances { on_wait: Some(on_wait), ..Circumstances::default() };
        let numbered = submission.apply(committer, checkpointer, &self.counts, circumstances);
        end();
        let applied = match numbered {
            Ok(mut numbered) if numbered.awaits_sync() => numbered.take_applied(),
            Ok(numbered) => {
                numbered.finishes_slowly().then(on_wait);
                return drop(promise.keep(numbered.finish(checkpointer)));
            }
            Err(error) => Err(error),
        };
        match applied {
            Ok(applied) => self.await_sync(applied, promise),
            Err(error) => drop(promise.keep(Err(error))),
        }
    }

    fn await_sync(self: &Arc<Self>, applied: Applied, promise: Promise<()>) {
        // A later commit may have got here first, and the one thread that syncs may be waiting for this.
        self.committer.offer(&applied);
        let mut unsynced = self.unsynced.lock();
        unsynced.push((applied, promise));
        if unsynced.len() == 1 {
            drop(unsynced);
            let this = self.clone();
            self.syncers.run(move |_| this.sync());
        }
    }

    fn sync(self: Arc<Self>) {
        let unsynced = std::mem::take(&mut *self.unsynced.lock());
        let mut wakeups = Vec::new();
        // The first call syncs, and the others find that done.
        for (applied, promise) in unsynced {
            let published = self.committer.publish(&applied);
            let is_slow = self.committer.concludes_slowly(&applied);
            if published.is_ok() && (is_slow || applied.has_overgrown_leaves()) {
                let this = self.clone();
                self.appliers.run(move |on_wait| {
                    is_slow.then(on_wait);
                    drop(promise.keep(this.committer.conclude(applied, &*this.checkpointer)));
                });
            } else {
                let result =
                    published.and_then(|()| self.committer.conclude(applied, &*self.checkpointer));
                wakeups.push(promise.keep(result));
            }
        }
    }
}
