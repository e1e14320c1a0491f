//! Tierstone's B+-tree: decoded pages in a bounded cache, over the block manager.
//!
//! **This crate is internal to `tierstone`** and may change in any release.
//!
//! A leaf is an immutable *base*, equal to its block, and an *overlay* of committed versions.
//! One rule keeps snapshots simple: **a base holds nothing newer than the horizon**, the oldest
//! commit that a reader of the live tree may ask for. A snapshot that holds the horizon back for
//! too long is *frozen*: the tree is written out as it sees it, and it reads those blocks from
//! then on. A checkpoint is the same thing, made durable.
//!
//! | Modules | Job |
//! | --- | --- |
//! | `page`, `base`, `overlay`, `leaf`, `node` | What the tree is made of |
//! | `tree`, `descend`, `fetch` | The tree, finding a leaf in it, and reading its block |
//! | `get`, `cursor`, `span`, `row_key`, `write`, `tidy` | Reading and writing rows |
//! | `snapshot`, `masks` | Who sees what |
//! | `reconcile`, `rewrite`, `leaf_writer`, `splice` | Turning overlays into blocks; splits and merges |
//! | `upkeep` | Writing the whole tree as of one commit |
//! | `budget`, `evict`, `relieve`, `epoch`, `reclaim`, `heap` | Staying within the cache's size |
//! | `load`, `compact`, `verify` | Work on whole ranges |
//! | `key`, `counter`, `signal`, `prefetch` | Keys and commit numbers; counting and waking across threads; hints to the processor |
//!
//! A [`Snapshot`], [`Target`] or [`Cursor`] works only with the [`Tree`] that it came from, whose
//! epochs keep its nodes alive. Another tree panics.
//!
//! # Lock order
//!
//! Helper permit, upkeep, gate, leaf claims (in key order), leaf latches (in key order), shape,
//! inner latches. A clock hand comes before shape, and its holder only *tries* a leaf's locks.
//! Only the holder of shape takes two inner latches. No thread waits for I/O while pinned to an
//! epoch or holding a latch.

mod base;
mod budget;
mod compact;
mod counter;
mod cursor;
mod descend;
mod epoch;
mod evict;
mod fetch;
mod get;
mod heap;
mod key;
mod leaf;
mod leaf_writer;
mod load;
mod masks;
mod node;
mod overlay;
mod page;
mod prefetch;
mod reclaim;
mod reconcile;
mod relieve;
mod rewrite;
mod row_key;
mod signal;
mod snapshot;
mod span;
mod splice;
mod tidy;
mod tree;
mod upkeep;
mod verify;
mod write;

pub use cursor::Cursor;
pub use get::ValueBuffer;
pub use key::{Commit, Key, KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN};
pub use load::Loader;
pub use signal::Signal;
pub use snapshot::Snapshot;
pub use tree::{Config, Stats, Tree};
pub use upkeep::Upkeep;
pub use verify::Census;
pub use write::Target;

/// The page format, for benchmarks, property tests and fuzzers.
pub mod decoders {
    pub use crate::node::InnerImage;
    pub use crate::page::{Page, Row, Stored};
}
