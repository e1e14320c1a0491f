//! The bytes of a page, and the keys in it. Nothing here takes a lock or does I/O.
//!
//! It calls only `memory`, for the heap. Decoding checks all that later calls rely on, so no stored
//! bytes can make one of them panic.

mod inner;
mod key;
mod rows;

pub use self::inner::InnerImage;
pub(crate) use self::inner::{Child, TOP, narrow};
pub use self::key::{Commit, Key, KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN};
pub(crate) use self::key::{common_prefix, hash};
pub(crate) use self::rows::{Large, MAX_PAGE_LEN, ROW_OVERHEAD, RowRanges};
pub use self::rows::{Page, Row, Stored};
