//! The redo log: one record for each commit, in commit order, with no gaps.
//!
//! **Owns** the segment files and the format of their records. [`Log`] appends and syncs,
//! [`Replay`] reads back, and a [`Batch`] is the changes that one record holds.
//!
//! **Calls** the block manager's file layer and cipher, and `writes` for a batch's rows.
//!
//! **Guarantees** that a replay gives a prefix of the commits, with every one that was synced, or
//! else an error. When a record cannot be written, the log goes *down* and takes no more. It comes
//! up again in a new generation, and only once a checkpoint holds every commit so far.

mod batch;
mod group;
mod live;
mod payload;
mod record;
mod replay;
mod segment;
mod window;
mod writer;
mod writing;

pub(crate) use self::batch::{Batch, Buffer};
pub use self::batch::{Decoded, Logged};
pub(crate) use self::group::Ticket;
pub(crate) use self::live::{LiveLog, Survey};
pub(crate) use self::payload::Record;
#[cfg(feature = "internal-testing")]
pub use self::record::{Head, Place};
pub(crate) use self::replay::Replay;
pub(crate) use self::segment::parse_name;
pub(crate) use self::writer::{Appended, Claimed, Log, Spare, Unclaimed};
