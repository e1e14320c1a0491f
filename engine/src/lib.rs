//! An embedded, ordered, transactional key-value engine for data that outgrows DRAM.
//!
//! ```
//! # fn main() -> tierstone::Result<()> {
//! # let dir = tempfile::tempdir().unwrap();
//! let db = tierstone::Db::open(dir.path())?;
//! db.put("apple", "red")?;
//! assert_eq!(db.get("apple")?.unwrap(), "red");
//! # Ok(()) }
//! ```
//!
//! Start at [`Db`], which has the methods of its default [`Table`]. [`Options`] sets the cache,
//! the [`Durability`] and the second cache [`Tier`]. A [`Transaction`] spans tables.
//!
//! The feature `serde` implements `Serialize` for [`Stats`] and [`Verified`].

// The interface:  db, table, transaction, snapshot, scan, bounds, options, durability, stats.
// A commit:       write_set -> commit (conflicts, batch -> log, order).
// A lifetime:     open, owner, background, checkpoint, health; `engine` is the state they share.
// Whole tables:   catalog, bulk, compact, backup, salvage.
//
// Lock order: closing, catalog, compacting, short of space, checkpointing, the tree's upkeep,
// sequencer, the log's syncs, the log's state. The tree's own order follows its upkeep lock.

mod background;
mod backup;
mod batch;
mod bounds;
mod bulk;
mod catalog;
mod checkpoint;
mod commit;
mod compact;
mod compression;
mod conflicts;
mod db;
mod durability;
mod engine;
mod error;
mod health;
mod log;
mod open;
mod options;
mod order;
mod owner;
mod salvage;
mod scan;
mod snapshot;
pub mod stats;
mod table;
#[cfg(feature = "internal-testing")]
#[doc(hidden)]
pub mod testing;
mod tier;
mod transaction;
mod write_set;

pub use bounds::KeyBounds;
pub use bytes::Bytes;
pub use compression::Compression;
pub use db::{Db, Verified};
pub use durability::Durability;
pub use error::{Error, Result};
pub use nvcache::{self, Admission, Eviction, Medium, Placement, Tier};
pub use options::Options;
pub use salvage::{Lost, Salvaged};
pub use scan::Scan;
pub use snapshot::Snapshot;
pub use stats::Stats;
pub use table::{MAX_KEY_LEN, MAX_VALUE_LEN, Table};
pub use tierstone_blockmgr::EncryptionKey;
pub use transaction::Transaction;
