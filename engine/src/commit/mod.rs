//! The path of every write.
//!
//! 1. Whatever can fail comes first: back-pressure (`back_pressure`), finding the leaves
//!    (`targets`), and reserving disk space (`reserve`).
//! 2. Under the sequencer's lock (`sequencer`): check the commit's keys (`footprint`) against what
//!    others have written (`evidence`, `open`) or claimed (`claims`), and take a number and a place in
//!    the log.
//! 3. In parallel with other commits: write the record, add the versions to the tree (`numbered`), and
//!    sync if asked to.
//! 4. Publish, in order (`publisher`).
//!
//! A transaction that has lost goes through `contender` before it tries again.
//!
//! **Owns** the commit numbers, the evidence of conflicts and the reserve of disk space, all
//! behind [`Committer`].
//!
//! **Calls** the log, the catalog's table states and the tree. What it needs from checkpoints,
//! which are above it, it asks of the [`Checkpoints`] that its caller passes in.
//!
//! **Guarantees** that commits become visible whole, and in the order of their numbers, which is
//! also their order in the log. A commit that has its number must be published, or every later one
//! would wait for ever. If it cannot be, the database halts. One whose record could not be written is
//! published with no changes.

mod back_pressure;
mod claims;
mod committer;
mod contender;
mod evidence;
mod footprint;
mod numbered;
mod open;
mod publisher;
mod request;
mod reserve;
mod sequencer;
mod submission;
mod targets;

pub(crate) use self::committer::Committer;
pub(crate) use self::contender::Contender;
pub(crate) use self::numbered::Applied;
pub(crate) use self::open::Began;
pub(crate) use self::request::{Checkpoints, Request};
pub(crate) use self::submission::{Circumstances, Submission};
