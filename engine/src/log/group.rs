//! Sharing one sync between all the threads that need it.
//!
//! Waking a thread costs about as much as its commit. So the end of a sync wakes only those that it
//! covered, and one of the others to run the next.

use tierstone_blockmgr::sync::{Condvar, Mutex};

use crate::error::{self, Error, Result};

/// Counts changes to the log's files. A sync covers all up to some ticket.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub(super) u64);

#[derive(Default)]
pub(super) struct GroupSync {
    state: Mutex<State>,
    /// The waiters for the present sync, and for the next. The two swap as each ends.
    ended: [Condvar; 2],
}

#[derive(Default)]
struct State {
    /// What the sync under way covers.
    running: Option<Ticket>,
    present: usize,
    done: Ticket,
    failure: Option<Error>,
}

impl GroupSync {
    /// Returns what is durable, once `ticket` is. Whoever finds no sync running calls `sync`, which
    /// must cover the `latest` ticket.
    pub fn reach(
        &self,
        ticket: Ticket,
        latest: impl FnOnce() -> Ticket,
        sync: impl FnOnce() -> Result<()>,
    ) -> Result<Ticket> {
        let mut state = self.state.lock();
        loop {
            match (&state.failure, state.running) {
                _ if state.done >= ticket => return Ok(state.done),
                (Some(failure), _) => return Err(failure.clone()),
                (None, Some(covered)) => {
                    self.ended[state.present ^ usize::from(ticket > covered)].wait(&mut state);
                }
                (None, None) => break,
            }
        }
        let covered = *state.running.insert(latest());
        drop(state);
        let mut outcome = Outcome { group: self, result: None };
        outcome.result.insert(sync().map(|()| covered)).clone()
    }
}

/// Tells the waiters how a sync ended, even if that was in a panic.
struct Outcome<'a> {
    group: &'a GroupSync,
    result: Option<Result<Ticket>>,
}

impl Drop for Outcome<'_> {
    fn drop(&mut self) {
        let panicked = || Err(error::halted(error::panicked("while syncing the log")));
        let mut state = self.group.state.lock();
        let [present, next] = [0, 1].map(|later| &self.group.ended[state.present ^ later]);
        (state.running, state.present) = (None, state.present ^ 1);
        match self.result.take().unwrap_or_else(panicked) {
            Ok(ticket) => {
                state.done = ticket;
                next.notify_one();
            }
            Err(error) => {
                state.failure = Some(error);
                next.notify_all();
            }
        }
        present.notify_all();
    }
}
