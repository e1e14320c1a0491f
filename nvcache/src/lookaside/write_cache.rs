//! Keeps the values of keys that change often in DRAM, where changing them costs no flush.
//!
//! A key that has a value here has none on the medium.

use hashlink::LinkedHashMap;

/// The recently written keys that are tracked, and the writes that make one of them hot.
const TRACKED: usize = 1024;
const HOT: u8 = 3;

/// Larger values always go to the medium, which bounds the cache at 16 MiB.
const MAX_RECORD: usize = 16 << 10;

#[derive(Default)]
pub(super) struct WriteCache {
    /// The least recently written first.
    keys: LinkedHashMap<u128, Tracked>,
}

#[derive(Default)]
struct Tracked {
    writes: u8,
    record: Option<Vec<u8>>,
}

/// A record that has to go to the medium.
pub(super) type Spill = (u128, Vec<u8>);

impl WriteCache {
    pub fn get(&self, key: u128) -> Option<Vec<u8>> {
        self.keys.get(&key)?.record.clone()
    }

    /// Counts a write, and keeps the record if its key is hot. Otherwise it is handed back.
    pub fn set(&mut self, key: u128, record: Vec<u8>) -> Option<Spill> {
        let writes = self.keys.remove(&key).unwrap_or_default().writes.saturating_add(1);
        let (record, spill) = if writes >= HOT && record.len() <= MAX_RECORD {
            (Some(record), None)
        } else {
            (None, Some((key, record)))
        };
        self.keys.insert(key, Tracked { writes, record });
        spill
    }

    /// Stops tracking the stalest key if there are too many, and returns its record.
    pub fn trim(&mut self) -> Option<Spill> {
        if self.keys.len() <= TRACKED {
            return None;
        }
        let (key, tracked) = self.keys.pop_front()?;
        Some((key, tracked.record?))
    }

    /// Drops the key's value, but not its count of writes. Returns whether there was a value.
    pub fn delete(&mut self, key: u128) -> bool {
        self.keys.get_mut(&key).and_then(|tracked| tracked.record.take()).is_some()
    }

    pub fn drain(&mut self) -> Vec<Spill> {
        self.keys.drain().filter_map(|(key, tracked)| Some((key, tracked.record?))).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.keys.values().flat_map(|tracked| &tracked.record).map(|r| r.len() as u64).sum()
    }
}
