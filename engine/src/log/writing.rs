//! Letting a sync wait for the records that have their place, and are still being written.
//!
//! The records that are claimed in one segment between two syncs share a [`Period`]. So a commit pays
//! one reference count, for its segment and for this together.

use std::collections::BTreeSet;
use std::sync::Arc;

use tierstone_blockmgr::sync::{Condvar, Mutex};

use super::segment::Segment;

/// It ends when the last writer lets go of it.
pub(super) struct Period {
    pub segment: Arc<Segment>,
    number: u64,
    all: Arc<Periods>,
}

#[derive(Default)]
pub(super) struct Periods {
    /// How many have begun, and which have not ended.
    state: Mutex<(u64, BTreeSet<u64>)>,
    ended: Condvar,
}

impl Periods {
    pub fn begin(self: &Arc<Self>, segment: Arc<Segment>) -> Arc<Period> {
        let (begun, open) = &mut *self.state.lock();
        *begun += 1;
        open.insert(*begun);
        Arc::new(Period { segment, number: *begun, all: self.clone() })
    }

    pub fn begun(&self) -> u64 {
        self.state.lock().0
    }

    /// Returns once the first `count` have ended.
    pub fn await_first(&self, count: u64) {
        let mut state = self.state.lock();
        while state.1.first().is_some_and(|&number| number <= count) {
            self.ended.wait(&mut state);
        }
    }
}

impl Drop for Period {
    fn drop(&mut self) {
        let mut state = self.all.state.lock();
        state.1.remove(&self.number);
        self.all.ended.notify_all();
    }
}
