//! The handles that a program holds: [`Db`], [`Table`], [`Transaction`], [`Snapshot`] and [`Scan`].
//!
//! **Owns** what belongs to one handle, such as a transaction's private writes and a scan's place.
//!
//! **Calls** the parts of the engine. A read goes straight to the tree, and a write goes to the
//! committer.
//!
//! **Guarantees** that arguments are checked before anything changes, and that the database stays
//! open while any handle lives, or until [`Db::close`].

mod bounds;
mod db;
mod handle;
mod open;
mod scan;
mod snapshot;
mod table;
mod transaction;
mod write_set;

pub use self::bounds::KeyBounds;
pub use self::db::Db;
pub use self::scan::Scan;
pub use self::snapshot::Snapshot;
pub use self::table::Table;
pub use self::transaction::Transaction;
