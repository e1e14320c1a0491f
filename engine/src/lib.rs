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
//! the [`Durability`] and the second cache [`Tier`]. A [`Transaction`] or a [`Batch`] spans
//! tables.
//!
//! The feature `typed`, which is on by default, adds tables of Rust types: see `Db::typed`.
//! The feature `serde` implements `Serialize` for [`Stats`] and [`Verified`].

// Each line uses only those below it, and each folder's `mod.rs` says what it owns and guarantees.
//
//   api/        the handles: Db, Table, Transaction, Batch, Snapshot, Scan
//   engine.rs   puts the parts together
//   offload/    threads for async calls, and for reads that overlap
//   admin/      backup, compaction, bulk load, salvage, verify
//   lifecycle/  open, recover, checkpoint, background threads, close
//   commit/     back-pressure, conflicts, numbering, publishing
//   catalog/    tables' names and ids
//   log/        segments, records, replay
//   writes/     rows and ranges that have yet to be committed
//   health, options, counts, metrics, stats, limits, durability, compression, error
//
// Lock order: closing (`Running`), the catalog, compacting (`Compactor`), short of space
// (`Committer`), checkpointing (`Checkpointer`), the tree's checkpoint lock, the log's spare segment,
// the sequencer, the claims, the log's syncs, the log's state. The tree's own order follows its checkpoint lock. Nothing else is
// locked while the publisher's queue is.

mod admin;
mod api;
mod catalog;
mod commit;
mod compression;
mod counts;
mod durability;
mod engine;
mod error;
mod health;
mod lifecycle;
mod limits;
mod log;
mod metrics;
mod offload;
mod options;
pub mod stats;
#[cfg(feature = "internal-testing")]
#[doc(hidden)]
pub mod testing;
mod writes;

pub use admin::{Lost, Salvaged, Verified};
#[cfg(feature = "typed")]
pub use api::typed;
pub use api::{Batch, Db, Estimate, KeyBounds, Keys, Pending, Scan, Snapshot, Table, Transaction};
pub use bytes::Bytes;
pub use compression::Compression;
pub use durability::Durability;
pub use error::{Error, Result};
pub use limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
pub use nvcache::{self, Admission, Eviction, Medium, Placement, Tier};
pub use options::Options;
pub use stats::Stats;
pub use tierstone_blockmgr::EncryptionKey;
