//! Keeps the log from running far ahead of the state machine. openraft queues committed entries in
//! memory without a limit, and a node that catches up appends much faster than it applies.

use tokio::sync::watch;

/// At most twice this much is queued, and one more append.
const STRIDE_BYTES: usize = 4 << 20;

pub(super) struct Backlog {
    applied: watch::Receiver<Option<u64>>,
    /// What was committed when the last stride ended, and the bytes appended since.
    mark: Option<u64>,
    bytes: usize,
}

impl Backlog {
    pub fn new(applied: watch::Receiver<Option<u64>>) -> Self {
        Self { applied, mark: None, bytes: 0 }
    }

    pub fn appended(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    /// For just before openraft queues the entries up to `committed`. It waits only for entries
    /// that were queued earlier.
    pub async fn make_room(&mut self, committed: Option<u64>) {
        if self.bytes >= STRIDE_BYTES {
            let mark = self.mark;
            // It fails if the state machine has stopped, which openraft must be free to notice.
            drop(self.applied.wait_for(|applied| *applied >= mark).await);
            (self.mark, self.bytes) = (committed, 0);
        }
    }
}
