//! The handles that a program holds: [`Db`], [`Table`], [`Transaction`], [`Batch`], [`Snapshot`] and
//! [`Scan`].
//!
//! **Owns** what belongs to one handle, such as a transaction's private writes and a scan's place.
//!
//! **Calls** the parts of the engine. Every read goes through a `view` to the tree. A write goes to the
//! committer, at once or by way of a `draft`.
//!
//! **Guarantees** that arguments are checked before anything changes, and that the database stays
//! open while any handle lives, or until [`Db::close`].

mod batch;
mod bounds;
mod db;
mod default_table;
mod draft;
mod edges;
mod handle;
mod keys;
mod merge;
mod open;
mod own;
mod pending;
mod reads;
mod scan;
mod snapshot;
mod table;
mod transaction;
#[cfg(feature = "typed")]
pub mod typed;
mod view;

pub use self::batch::Batch;
pub use self::bounds::KeyBounds;
pub use self::db::Db;
pub use self::keys::Keys;
pub use self::pending::Pending;
pub use self::scan::Scan;
pub use self::snapshot::Snapshot;
pub use self::table::Table;
pub use self::transaction::Transaction;
pub use self::view::Estimate;
