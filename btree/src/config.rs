//! A tree's settings.

use std::time::Duration;

/// How a tree is run.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The budget in bytes.
    pub cache_size: u64,
    /// The size that leaves are cut to, before compression. At most 64 KiB.
    pub page_size: usize,
    /// How long a snapshot may hold up reconciliation before it is frozen.
    pub freeze_after: Duration,
    /// How many spills a parent has before they are combined, from 1 to 7.
    pub usual_spills: usize,
    /// Whether overlays stay in memory, because nothing may be written.
    pub read_only: bool,
}
