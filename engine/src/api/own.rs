//! What a transaction's reads and scans note for it. They get no `&mut`, and may outlive it.

use std::sync::Arc;

use nvcache::os::locks::Mutex;
use tierstone_btree::KeyRange;

use crate::writes::{RangeSet, Row, RowMap, WriteSet};

/// Ranges in which the transaction has overwritten or deleted every row of its snapshot. A loop that
/// takes the first row and deletes it would otherwise step over all the earlier ones each time.
#[derive(Default)]
pub(super) struct Shadows(Mutex<(RangeSet, u64)>);

impl Shadows {
    /// Those that hold for `writes`. An older scan does not see the writes that cast them.
    pub fn with<R>(&self, writes: &WriteSet, f: impl FnOnce(&RangeSet) -> Option<R>) -> Option<R> {
        let (ranges, changes) = &*self.0.lock();
        (*changes <= writes.changes()).then(|| f(ranges)).flatten()
    }

    pub fn add(&self, writes: &WriteSet, range: KeyRange) {
        let (ranges, changes) = &mut *self.0.lock();
        ranges.insert(range);
        *changes = writes.changes().max(*changes);
    }
}

/// As much of its range as one end of a scan has covered.
pub(super) type Extent = Arc<Mutex<KeyRange>>;

/// What a serializable transaction has read.
#[derive(Default)]
pub(super) struct ReadSet(Mutex<(RowMap, Vec<Extent>)>);

impl ReadSet {
    pub fn add_key(&self, key: &[u8]) {
        self.0.lock().0.insert(Row::new(key, None));
    }

    /// Adds a range that may yet grow.
    pub fn add_range(&self, range: KeyRange) -> Extent {
        let extent = Arc::new(Mutex::new(range));
        self.0.lock().1.push(extent.clone());
        extent
    }

    /// Its keys, and its ranges, sorted and disjoint.
    pub fn take(&self) -> (RowMap, Vec<KeyRange>) {
        let ((keys, extents), mut ranges) =
            (std::mem::take(&mut *self.0.lock()), RangeSet::default());
        extents.iter().for_each(|extent| ranges.insert(extent.lock().clone()));
        (keys, ranges.to_vec())
    }
}
