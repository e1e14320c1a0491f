//! Giving each commit its number, unless it conflicts. One lock guards all of this.

use tierstone_btree::Commit;

use super::conflicts::{Conflicts, Defeat, Footprint};
use super::request::Request;
use crate::catalog::Status;
use crate::log::Batch;

pub(super) struct Sequencer {
    last: Commit,
    conflicts: Conflicts,
    defeats: u64,
}

#[inline]
fn footprint(request: Request) -> Footprint {
    Footprint { batch: request.batch, locked: request.locked }
}

impl Sequencer {
    /// Numbers the commits after `last`, and keeps up to `evidence` bytes about conflicts.
    pub fn new(last: Commit, evidence: usize) -> Self {
        Self { last, conflicts: Conflicts::new(evidence), defeats: 0 }
    }

    /// The last commit that has a number. It may not be visible yet.
    #[inline]
    pub fn last(&self) -> Commit {
        self.last
    }

    /// How many commits have lost a conflict.
    pub fn defeats(&self) -> u64 {
        self.defeats
    }

    /// Registers a transaction. Its snapshot must be at the returned commit or later.
    pub fn begin(&mut self, visible: Commit) -> Commit {
        self.conflicts.begin(visible, self.last)
    }

    /// Ends what [`Sequencer::begin`] began.
    pub fn end(&mut self, began: Commit) {
        self.conflicts.end(began);
    }

    /// Whether `request` may be the next commit.
    #[inline]
    pub fn check(&mut self, request: Request) -> Result<(), Defeat> {
        let Some(since) = request.since else { return Ok(()) };
        self.conflicts.check(footprint(request), since).inspect_err(|_| self.defeats += 1)
    }

    /// Makes `request` the next commit.
    #[inline]
    pub fn accept(&mut self, request: Request) {
        let commit = self.last.next();
        self.last = commit;
        self.conflicts.record(footprint(request), commit, request.since.is_some().into());
        if let Some((table, status)) = request.status {
            table.set_status(status);
            if status == Status::Live {
                // A bulk load has ended, and may have written any key of the table.
                let batch = Batch { ranges: &[table.range()], rows: &[] };
                self.conflicts.record(Footprint { batch, locked: &[] }, commit, 0);
            }
        }
    }

    /// Notes a commit of recovery, which no transaction can conflict with.
    pub fn recovered(&mut self, commit: Commit) {
        self.last = commit;
    }
}
