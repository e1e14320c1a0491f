//! The bytes of a page, and the keys in it. Nothing here takes a lock or does I/O.
//!
//! It calls only `memory`, for the heap. Decoding checks all that later calls rely on, so no stored
//! bytes can make one of them panic.

mod buffer;
mod edits;
mod filter;
mod history;
mod inner;
mod key;
mod losses;
mod order;
mod rows;
mod spill;

pub(crate) use self::buffer::{Cut, Cutter, RowBuffer};
pub(crate) use self::edits::{Edits, Piece, edited, lay_over, newest_of};
pub(crate) use self::filter::Filter;
pub(crate) use self::history::Lineage;
pub use self::inner::InnerImage;
pub(crate) use self::inner::{Child, RowCount, TOP, encode_inner, narrow};
pub use self::key::{Commit, Key, KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN, hash, joined};
pub(crate) use self::key::{END_OF_VITAL, common_prefix, separator};
pub(crate) use self::losses::Loss;
pub use self::losses::Losses;
pub use self::order::{after_prefix, compare, head};
pub(crate) use self::rows::{LARGEST_INLINE, Large, MAX_PAGE_LEN, ROW_OVERHEAD, RowRanges};
pub use self::rows::{Page, Row, Stored};
pub(crate) use self::spill::{MAX_SPILL_INDEXES, MAX_SPILLS, SpillIndex};
