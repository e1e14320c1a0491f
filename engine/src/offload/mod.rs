//! Work that is done on other threads: for async callers, and for reads that overlap.
//!
//! **Owns** those threads, through [`Offload`]. They start when they are first needed, and end when they
//! have been idle for a while.
//!
//! **Calls** the committer, the checkpointer and the tree.
//!
//! **Guarantees** that handing work over never waits for the disk or for another commit, that all of it
//! has ended before the database closes, and that each [`Promised`] result arrives.

mod commits;
mod promise;
mod reads;
mod workers;

use std::sync::Arc;

use tierstone_btree::Tree;

pub(crate) use self::commits::Commits;
pub(crate) use self::promise::Promised;
use self::promise::Promises;
pub(crate) use self::reads::Reads;
use crate::commit::Committer;
use crate::counts::Counts;
use crate::lifecycle::Checkpointer;

/// Dropping it stops it.
pub(crate) struct Offload {
    pub reads: Reads,
    pub commits: Arc<Commits>,
    promises: Arc<Promises>,
}

impl Offload {
    /// Without `overlaps_reads`, a call that blocks does all its own reading.
    pub fn new(
        tree: Arc<Tree>,
        committer: Arc<Committer>,
        checkpointer: Arc<Checkpointer>,
        counts: Arc<Counts>,
        overlaps_reads: bool,
    ) -> Self {
        let promises = Arc::<Promises>::default();
        Self {
            reads: Reads::new(tree, promises.clone(), overlaps_reads),
            commits: Arc::new(Commits::new(committer, checkpointer, counts, promises.clone())),
            promises,
        }
    }

    /// Takes no more work, and returns once the rest is done.
    pub fn stop(&self) {
        let [appliers, syncers] = self.commits.workers();
        let all = [self.reads.workers(), appliers, syncers];
        // This may be one of their own threads, in a waker that has dropped the last handle.
        all.iter().for_each(|workers| workers.widen());
        self.promises.close();
        all.iter().for_each(|workers| workers.stop());
    }
}

impl Drop for Offload {
    fn drop(&mut self) {
        self.stop();
    }
}
