//! Tables whose keys and values are Rust types. They need the feature `typed`, which is on by default.
//!
//! ```
//! # fn main() -> tierstone::Result<()> {
//! # let dir = tempfile::tempdir().unwrap();
//! # let db = tierstone::Db::open(dir.path())?;
//! let scores = db.typed::<(String, u32), f64>("scores")?;
//! scores.put(&("ada".into(), 1), &9.5)?;
//! db.transact(|txn| scores.within(txn).put(&("ada".into(), 2), &8.0))?;
//! for row in scores.scan_prefix(&("ada".into(),)) {
//!     let ((name, round), score) = row?;
//! }
//! # Ok(()) }
//! ```
//!
//! A [`TypedTable`] is a thin layer over a table of bytes. Its keys are stored so that they sort as their
//! values do, which [`Key`] describes. Its values go through a [`Codec`].

mod codec;
mod key;
mod open;
mod reads;
mod rows;
mod table;
mod writes;

pub use self::codec::{Cbor, Codec, CodecError};
pub use self::key::{Key, Prefix};
pub use self::rows::{Keys, Rows};
pub use self::table::{TypedTable, Within};
