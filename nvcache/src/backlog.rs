//! Admitted blocks that wait for the writer.
//!
//! The backlog is bounded in bytes, and adding to it never waits for the writer: a slow medium loses
//! admissions. It is split by key, so no lock is common to all who offer. A block stays here, and
//! can be read, until it is in the index.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use hashlink::LinkedHashMap;

use crate::os::locks::Mutex;
use crate::store::{Entry, Hash};

pub(crate) const MAX_BYTES: u64 = 4 << 20;

/// What a waiting block costs beside its bytes.
const OVERHEAD: u64 = 128;

const QUEUES: usize = 64;

type Waiting = Arc<Entry<Box<[u8]>>>;

pub(crate) struct Backlog {
    queues: Box<[Queue]>,
    totals: Totals,
    /// The next queue to take from. Only those who drain the backlog lock it.
    turn: Mutex<usize>,
}

#[derive(Default)]
#[repr(align(128))]
struct Totals {
    blocks: AtomicU64,
    bytes: AtomicU64,
}

#[derive(Default)]
#[repr(align(128))]
struct Queue {
    entries: Mutex<LinkedHashMap<u128, Waiting>>,
    /// Readable without the lock, which spares most misses from taking it.
    len: AtomicUsize,
}

impl Backlog {
    pub fn new() -> Self {
        let queues = (0..QUEUES).map(|_| Queue::default()).collect();
        Self { queues, totals: Totals::default(), turn: Mutex::new(0) }
    }

    pub fn has_room_for(&self, block: &[u8]) -> bool {
        self.bytes() + cost(block) <= MAX_BYTES
    }

    /// Returns false if there is no room.
    pub fn push(&self, entry: &Entry<&[u8]>) -> bool {
        let cost = cost(entry.block);
        let grown = |bytes| Some(bytes + cost).filter(|&bytes| bytes <= MAX_BYTES);
        if self.totals.bytes.fetch_update(SeqCst, SeqCst, grown).is_err() {
            return false;
        }
        let (queue, entry) = (self.queue(entry.key), Arc::new(entry.boxed()));
        let mut entries = queue.entries.lock();
        if entries.contains_key(&entry.key) {
            self.totals.bytes.fetch_sub(cost, SeqCst);
        } else {
            entries.insert(entry.key, entry);
            queue.len.store(entries.len(), SeqCst);
            self.totals.blocks.fetch_add(1, SeqCst);
        }
        true
    }

    pub fn get(&self, key: u128) -> Option<Waiting> {
        self.queue(key).occupied()?.entries.lock().get(&key).cloned()
    }

    /// Returns whether the block was waiting.
    pub fn cancel(&self, key: u128) -> bool {
        let Some(queue) = self.queue(key).occupied() else { return false };
        let mut entries = queue.entries.lock();
        let Some(entry) = entries.remove(&key) else { return false };
        queue.len.store(entries.len(), SeqCst);
        self.totals.bytes.fetch_sub(cost(&entry.block), SeqCst);
        self.totals.blocks.fetch_sub(1, SeqCst);
        true
    }

    /// Has `write` deal with up to `most` blocks, and returns whether there were any. `undo` is
    /// told of each that was cancelled meanwhile.
    pub fn drain(&self, most: usize, write: impl Fn(&Waiting), undo: impl Fn(u128)) -> bool {
        let (mut turn, mut written) = (self.turn.lock(), 0);
        while written < most && self.len() > 0 {
            *turn = (*turn + 1) % QUEUES;
            let oldest = |queue: &Queue| Some(queue.entries.lock().front()?.1.clone());
            let Some(entry) = self.queues[*turn].occupied().and_then(oldest) else { continue };
            write(&entry);
            if !self.cancel(entry.key) {
                undo(entry.key);
            }
            written += 1;
        }
        written > 0
    }

    pub fn len(&self) -> u64 {
        self.totals.blocks.load(SeqCst)
    }

    pub fn bytes(&self) -> u64 {
        self.totals.bytes.load(Relaxed)
    }

    fn queue(&self, key: u128) -> &Queue {
        &self.queues[Hash::of(key).shard() % QUEUES]
    }
}

impl Queue {
    fn occupied(&self) -> Option<&Self> {
        (self.len.load(SeqCst) > 0).then_some(self)
    }
}

fn cost(block: &[u8]) -> u64 {
    block.len() as u64 + OVERHEAD
}
