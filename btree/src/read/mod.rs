//! Gets and cursors.
//!
//! It calls `cache`, `mvcc`, `node`, `page` and `memory`. A read of what is in memory takes no lock,
//! and no caller's code runs while the thread is pinned to an epoch.

mod cursor;
mod get;
mod row_key;
mod scan_length;
mod span;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::Result;

pub use self::cursor::Cursor;
pub use self::get::ValueBuffer;
use self::get::look_up;
use self::scan_length::ScanLength;
use crate::cache::{Cache, Parts};
use crate::memory::{Counter, Memory};
use crate::mvcc::{Mvcc, Snapshot};
use crate::node::{Nodes, Overlay};

/// Hears of an overlay that has slowed scans, and whether it did so with deletions.
pub(crate) type OnSlowOverlay = Box<dyn Fn(&Overlay, bool) + Send + Sync>;

/// What all reads of one tree share.
pub struct Reader {
    hits: Counter,
    rows_skipped: CachePadded<AtomicU64>,
    scan_length: CachePadded<ScanLength>,
    on_slow_overlay: OnSlowOverlay,
    cache: Arc<Cache>,
    mvcc: Arc<Mvcc>,
    nodes: Arc<Nodes>,
    memory: Arc<Memory>,
}

impl Reader {
    pub(crate) fn new(parts: &Parts, cache: Arc<Cache>, on_slow_overlay: OnSlowOverlay) -> Self {
        let Parts { mvcc, nodes, memory, .. } = parts.clone();
        Self {
            hits: Counter::default(),
            rows_skipped: CachePadded::default(),
            scan_length: CachePadded::default(),
            on_slow_overlay,
            cache,
            mvcc,
            nodes,
            memory,
        }
    }

    #[inline]
    pub(crate) fn get(
        &self,
        key: &[u8],
        snapshot: Option<&Snapshot>,
        out: &mut impl ValueBuffer,
    ) -> Result<bool> {
        look_up(self, key, snapshot, out)
    }

    /// Leaves that a read found in memory.
    pub(crate) fn hits(&self) -> u64 {
        self.hits.sum()
    }

    /// Deleted rows that scans had to step over.
    pub(crate) fn rows_skipped(&self) -> u64 {
        self.rows_skipped.load(Relaxed)
    }
}
