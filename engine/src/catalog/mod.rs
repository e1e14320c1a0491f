//! Tables: their names, their ids, and the part of the tree that each has.
//!
//! One tree holds every table, each under a prefix, so that an idle table costs nothing and a
//! checkpoint is one root. The catalog is table 0.
//!
//! **Owns** the rows of that table, through [`Catalog`], and the [`TableState`] that all handles of
//! a table share.
//!
//! **Calls** the tree, to read. It commits nothing itself: it describes a [`Change`] as a batch of
//! the log, and its caller commits that.
//!
//! **Guarantees** that a change to the catalog is as atomic and as durable as any other commit,
//! and that an id is never used again.

mod id;
pub(crate) mod keys;
mod names;
mod table;
#[cfg(feature = "typed")]
mod types;
mod unused;

pub(crate) use self::id::TableId;
pub(crate) use self::names::{Catalog, Change, DEFAULT_NAME};
pub(crate) use self::table::{Bounds, Status, TableState};
#[cfg(feature = "typed")]
pub(crate) use self::types::Types;
pub(crate) use self::unused::unused_ranges;
