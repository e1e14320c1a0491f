//! Tierstone's B+-tree: decoded pages in a bounded cache, over the block manager.
//!
//! **This crate is internal to `tierstone`** and may change in any release.
//!
//! A leaf is an immutable *base*, equal to what it has on disk, and an *overlay* of committed
//! versions. On disk it has a block, and maybe newer rows in its parent's *spills*.
//! One rule keeps snapshots simple: **a base holds nothing newer than the horizon**, the oldest
//! commit that a reader of the live tree may ask for. A snapshot that holds the horizon back for
//! too long is *frozen*: the tree is written out as it sees it, and it reads those blocks from
//! then on. A checkpoint is the same thing, made durable.
//!
//! Each folder is a subsystem, and uses only those below it. [`Tree`] puts them together.
//!
//! | Module | Job |
//! | --- | --- |
//! | `write`, `verify`, `mend` | Adding versions, checking a checkpoint, and cleaning up after damage |
//! | `reconcile` | When and how changes become blocks |
//! | `read` | Gets and cursors |
//! | `cache` | Loading pages, what a miss keeps, and eviction |
//! | `mvcc` | Snapshots, the horizon, range tombstones and gaps |
//! | `node` | Leaves, overlays, inner nodes, spills and the tree's shape |
//! | `page` | The bytes of a page |
//! | `memory` | The budget, the heap and the epochs |
//! | `config`, `signal` | Settings, and waking the background thread |
//!
//! A [`Snapshot`], [`Target`] or [`Cursor`] works only with the [`Tree`] that it came from, whose
//! epochs keep its nodes alive. Another tree panics.
//!
//! # Lock order
//!
//! Helper permit, checkpoint lock, gate, leaf claims (in key order), leaf latches (in key order), shape,
//! inner latches. An evictor and then the clock's hand come before shape, and their holder only *tries*
//! a leaf's locks.
//! Only the holder of shape takes two inner latches. No thread waits for I/O while pinned to an
//! epoch or holding a latch.

mod cache;
mod config;
mod memory;
mod mend;
mod mvcc;
mod node;
mod page;
mod read;
mod reconcile;
mod signal;
mod tree;
mod verify;
mod write;

pub use config::Config;
pub use memory::heap::{Shared, Slice};
pub use memory::prefetch;
pub use mvcc::Snapshot;
pub use node::{Change, patch};
pub use page::{
    Commit, Key, KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN, after_prefix, compare, hash, head, joined,
};
pub use read::{Cursor, ValueBuffer};
pub use reconcile::{CheckpointLock, Compactor, Loader};
pub use signal::Signal;
pub use tree::{Stats, Tree};
pub use verify::Census;
pub use write::Target;

/// The page format, for benchmarks, property tests and fuzzers.
pub mod decoders {
    pub use crate::page::{InnerImage, Losses, Page, Row, Stored};
}
