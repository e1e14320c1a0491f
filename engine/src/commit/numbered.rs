//! The rest of a commit's way, once it has its number.

use tierstone_blockmgr::sync::MutexGuard;
use tierstone_btree::{Commit, Target};

use super::committer::Committer;
use super::request::Checkpoints;
use super::reserve::Promised;
use super::targets::Targets;
use crate::error::{self, Error, Result};
use crate::log::{Appended, Ticket};
use crate::writes::Row;

/// A commit that is logged, and whose rows have yet to be added to the tree. It must be finished, or
/// every later one would wait for ever. So dropping it, as a panic does, halts the database.
#[must_use]
pub(crate) struct Numbered<'a> {
    pub(super) committer: &'a Committer,
    pub(super) targets: Targets,
    /// `None` once it has been handed on.
    pub(super) applied: Option<Applied>,
    pub(super) failure: Option<Error>,
    pub(super) _promised: Option<Promised<'a>>,
    /// Held by one that is using up the reserve of a full disk, until its checkpoint has ended.
    pub(super) alone: Option<MutexGuard<'a, ()>>,
}

/// A commit whose versions are in the tree.
pub(crate) struct Applied {
    pub(super) commit: Commit,
    pub(super) appended: Option<Appended>,
    /// Whether it has to be on disk before it shows, or else before it returns.
    pub(super) is_synced: bool,
    pub(super) weight: u64,
    pub(super) size: u64,
    pub(super) overgrown: Vec<Target>,
}

impl Applied {
    /// Whether concluding it may write pages.
    pub fn has_overgrown_leaves(&self) -> bool {
        !self.overgrown.is_empty()
    }

    /// What must be durable before it shows, if anything must.
    #[inline]
    pub(super) fn awaited_sync(&self) -> Option<Ticket> {
        self.appended.as_ref().filter(|_| self.is_synced).map(|appended| appended.ticket)
    }
}

impl Numbered<'_> {
    /// Whether it shows only after a sync of the log.
    pub fn awaits_sync(&self) -> bool {
        self.applied.as_ref().is_some_and(|applied| applied.awaited_sync().is_some())
    }

    /// Whether [`Numbered::finish`] may wait for a checkpoint, or for back-pressure.
    pub fn finishes_slowly(&self) -> bool {
        self.applied.as_ref().is_some_and(|applied| self.committer.concludes_slowly(applied))
    }

    /// Adds the next of the request's rows.
    #[inline]
    pub fn write(&mut self, row: Row) {
        if let (None, Some(applied)) = (&self.failure, &self.applied) {
            self.failure = self
                .targets
                .write(self.committer.tree(), row.key, row.change(), applied.commit)
                .err();
        }
    }

    /// Call it after the last row. The result must be published.
    #[inline]
    pub fn take_applied(&mut self) -> Result<Applied> {
        let applied = self.applied.take().expect("a commit ends once");
        match self.failure.take() {
            Some(error) => Err(self.committer.halt(error)),
            None => Ok(Applied { overgrown: self.targets.take_overgrown(), ..applied }),
        }
    }

    /// Call it after the last row. It returns once the commit is visible and as durable as was asked.
    #[inline]
    pub fn finish(mut self, checkpoints: &impl Checkpoints) -> Result<()> {
        let applied = self.take_applied()?;
        // Until it is published, a panic must still halt the database.
        let applied = self.applied.insert(applied);
        let published = self.committer.publish(applied);
        let applied = self.applied.take().expect("it was just put back");
        published?;
        self._promised = None;
        self.committer.conclude(applied, checkpoints)
    }
}

impl Drop for Numbered<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.applied.is_some() {
            self.committer.halt(error::panicked("in the middle of a commit"));
        }
    }
}
