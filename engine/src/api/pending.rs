//! The future of an async call.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use nvcache::os::Local;

use super::handle::Handle;
use crate::error::{Error, Result};
use crate::offload::Promised;

/// The result of an async call, as a future. It borrows nothing, and works on any executor.
///
/// The work has begun by the time that the call returns, on the database's own threads if it could
/// block. Dropping the future does not stop it, but leaves nobody to hear how it ended.
#[must_use = "the call may yet fail"]
pub struct Pending<T>(State<T>);

enum State<T> {
    Ready(Option<Result<T>>),
    /// The handle keeps the database open.
    Waiting(Local<Promised<T>>, #[expect(dead_code, reason = "it is only held")] Handle),
}

impl<T> Pending<T> {
    pub(super) fn ready(result: Result<T>) -> Self {
        Self(State::Ready(Some(result)))
    }

    pub(super) fn new(engine: &Handle, started: Result<Promised<T>>) -> Self {
        match started {
            Ok(promised) => Self(State::Waiting(Local::new(promised), engine.lease())),
            Err(error) => Self::ready(Err(error)),
        }
    }
}

impl<T> Unpin for Pending<T> {}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let result = match &mut self.0 {
            State::Ready(result) => result.take().expect("a future is not polled once it is ready"),
            State::Waiting(promised, _) => match promised.get() {
                Some(promised) => std::task::ready!(promised.poll(context)),
                None => Err(Error::Forked),
            },
        };
        self.0 = State::Ready(None);
        Poll::Ready(result)
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
