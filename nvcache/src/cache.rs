//! The calls that a store makes. Nothing is admitted yet, so every lookup misses.

use crate::Stats;

/// Names a block's contents, and never repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub u128);

/// One store's handle on a tier.
#[derive(Debug)]
pub struct Cache(pub(crate) ());

impl Cache {
    /// Call before a disk read.
    pub fn lookup(&self, _key: Key, _block: &mut [u8]) -> bool {
        false
    }
    /// Call after a disk read.
    pub fn admit(&self, _key: Key, _block: &[u8]) {}
    /// Call after a write.
    pub fn notify_write(&self, _key: Key, _block: &[u8], _replaces: Option<Key>) {}
    /// Call on a free.
    pub fn invalidate(&self, _key: Key) {}
    /// Reports the size of the data.
    pub fn set_data_size(&self, _bytes: u64) {}
    /// Counters and gauges.
    pub fn stats(&self) -> Stats {
        Stats::default()
    }
}
