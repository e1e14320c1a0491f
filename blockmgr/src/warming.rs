//! Filling a tier with large reads, however the blocks of neighbouring keys are scattered.
//!
//! A network volume allows few requests but many bytes. Each miss tells of the blocks that its
//! parent points to, and they are filed by their place. A later miss then takes along all that are
//! known in its own stretch of the file, with one request.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nvcache::os::locks::Mutex;

use crate::address::Address;

/// The blocks that start in one stretch of this length are read together.
const STRETCH: u64 = 256 << 10;

/// A longer block is worth a request of its own.
const LONGEST: usize = 64 << 10;

const SHARDS: usize = 16;

/// A shard that knows of more starts afresh. All of them take about 4 MiB.
const MOST_IN_A_SHARD: usize = 4096;

#[derive(Default)]
pub(crate) struct Wishes {
    shards: [Mutex<Shard>; SHARDS],
    has_any: AtomicBool,
}

#[derive(Default)]
struct Shard {
    /// By offset.
    unread: BTreeMap<u64, Address>,
    /// The offsets of those that have been taken along, which their parents go on telling of.
    taken: HashSet<u64>,
}

impl Wishes {
    pub fn add(&self, blocks: impl IntoIterator<Item = Address>) {
        for block in blocks.into_iter().filter(|block| block.stored_len() <= LONGEST) {
            let mut shard = self.shard(block).lock();
            if shard.unread.len() + shard.taken.len() / 4 >= MOST_IN_A_SHARD {
                *shard = Shard::default();
            }
            if !shard.taken.contains(&block.offset()) {
                shard.unread.insert(block.offset(), block);
            }
        }
        if !self.has_any.load(Relaxed) {
            self.has_any.store(true, Relaxed);
        }
    }

    /// The unread blocks in the stretch of `wanted`, without that, in the order of the file.
    pub fn take_near(&self, wanted: Address) -> Vec<Address> {
        let (start, shard) = (wanted.offset() / STRETCH * STRETCH, &mut *self.shard(wanted).lock());
        let near = shard.unread.extract_if(start..start + STRETCH, |_, _| true);
        let near = Vec::from_iter(near.map(|(_, block)| block).filter(|&block| block != wanted));
        shard.taken.extend(near.iter().chain([&wanted]).map(Address::offset));
        near
    }

    /// A freed block's bytes stay sound for a while, and must not be offered.
    pub fn remove(&self, block: Address) {
        if self.has_any.load(Relaxed) {
            self.shard(block).lock().unread.remove(&block.offset());
        }
    }

    pub fn clear(&self) {
        if self.has_any.load(Relaxed) && self.has_any.swap(false, Relaxed) {
            self.shards.iter().for_each(|shard| *shard.lock() = Shard::default());
        }
    }

    fn shard(&self, block: Address) -> &Mutex<Shard> {
        &self.shards[(block.offset() / STRETCH) as usize % SHARDS]
    }
}
