//! The optional DRAM level above the medium, after Kassa et al.'s hybrid cache.
//!
//! It is a sharded LRU list that never exceeds its size, bookkeeping included.

use hashlink::LinkedHashMap;

use crate::os::locks::Mutex;
use crate::settings::Placement;
use crate::store::Hash;

/// What a block costs beside its bytes.
const OVERHEAD: u64 = 128;

pub(crate) struct Dram {
    pub takes_new_blocks: bool,
    /// The hits on the medium that a block must exceed to rise.
    pub threshold: Option<u8>,
    shard_size: u64,
    shards: Box<[Mutex<Shard>]>,
}

#[derive(Default)]
struct Shard {
    blocks: LinkedHashMap<u128, Box<[u8]>>,
    bytes: u64,
}

impl Dram {
    pub fn new(size: u64, placement: Placement, threshold: Option<u8>) -> Self {
        let shards = (size >> 22).clamp(1, 256);
        Self {
            takes_new_blocks: placement != Placement::TierFirst,
            threshold: match placement {
                Placement::DramFirst => None,
                Placement::TierFirst => threshold.or(Some(6)),
                Placement::Bidirectional => threshold.or(Some(4)),
            },
            shard_size: size / shards,
            shards: (0..shards).map(|_| Mutex::default()).collect(),
        }
    }

    pub fn read(&self, key: u128, block: &mut [u8]) -> bool {
        let mut shard = self.shard(key).lock();
        let found = shard.blocks.to_back(&key).filter(|found| found.len() == block.len());
        found.map(|found| block.copy_from_slice(found)).is_some()
    }

    pub fn contains(&self, key: u128) -> bool {
        self.shard(key).lock().blocks.contains_key(&key)
    }

    /// Adds a block, and returns those that it pushes out, or `None` if it cannot fit.
    pub fn insert(&self, key: u128, block: &[u8]) -> Option<Vec<(u128, Box<[u8]>)>> {
        if cost(block) > self.shard_size {
            return None;
        }
        let copy = block.into();
        let mut shard = self.shard(key).lock();
        shard.bytes += cost(block);
        if let Some(old) = shard.blocks.insert(key, copy) {
            shard.bytes -= cost(&old);
        }
        let mut pushed_out = Vec::new();
        while shard.bytes > self.shard_size {
            let oldest = shard.blocks.pop_front().expect("bytes are held by blocks");
            shard.bytes -= cost(&oldest.1);
            pushed_out.push(oldest);
        }
        Some(pushed_out)
    }

    pub fn remove(&self, key: u128) {
        let mut shard = self.shard(key).lock();
        if let Some(block) = shard.blocks.remove(&key) {
            shard.bytes -= cost(&block);
        }
    }

    pub fn bytes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.lock().bytes).sum()
    }

    fn shard(&self, key: u128) -> &Mutex<Shard> {
        &self.shards[Hash::of(key).shard() % self.shards.len()]
    }
}

fn cost(block: &[u8]) -> u64 {
    block.len() as u64 + OVERHEAD
}
