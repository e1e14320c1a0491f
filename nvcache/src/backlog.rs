//! Admitted blocks that wait for the writer.
//!
//! The backlog is bounded in bytes, and adding to it never waits for the writer: a slow medium loses
//! admissions. It is split by key, so no lock is common to all who offer. A block stays here, and
//! can be read, until it is in the index.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::counters::thread_number;
use crate::os::locks::Mutex;
use crate::store::{Entry, Hash};

pub(crate) const MAX_BYTES: u64 = 4 << 20;

/// What a waiting block costs beside its bytes.
const OVERHEAD: u64 = 128;

const QUEUES: usize = 64;

type Waiting = Arc<Entry<Box<[u8]>>>;

/// The thread that offered a block, and how many it had offered before.
type Order = (usize, u64);

pub(crate) struct Backlog {
    queues: Box<[Queue]>,
    totals: Totals,
    /// Only those who drain the backlog lock it.
    turn: Mutex<()>,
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
    entries: Mutex<BTreeMap<u128, (Order, Waiting)>>,
    /// Readable without the lock, which spares most misses from taking it.
    len: AtomicUsize,
}

impl Backlog {
    pub fn new() -> Self {
        let queues = (0..QUEUES).map(|_| Queue::default()).collect();
        Self { queues, totals: Totals::default(), turn: Mutex::new(()) }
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
        thread_local!(static PUSHED: Cell<u64> = const { Cell::new(0) });
        let order = (thread_number(), PUSHED.replace(PUSHED.get() + 1));
        if let Some((_, twin)) = entries.insert(entry.key, (order, entry)) {
            self.totals.bytes.fetch_sub(self::cost(&twin.block), SeqCst);
        } else {
            queue.len.store(entries.len(), SeqCst);
            self.totals.blocks.fetch_add(1, SeqCst);
        }
        true
    }

    pub fn get(&self, key: u128) -> Option<Waiting> {
        self.queue(key).occupied()?.entries.lock().get(&key).map(|(_, entry)| entry.clone())
    }

    /// Returns whether the block was waiting.
    pub fn cancel(&self, key: u128) -> bool {
        let Some(queue) = self.queue(key).occupied() else { return false };
        let mut entries = queue.entries.lock();
        let Some((_, entry)) = entries.remove(&key) else { return false };
        queue.len.store(entries.len(), SeqCst);
        self.totals.bytes.fetch_sub(cost(&entry.block), SeqCst);
        self.totals.blocks.fetch_sub(1, SeqCst);
        true
    }

    /// Has `write` deal with the blocks that wait now, and returns whether there were any. `undo`
    /// is told of each that was cancelled meanwhile.
    pub fn drain(&self, write: impl Fn(&Entry<Box<[u8]>>), undo: impl Fn(u128)) -> bool {
        let _turn = self.turn.lock();
        if self.len() == 0 {
            return false;
        }
        let mut keys = Vec::new();
        for queue in self.queues.iter().filter_map(Queue::occupied) {
            keys.extend(queue.entries.lock().iter().map(|(&key, (order, _))| (*order, key)));
        }
        // Blocks that one thread has offered in a row are likely to be read together.
        keys.sort_unstable();
        for entry in keys.into_iter().filter_map(|(_, key)| self.get(key)) {
            write(&entry);
            if !self.cancel(entry.key) {
                undo(entry.key);
            }
        }
        true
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
