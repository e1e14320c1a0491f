//! Tierstone's block manager: immutable, checksummed blocks in one data file.
//!
//! **This crate is internal to `tierstone`** and may change in any release.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`fs`] | The file trait, and the operating system behind it |
//! | `store`, `reader`, `writer`, `stretch` | Reading, writing and freeing blocks |
//! | `latency` | Whether each request to the disk is slow |
//! | `tier` | The four calls to the second cache tier |
//! | `warming` | Which blocks to read along with a miss, to fill a tier |
//! | `address` | What points to a block |
//! | `codec`, `cipher` | Compression and encryption |
//! | `space`, `pins`, `extents`, `growth` | Which bytes are free, when freed ones may be used again, and the file's size |
//! | `checkpoint`, `header` | Making a set of blocks durable |
//! | `attached`, `marks` | Readers beside the writer, and the blocks that it keeps for them |
//! | `settings` | What the blocks were last written with |
//! | `custody` | Whether the open file is still the database's |
//! | `scrub` | Zeroing free space |
//! | [`wire`] | Bounds-checked reading of stored bytes |
//! | [`sync`] | The locks and atomics that a model checker can replace |
//! | [`striped`] | State that threads write without sharing a cache line |
//! | [`error`] | What can go wrong with a file or a block |
//!
//! Lock order: the durable state, what is kept for readers, resizing, and then either the devices
//! or the space. A read that holds the devices may take the tree's inner latches, to learn what to
//! read ahead.

mod address;
mod attached;
mod checkpoint;
mod cipher;
mod codec;
mod custody;
pub mod error;
mod extents;
pub mod fs;
mod growth;
mod header;
mod latency;
mod marks;
mod pins;
mod reader;
mod scrub;
mod settings;
mod space;
mod store;
mod stretch;
pub mod striped;
pub mod sync;
mod tier;
mod warming;
pub mod wire;
mod writer;

pub use address::Address;
pub use checkpoint::{Audit, Capture};
pub use cipher::{Cipher, EncryptionKey};
pub use codec::{Buffer, Compression};
pub use error::{Error, Result};
pub use extents::{Extent, Extents, ROOM_UNIT};
pub use header::{FORMAT_VERSION, Manifest, SegmentId};
pub use reader::BlockReader;
pub use settings::Settings;
pub use space::{Pin, SpaceStats};
pub use store::{BlockManager, Config, IoStats};
pub use tier::{Gauge, Tier};
pub use writer::BlockWriter;

/// The decoders of stored bytes, for property tests and fuzzers.
pub mod decoders {
    pub use crate::codec::Codec;
    pub use crate::header::{Header, Slot};
}
