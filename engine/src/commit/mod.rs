//! The path of every write.
//!
//! 1. Whatever can fail comes first: back-pressure (`back_pressure`), finding the leaves
//!    (`targets`), and reserving disk space (`reserve`).
//! 2. Under the sequencer's lock: check for conflicts (`conflicts`), take a number (`sequencer`),
//!    and append to the log.
//! 3. In parallel with other commits: add the versions to the tree, and sync if asked to.
//! 4. Publish, in order (`publisher`).
//!
//! **Owns** the commit numbers, the evidence of conflicts and the reserve of disk space, all
//! behind [`Committer`].
//!
//! **Calls** the log, the catalog's table states and the tree. What it needs from checkpoints,
//! which are above it, it asks of the [`Checkpoints`] that its caller passes in.
//!
//! **Guarantees** that commits become visible whole, and in the order of their numbers, which is
//! also their order in the log. A commit that has its number must be published, or every later one
//! would wait for ever. If it cannot be, the database halts.

mod back_pressure;
mod committer;
mod conflicts;
mod publisher;
mod request;
mod reserve;
mod sequencer;
mod targets;

pub(crate) use self::committer::Committer;
pub(crate) use self::request::{Checkpoints, Request};
