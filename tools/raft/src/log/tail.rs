//! The end of the log, in memory. It makes an entry readable before it is committed, and lets
//! replication and applying read recent entries without leaving the executor.
//!
//! It holds every entry from its first on, and the table has all those before.

use std::collections::BTreeMap;
use std::ops::Range;

use tierstone::Bytes;

/// How much is kept of what the table also has.
const KEPT_BYTES: usize = 2 << 20;
/// About what an entry costs beside its bytes.
const OVERHEAD: usize = 100;

/// An entry's index and bytes.
pub(super) type Stored = (u64, Bytes);

#[derive(Default)]
pub(super) struct Tail {
    entries: BTreeMap<u64, Bytes>,
    bytes: usize,
}

impl Tail {
    pub fn push(&mut self, (index, entry): Stored) {
        self.bytes += entry.len() + OVERHEAD;
        if let Some(old) = self.entries.insert(index, entry) {
            self.bytes -= old.len() + OVERHEAD;
        }
    }

    /// Hears that the table has the entries up to `index`.
    pub fn written(&mut self, index: u64) {
        while self.bytes > KEPT_BYTES
            && let Some(first) = self.entries.first_entry().filter(|first| *first.key() <= index)
        {
            self.bytes -= first.remove().len() + OVERHEAD;
        }
    }

    /// Forgets the entries outside `range`.
    pub fn keep(&mut self, range: Range<u64>) {
        self.entries.retain(|index, _| range.contains(index));
        self.bytes = self.entries.values().map(|entry| entry.len() + OVERHEAD).sum();
    }

    pub fn last(&self) -> Option<Bytes> {
        self.entries.last_key_value().map(|(_, entry)| entry.clone())
    }

    /// The part of `range` that must be read from the table, and the entries that follow it.
    pub fn read(&self, range: Range<u64>) -> (Range<u64>, Vec<Bytes>) {
        if range.is_empty() {
            return (range, Vec::new());
        }
        let first = self.entries.first_key_value().map_or(u64::MAX, |(&first, _)| first);
        let older = range.start..range.end.min(first);
        (older, self.entries.range(range).map(|(_, entry)| entry.clone()).collect())
    }
}
