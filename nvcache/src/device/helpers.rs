//! Threads that make a read for a caller, who can then give up on one that hangs. They serve where
//! the kernel cannot start a read without waiting, and are started only then.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::os;
use crate::os::locks::{Condvar, Mutex};

const MOST_THREADS: usize = 32;
const MOST_WAITING: usize = 1024;

/// How long closing waits for work that is under way.
const GRACE: Duration = Duration::from_millis(50);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Helpers(Arc<Pool>);

#[derive(Default)]
struct Pool {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: Vec<JoinHandle<()>>,
    busy: usize,
    closed: bool,
}

impl Helpers {
    /// What `work` returns, unless that takes longer than `patience`.
    pub fn run<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let ((done, outcome), deadline) = (mpsc::sync_channel(1), Instant::now() + patience);
        let job = move || _ = (Instant::now() < deadline).then(|| done.send(work()));
        let mut state = self.0.state.lock();
        if state.threads.len() <= (state.busy + state.jobs.len()).min(MOST_THREADS - 1) {
            let pool = Arc::clone(&self.0);
            state.threads.extend(os::spawn("nvcache-read", move || pool.serve()));
        }
        if state.jobs.len() >= MOST_WAITING {
            return None;
        }
        state.jobs.push_back(Box::new(job));
        drop(state);
        self.0.changed.notify_one();
        outcome.recv_timeout(patience).ok()
    }
}

impl Pool {
    fn serve(&self) {
        let mut state = self.state.lock();
        while !state.closed {
            let Some(job) = state.jobs.pop_front() else {
                self.changed.wait(&mut state);
                continue;
            };
            state.busy += 1;
            drop(state);
            job();
            state = self.state.lock();
            state.busy -= 1;
        }
        self.changed.notify_all();
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        let (mut state, start) = (self.0.state.lock(), Instant::now());
        state.closed = true;
        state.jobs.clear();
        self.0.changed.notify_all();
        while state.busy > 0 && start.elapsed() < GRACE {
            self.0.changed.wait_for(&mut state, GRACE);
        }
        // One that hangs is left to end by itself.
        let (threads, idle) = (std::mem::take(&mut state.threads), state.busy == 0);
        drop(state);
        threads.into_iter().filter(|_| idle).for_each(|thread| drop(thread.join()));
    }
}
