//! A database's life: opening, recovery, checkpoints, background work and closing.
//!
//! **Owns** the directory with its lock and tier ([`Files`]), the taking of checkpoints
//! ([`Checkpointer`]), and the threads ([`Running`]). [`Recovery`] runs once, before those start.
//!
//! **Calls** the committer, the catalog, the log, the tree and the block manager.
//!
//! **Guarantees** that the last checkpoint and the log after it hold a prefix of the commits, with
//! all that their durability promised. Opening writes nothing until the files are known to be
//! sound. After that it trusts nothing that it merely read: the header is written again, and what
//! the log held goes into a checkpoint. Closing lets go of the threads and files even if it fails.

mod attach;
mod background;
mod checkpoint;
mod files;
mod idle;
mod recovery;
mod running;
mod tier;

pub(crate) use self::background::Background;
pub(crate) use self::checkpoint::{Checkpointer, Occasion};
pub(crate) use self::files::{DATA_FILE, Files, PARTIAL_FILE};
pub(crate) use self::idle::{Pace, Shrink};
pub(crate) use self::recovery::{Recovery, Skipped};
pub(crate) use self::running::Running;
