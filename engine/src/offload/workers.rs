//! Threads that come and go with their work.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nvcache::os::locks::{Condvar, Mutex};

/// However many jobs are waiting for something, there are no more threads.
const MOST_THREADS: usize = 256;

/// A thread ends once it has had no job for this long.
const KEPT_FOR: Duration = Duration::from_secs(10);

/// It gets a function to call before it waits for long, so that the next job can start.
type Job = Box<dyn FnOnce(&dyn Fn()) + Send>;

/// Starts jobs in order, and only so many at a time.
pub(super) struct Workers(Arc<Pool>);

struct Pool {
    name: &'static str,
    state: Mutex<State>,
    wanted: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    /// How many jobs may run at once, and how many do. One that waits does not count.
    width: usize,
    running: usize,
    /// The threads that there are, and those of them that are asleep or starting.
    alive: usize,
    idle: usize,
    threads: Vec<JoinHandle<()>>,
    is_stopped: bool,
}

impl Workers {
    pub fn new(name: &'static str, width: usize) -> Self {
        let state = Mutex::new(State { width, ..State::default() });
        Self(Arc::new(Pool { name, state, wanted: Condvar::new() }))
    }

    /// Has `job` run on another thread. If the process can start none, it runs on this one.
    pub fn run(&self, job: impl FnOnce(&dyn Fn()) + Send + 'static) {
        let mut state = self.0.state.lock();
        state.jobs.push_back(Box::new(job));
        if self.0.dispatch(&mut state).is_err() {
            let job = state.jobs.pop_back().expect("it was just added");
            drop(state);
            job(&|| {});
        }
    }

    /// Lets every job start at once from now on.
    pub fn widen(&self) {
        let mut state = self.0.state.lock();
        state.width = MOST_THREADS;
        let _ = self.0.dispatch(&mut state);
    }

    /// Ends the threads, once they have no more jobs.
    pub fn stop(&self) {
        let mut state = self.0.state.lock();
        state.is_stopped = true;
        let threads = std::mem::take(&mut state.threads);
        self.0.wanted.notify_all();
        drop(state);
        for other in
            threads.into_iter().filter(|other| other.thread().id() != thread::current().id())
        {
            other.join().expect("the thread catches its panics");
        }
    }
}

impl Pool {
    /// Sees that a thread will take the next job, if one may start. It fails if there is none to.
    fn dispatch(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        let startable = state.jobs.len().min(state.width.saturating_sub(state.running));
        if startable > 0 {
            self.wanted.notify_one();
        }
        if startable > state.idle && state.alive < MOST_THREADS {
            let pool = self.clone();
            state.threads.retain(|thread| !thread.is_finished());
            match nvcache::os::spawn(self.name, move || pool.work()) {
                Ok(thread) => {
                    state.threads.push(thread);
                    (state.alive, state.idle) = (state.alive + 1, state.idle + 1);
                }
                Err(error) if state.alive == 0 => return Err(error),
                Err(_) => {}
            }
        }
        Ok(())
    }

    fn work(self: Arc<Self>) {
        let (mut state, mut idle_since) = (self.state.lock(), None);
        loop {
            let may_start = state.running < state.width;
            if let Some(job) = state.jobs.pop_front_if(|_| may_start) {
                (state.idle, state.running, idle_since) = (state.idle - 1, state.running + 1, None);
                drop(state);
                let is_waiting = Cell::new(false);
                let on_wait = || {
                    if !is_waiting.replace(true) {
                        let mut state = self.state.lock();
                        state.running -= 1;
                        let _ = self.dispatch(&mut state);
                    }
                };
                // Whatever the job had promised has become an error by then.
                let _ = catch_unwind(AssertUnwindSafe(|| job(&on_wait)));
                state = self.state.lock();
                (state.idle, state.running) =
                    (state.idle + 1, state.running - usize::from(!is_waiting.get()));
            } else if state.is_stopped
                || idle_since.get_or_insert_with(Instant::now).elapsed() >= KEPT_FOR
            {
                (state.alive, state.idle) = (state.alive - 1, state.idle - 1);
                return;
            } else {
                self.wanted.wait_for(&mut state, KEPT_FOR);
            }
        }
    }
}
