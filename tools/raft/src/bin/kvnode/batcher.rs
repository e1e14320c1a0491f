//! Serves all the requests that are waiting with one piece of work. That work always starts after
//! each of its requests arrived, which is what a linearizable read needs.

use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::failure::Failure;

/// A batch ends with the request that takes it past this size.
const FULL_BYTES: usize = 512 << 10;
const QUEUE: usize = 1024;

struct Waiting<T, R> {
    request: T,
    bytes: usize,
    reply: oneshot::Sender<Result<R, Failure>>,
}

pub struct Batcher<T, R>(mpsc::Sender<Waiting<T, R>>);

impl<T: Send + 'static, R: Send + 'static> Batcher<T, R> {
    /// `work` gives a reply for each request, and runs on up to `lanes` batches at once.
    pub fn start<F>(lanes: usize, work: impl Fn(Vec<T>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Vec<R>, Failure>> + Send + 'static,
    {
        let (sender, mut queue) = mpsc::channel::<Waiting<T, R>>(QUEUE);
        let lanes = Arc::new(Semaphore::new(lanes));
        tokio::spawn(async move {
            while let Ok(lane) = lanes.clone().acquire_owned().await
                && let Some(first) = queue.recv().await
            {
                let (mut bytes, mut batch) = (first.bytes, vec![first]);
                while bytes < FULL_BYTES
                    && let Ok(next) = queue.try_recv()
                {
                    bytes += next.bytes;
                    batch.push(next);
                }
                let (requests, replies): (Vec<_>, Vec<_>) = batch
                    .into_iter()
                    .filter(|waiting| !waiting.reply.is_closed())
                    .map(|waiting| (waiting.request, waiting.reply))
                    .unzip();
                if requests.is_empty() {
                    continue;
                }
                let results = work(requests);
                tokio::spawn(async move {
                    match results.await {
                        Ok(results) => replies
                            .into_iter()
                            .zip(results)
                            .for_each(|(to, result)| drop(to.send(Ok(result)))),
                        Err(failure) => {
                            replies.into_iter().for_each(|to| drop(to.send(Err(failure.clone()))))
                        }
                    }
                    drop(lane);
                });
            }
        });
        Self(sender)
    }

    pub async fn submit(&self, request: T, bytes: usize) -> Result<R, Failure> {
        let (reply, result) = oneshot::channel();
        let queued = self.0.send(Waiting { request, bytes, reply }).await;
        queued.or(Err(Failure::Unavailable("this node is stopping")))?;
        result.await.unwrap_or(Err(Failure::Uncertain))
    }
}
