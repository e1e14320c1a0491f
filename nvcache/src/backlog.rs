//! Admitted blocks that wait for the writer.
//!
//! The backlog is bounded in bytes, and adding to it never waits: a slow medium loses admissions.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use hashlink::LinkedHashMap;

use crate::os::locks::{Condvar, Mutex};
use crate::store::Entry;

const MAX_BYTES: usize = 4 << 20;

/// What a waiting block costs beside its bytes.
const OVERHEAD: usize = 128;

type Waiting = Entry<Box<[u8]>>;

#[derive(Default)]
pub(crate) struct Backlog {
    queue: Mutex<Queue>,
    changed: Condvar,
    /// The queue's length, readable without its lock.
    len: AtomicU64,
}

#[derive(Default)]
struct Queue {
    entries: LinkedHashMap<u128, Waiting>,
    bytes: usize,
    closed: bool,
}

impl Backlog {
    /// Returns false if there is no room.
    pub fn push(&self, entry: &Entry<&[u8]>) -> bool {
        let entry = entry.boxed();
        let mut queue = self.queue.lock();
        let cost = entry.block.len() + OVERHEAD;
        if queue.bytes + cost > MAX_BYTES {
            return false;
        }
        if !queue.entries.contains_key(&entry.key) {
            queue.bytes += cost;
            queue.entries.insert(entry.key, entry);
            self.len.fetch_add(1, Relaxed);
        }
        drop(queue);
        self.changed.notify_one();
        true
    }

    pub fn pop(&self) -> Option<Waiting> {
        self.take(|entries| Some(entries.pop_front()?.1))
    }

    pub fn cancel(&self, key: u128) {
        self.take(|entries| entries.remove(&key));
    }

    pub fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.queue.lock().bytes as u64
    }

    /// Sleeps until there is a block or it is `deadline`. Returns false once closed.
    pub fn wait(&self, deadline: Instant) -> bool {
        let mut queue = self.queue.lock();
        if !queue.closed && queue.entries.is_empty() && Instant::now() < deadline {
            self.changed.wait_for(&mut queue, deadline.saturating_duration_since(Instant::now()));
        }
        !queue.closed
    }

    pub fn close(&self) {
        self.queue.lock().closed = true;
        self.changed.notify_one();
    }

    fn take(
        &self,
        pick: impl FnOnce(&mut LinkedHashMap<u128, Waiting>) -> Option<Waiting>,
    ) -> Option<Waiting> {
        if self.len() == 0 {
            return None;
        }
        let mut queue = self.queue.lock();
        let entry = pick(&mut queue.entries)?;
        queue.bytes -= entry.block.len() + OVERHEAD;
        self.len.fetch_sub(1, Relaxed);
        Some(entry)
    }
}
