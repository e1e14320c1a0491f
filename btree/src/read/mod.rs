//! Gets and cursors.
//!
//! It calls `cache`, `mvcc`, `node`, `page` and `memory`. A read of what is in memory takes no lock,
//! and no caller's code runs while the thread is pinned to an epoch.
//!
//! | Question | Module |
//! | --- | --- |
//! | How is one key read? | `get` |
//! | How is a range read, and one leaf of it? | `cursor`, `span`, `row_key` |
//! | What does a scan read from disk, and cache? | `reading`, `scan_length` |
//! | About how much does a range hold? | `estimate` |
//! | What does an idle cursor keep of many versions? | `private` |
//! | How does a scan get past many deletions? | `deletions` |
//! | How does a snapshot that was frozen with others find its versions? | `history` |

mod cursor;
mod deletions;
mod estimate;
mod get;
mod history;
mod private;
mod reading;
mod row_key;
mod scan_length;
mod span;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::Result;
use tierstone_blockmgr::striped::Counter;

pub use self::cursor::Cursor;
pub use self::get::ValueBuffer;
use self::scan_length::ScanLength;
use crate::cache::{Cache, Parts, Slowness};
use crate::memory::{Memory, Shared};
use crate::mvcc::{Mvcc, Source};
use crate::node::{Node, Nodes, Side};
use crate::page::KeyRange;

/// Hears of what has slowed scans.
pub(crate) type OnSlowScan = Box<dyn Fn(Slowness) + Send + Sync>;

/// What all reads of one tree share.
pub struct Reader {
    hits: Counter,
    rows_skipped: Counter,
    scan_length: CachePadded<ScanLength>,
    on_slow_scan: OnSlowScan,
    cache: Arc<Cache>,
    mvcc: Arc<Mvcc>,
    nodes: Arc<Nodes>,
    memory: Arc<Memory>,
}

impl AsRef<Self> for Reader {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl Reader {
    pub(crate) fn new(parts: &Parts, cache: Arc<Cache>, on_slow_scan: OnSlowScan) -> Self {
        let Parts { mvcc, nodes, memory, .. } = parts.clone();
        Self {
            hits: Counter::default(),
            rows_skipped: Counter::default(),
            scan_length: CachePadded::default(),
            on_slow_scan,
            cache,
            mvcc,
            nodes,
            memory,
        }
    }

    /// The leaf for `key` in the tree of `source`. See [`Cache::locate`].
    #[inline]
    fn locate(
        &self,
        source: Source,
        key: &[u8],
        side: Side,
        range: Option<&mut KeyRange>,
    ) -> Result<Shared<Node>> {
        let found = self.cache.locate(source.top(&self.nodes), key, side, range);
        source.note_descent();
        found
    }

    /// Leaves that a read found in memory.
    pub(crate) fn hits(&self) -> u64 {
        self.hits.sum()
    }

    /// Deleted rows that scans had to step over.
    pub(crate) fn rows_skipped(&self) -> u64 {
        self.rows_skipped.sum()
    }
}
