//! One open table: whether it takes reads and writes, and where its keys are in the tree.

use std::ops::Bound;
use std::sync::Arc;

use tierstone_blockmgr::sync::{AtomicU8, Mutex, Ordering::SeqCst};
use tierstone_btree::{Key, KeyRange, MAX_KEY_LEN, joined};

use super::id::TableId;
use crate::error::{self, Result};
use crate::limits::check_key_len;

/// The ends of a range of a user's keys.
pub(crate) type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Status {
    Live,
    Loading,
    Dropped,
}

/// What all handles of one table share. It exists only while there is one.
///
/// The alignment keeps these fields, which every call reads, off the cache line of its reference
/// count, which every transaction writes.
#[repr(align(128))]
pub(crate) struct TableState {
    id: TableId,
    prefix: Key,
    name: Mutex<String>,
    /// Changed under the sequencer's lock, so that no commit slips past it.
    status: AtomicU8,
}

impl TableState {
    pub(super) fn new(id: TableId, name: &str) -> Arc<Self> {
        let status = AtomicU8::new(Status::Live as u8);
        Arc::new(Self { id, prefix: id.prefix(), name: Mutex::new(name.into()), status })
    }

    pub fn id(&self) -> TableId {
        self.id
    }

    pub fn name(&self) -> String {
        self.name.lock().clone()
    }

    pub(super) fn set_name(&self, name: &str) {
        *self.name.lock() = name.into();
    }

    #[inline]
    pub fn prefix_len(&self) -> usize {
        self.prefix.len()
    }

    pub fn range(&self) -> KeyRange {
        self.id.range()
    }

    pub fn set_status(&self, status: Status) {
        self.status.store(status as u8, SeqCst);
    }

    #[inline]
    pub fn check_exists(&self) -> Result<()> {
        match self.status.load(SeqCst) == Status::Dropped as u8 {
            true => Err(error::no_such_table(&self.name.lock())),
            false => Ok(()),
        }
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_exists()?;
        match self.status.load(SeqCst) == Status::Loading as u8 {
            true => Err(error::table_busy(&self.name.lock())),
            false => Ok(()),
        }
    }

    /// A user's key as it is in the tree, unless it is too long.
    #[inline]
    pub fn key(&self, key: &[u8]) -> Result<Key> {
        check_key_len(key.len())?;
        Ok(self.prefixed(key))
    }

    #[inline]
    fn prefixed(&self, key: &[u8]) -> Key {
        joined(&self.prefix, key)
    }

    /// A user's range as it is in the tree.
    #[inline]
    pub fn resolve(&self, (start, end): Bounds) -> KeyRange {
        let after = |key| {
            let mut key = self.prefixed(key);
            key.push(0);
            key
        };
        // No key can tell a longer bound from this much of it.
        let [start, end] =
            [start, end].map(|bound| bound.map(|key| &key[..key.len().min(MAX_KEY_LEN + 1)]));
        let start = match start {
            Bound::Included(key) => self.prefixed(key),
            Bound::Excluded(key) => after(key),
            Bound::Unbounded => self.prefixed(&[]),
        };
        let end = match end {
            Bound::Included(key) => after(key),
            Bound::Excluded(key) => self.prefixed(key),
            Bound::Unbounded => self.id.next().prefix(),
        };
        KeyRange { start, end }
    }

    /// The keys that start with `prefix`.
    pub fn resolve_prefix(&self, prefix: &[u8]) -> KeyRange {
        match prefix.iter().rposition(|&byte| byte < 0xff) {
            None => self.resolve((Bound::Included(prefix), Bound::Unbounded)),
            Some(last) => {
                let mut end = self.prefixed(&prefix[..=last]);
                end[self.prefix.len() + last] += 1;
                KeyRange { start: self.prefixed(prefix), end }
            }
        }
    }
}
