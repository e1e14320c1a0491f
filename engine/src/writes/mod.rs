//! Writes that have yet to be committed.
//!
//! **Owns** the sorted collections that hold them: [`RowMap`] and [`RangeSet`], and the [`WriteSet`]
//! of a transaction, which has one of each.
//!
//! **Calls** nothing but the tree's heap.
//!
//! **Guarantees** that a clone costs the same whatever the size, and that changing one afterwards
//! copies a few KiB. Rows take little more than their bytes.

mod chunk;
mod heads;
mod map;
mod range_set;
mod row;
mod write_set;

pub(crate) use self::map::{Place, RowMap};
pub(crate) use self::range_set::RangeSet;
pub(crate) use self::row::{Row, Rows};
pub(crate) use self::write_set::WriteSet;
