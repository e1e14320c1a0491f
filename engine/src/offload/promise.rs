//! A result on its way from a worker to a future.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use nvcache::os::locks::{Condvar, Mutex};

use crate::error::{self, Error, Result};

/// Counts the promises that have yet to be kept, so that closing can wait for them.
#[derive(Default)]
pub(super) struct Promises {
    /// How many there are, and whether no more are made.
    state: Mutex<(usize, bool)>,
    all_kept: Condvar,
}

struct Slot<T> {
    result: Option<Result<T>>,
    waker: Option<Waker>,
}

/// The worker's end. Dropping it, as a panic does, delivers an error.
pub(super) struct Promise<T> {
    slot: Option<Arc<Mutex<Slot<T>>>>,
    all: Arc<Promises>,
}

/// The caller's end.
pub(crate) struct Promised<T>(Arc<Mutex<Slot<T>>>);

impl Promises {
    pub fn make<T>(self: &Arc<Self>) -> Result<(Promise<T>, Promised<T>)> {
        match &mut *self.state.lock() {
            (_, true) => return Err(Error::Closed),
            (count, false) => *count += 1,
        }
        let slot = Arc::new(Mutex::new(Slot { result: None, waker: None }));
        Ok((Promise { slot: Some(slot.clone()), all: self.clone() }, Promised(slot)))
    }

    /// Makes no more, and returns once all are kept.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.1 = true;
        while state.0 > 0 {
            self.all_kept.wait(&mut state);
        }
    }
}

/// Wakes a future when it is dropped. That runs the executor's code, which may even close the database,
/// so the thread must then hold nothing that others wait for.
pub(super) struct Wakeup(Option<Waker>);

impl Drop for Wakeup {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}

impl<T> Promise<T> {
    pub fn keep(mut self, result: Result<T>) -> Wakeup {
        self.deliver(|| result)
    }

    fn deliver(&mut self, result: impl FnOnce() -> Result<T>) -> Wakeup {
        let Some(slot) = self.slot.take() else { return Wakeup(None) };
        let mut slot = slot.lock();
        slot.result = Some(result());
        let mut state = self.all.state.lock();
        state.0 -= 1;
        if state.0 == 0 {
            self.all.all_kept.notify_all();
        }
        Wakeup(slot.waker.take())
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.deliver(|| Err(error::panicked("in an asynchronous call")));
    }
}

impl<T> Promised<T> {
    pub fn poll(&self, context: &mut Context) -> Poll<Result<T>> {
        let waker = context.waker().clone();
        let mut slot = self.0.lock();
        let Some(result) = slot.result.take() else {
            let earlier = slot.waker.replace(waker);
            drop((slot, earlier));
            return Poll::Pending;
        };
        Poll::Ready(result)
    }
}

impl<T> Drop for Promised<T> {
    fn drop(&mut self) {
        let waker = self.0.lock().waker.take();
        drop(waker);
    }
}
