//! Text of any size as lines of UTF-8, however an editor or a shell saved it.
//!
//! `decode` finds the encoding and converts it, and `lines` finds the line ends.
//!
//! **This crate is internal to Tierstone's tools** and may change in any release.

mod decode;
mod lines;

pub use encoding_rs::Encoding;
pub use lines::Lines;
