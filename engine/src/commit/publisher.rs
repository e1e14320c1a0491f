//! Publishing commits in order, though they are applied in parallel.
//!
//! A commit whose turn has not come, or whose sync has not ended, is left in a queue for whoever
//! closes the gap to publish. Its thread sleeps: the one it waits for may have been preempted, and
//! needs the processor.

use std::collections::BTreeMap;
use std::sync::Arc;

use tierstone_blockmgr::sync::{
    AtomicUsize, Condvar, Mutex, MutexGuard, Ordering::SeqCst, SPINS, spin_loop,
};
use tierstone_btree::{Commit, Tree};

use crate::error::Result;
use crate::health::Health;
use crate::log::{Log, Ticket};

pub(super) struct Publisher {
    tree: Arc<Tree>,
    health: Arc<Health>,
    sleepers: AtomicUsize,
    queue: Mutex<Queue>,
    advanced: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Applied commits, each with what must be durable before it shows.
    commits: BTreeMap<Commit, Ticket>,
    durable: Ticket,
}

/// A thread that waits for a commit, which is in the queue if it is the thread's own.
struct Sleeper<'a> {
    publisher: &'a Publisher,
    commit: Commit,
    is_own: bool,
}

impl<'a> Sleeper<'a> {
    fn new(
        publisher: &'a Publisher,
        commit: Commit,
        own: Option<Ticket>,
    ) -> (Self, MutexGuard<'a, Queue>) {
        let mut queue = publisher.queue.lock();
        publisher.sleepers.fetch_add(1, SeqCst);
        let unpublished = own.filter(|_| publisher.tree.visible() < commit);
        queue.commits.extend(unpublished.map(|ticket| (commit, ticket)));
        (Self { publisher, commit, is_own: own.is_some() }, queue)
    }

    /// Waits until the commit is visible, unless something has failed `so_far` or does meanwhile.
    fn wait(self, mut queue: MutexGuard<Queue>, mut so_far: Result<()>) -> Result<()> {
        let Self { publisher, commit, is_own } = self;
        if is_own && publisher.publish_queued(&mut queue) {
            publisher.advanced.notify_all();
        }
        while so_far.is_ok() && publisher.tree.visible() < commit {
            so_far = publisher.health.check_not_halted();
            if so_far.is_ok() {
                publisher.advanced.wait(&mut queue);
            }
        }
        if is_own && so_far.is_err() {
            // A commit that has failed must not be published by another thread.
            queue.commits.remove(&commit);
        }
        publisher.sleepers.fetch_sub(1, SeqCst);
        so_far
    }
}

impl Publisher {
    pub fn new(tree: Arc<Tree>, health: Arc<Health>) -> Self {
        let (sleepers, queue, advanced) = Default::default();
        Self { tree, health, sleepers, queue, advanced }
    }

    /// Has every waiting thread look whether the database has halted.
    pub fn wake_all(&self) {
        let _queue = self.queue.lock();
        self.advanced.notify_all();
    }

    /// Makes an applied commit visible, and returns once it is.
    #[inline]
    pub fn publish(&self, commit: Commit) -> Result<()> {
        for _ in 0..SPINS {
            if self.tree.visible().next() == commit {
                self.tree.publish(commit);
                // Either this sees a sleeper, or that sleeper sees the store above.
                if self.sleepers.load(SeqCst) > 0 {
                    self.publish_queued(&mut self.queue.lock());
                    self.advanced.notify_all();
                }
                return Ok(());
            }
            if self.sleepers.load(SeqCst) > 0 {
                break;
            }
            spin_loop();
        }
        let (sleeper, queue) = Sleeper::new(self, commit, Some(Ticket::default()));
        sleeper.wait(queue, Ok(()))
    }

    /// Likewise, but only once `ticket` is durable. The first thread back from a shared sync
    /// publishes all that it covered, so the others need not wake in order.
    pub fn publish_synced(&self, commit: Commit, ticket: Ticket, log: &Log) -> Result<()> {
        let (sleeper, queue) = Sleeper::new(self, commit, Some(ticket));
        drop(queue);
        let synced = log.sync(ticket);
        let mut queue = self.queue.lock();
        let synced = synced.map(|durable| queue.durable = queue.durable.max(durable));
        sleeper.wait(queue, synced)
    }

    /// Lets any thread publish `commit` once `ticket` is durable, without waiting for that.
    /// [`Publisher::publish_synced`] must follow.
    pub fn offer(&self, commit: Commit, ticket: Ticket) {
        let mut queue = self.queue.lock();
        queue.commits.insert(commit, ticket);
        if self.publish_queued(&mut queue) {
            self.advanced.notify_all();
        }
    }

    /// Returns once another thread has published `commit`.
    pub fn await_visible(&self, commit: Commit) -> Result<()> {
        if self.tree.visible() >= commit {
            return Ok(());
        }
        let (sleeper, queue) = Sleeper::new(self, commit, None);
        sleeper.wait(queue, Ok(()))
    }

    /// Returns whether any commit's turn had come.
    fn publish_queued(&self, Queue { commits, durable }: &mut Queue) -> bool {
        let visible = self.tree.visible();
        let mut last = visible;
        while commits.get(&last.next()).is_some_and(|ticket| ticket <= durable) {
            last = last.next();
            commits.remove(&last);
        }
        // Nobody else can publish meanwhile: the next commit was in the queue.
        if last > visible {
            self.tree.publish(last);
        }
        last > visible
    }
}
