//! A cursor's own copy of its next few versions.
//!
//! An idle cursor must keep about a page. It cannot hold a large overlay, which the cache may want to
//! free, and a history is not in memory at all. So it copies what comes next, and narrows its span to
//! that. The copies grow as the scan goes on, so that a short one pays for few.

use tierstone_blockmgr::Result;

use super::Reader;
use super::history::{elsewhere, recall_range};
use crate::memory::Shared;
use crate::mvcc::History;
use crate::node::{Change, Overlay};
use crate::page::{Commit, KeyRange, LARGEST_INLINE};

const FIRST_KEYS: usize = 8;
const MOST_KEYS: usize = 512;
const MOST_BYTES: u64 = 8 << 10;

pub(super) struct Copier<'a> {
    reader: &'a Reader,
    /// Narrowed to end before the first key that is left out.
    range: &'a mut KeyRange,
    backward: bool,
    keys_left: usize,
    copy: Option<Shared<Overlay>>,
}

impl<'a> Copier<'a> {
    /// For a scan that has made so many `earlier` copies.
    pub fn new(reader: &'a Reader, range: &'a mut KeyRange, backward: bool, earlier: u32) -> Self {
        let keys_left = (FIRST_KEYS << (2 * earlier.min(4))).min(MOST_KEYS);
        Self { reader, range, backward, keys_left, copy: None }
    }

    /// Takes what the reader sees of a key, if anything. Returns whether there was room.
    fn take(&mut self, key: &[u8], version: Option<(Commit, Change)>) -> bool {
        if self.keys_left == 0 || self.copy.as_ref().is_some_and(|copy| copy.filled() >= MOST_BYTES)
        {
            self.range.stop_before(key, self.backward);
            return false;
        }
        self.keys_left -= 1;
        if let Some((commit, change)) = version {
            let new = || Shared::new(Overlay::private(self.reader.memory.budget()));
            let len = change.bytes().len();
            let change = if len > LARGEST_INLINE { elsewhere(len) } else { change };
            self.copy.get_or_insert_with(new).insert(key, commit, change);
        }
        true
    }

    pub fn copy_overlay(mut self, overlay: &Overlay, at: Commit) -> Option<Shared<Overlay>> {
        overlay.within(&self.range.clone(), self.backward).all(|newest| {
            let version = newest.as_of(at).map(|version| (version.commit(), version.change()));
            self.take(newest.key(), version)
        });
        self.copy
    }

    pub fn copy_history(
        mut self,
        history: &History,
        at: Commit,
    ) -> Result<Option<Shared<Overlay>>> {
        let part = (self.range.clone(), self.backward);
        recall_range(self.reader, history, part, at, |key, version| self.take(key, version))?;
        Ok(self.copy)
    }
}
