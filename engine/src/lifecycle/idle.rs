//! Noticing that no commit has come for a while, and giving space back at a limited rate.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tierstone_blockmgr::BlockManager;
use tierstone_btree::{Commit, Tree};

use crate::error::Result;

/// Shrinking writes at most this many bytes a second, and works at most half of the time.
const RATE: f64 = (32 << 20) as f64;

/// Shorter rests add up until they are worth a sleep.
const LEAST_REST: Duration = Duration::from_millis(10);

/// Runs between the steps of shrinking. It may sleep, and says whether to go on.
pub(crate) type Pace<'a> = &'a mut dyn FnMut() -> bool;

/// The work for an idle database.
pub(crate) trait Shrink: Send + Sync {
    /// Returns whether it got to the end.
    fn shrink(&self, pace: Pace) -> Result<bool>;
}

/// Watches the commits, for one thread.
pub(super) struct IdleWatch<'a> {
    tree: &'a Tree,
    blocks: &'a BlockManager,
    idle_after: Duration,
    /// The last commit, and when it was first seen.
    seen: (Commit, Instant),
    /// What snapshots held when the database was last shrunk, and whether a reader was attached, if no
    /// commit has come since.
    shrunk: Option<(u64, bool)>,
}

impl<'a> IdleWatch<'a> {
    pub fn new(tree: &'a Tree, blocks: &'a BlockManager, idle_after: Duration) -> Self {
        Self { tree, blocks, idle_after, seen: (tree.visible(), Instant::now()), shrunk: None }
    }

    /// How long no commit has been seen.
    pub fn quiet_for(&mut self) -> Duration {
        if self.tree.visible() != self.seen.0 {
            (self.seen, self.shrunk) = ((self.tree.visible(), Instant::now()), None);
        }
        self.seen.1.elapsed()
    }

    /// Shrinks the database if it is idle and that has not been done, or if a reader has since let
    /// go of blocks. `rest` sleeps, and says whether the database is still running.
    pub fn shrink_if_idle(
        &mut self,
        work: &dyn Shrink,
        rest: impl Fn(Duration) -> bool,
    ) -> Result<()> {
        let is_idle = self.quiet_for() >= self.idle_after;
        let is_as_it_was = |(held, had_readers): (u64, bool)| {
            self.blocks.held() >= held && (!had_readers || self.blocks.has_readers())
        };
        if !is_idle || self.shrunk.is_some_and(is_as_it_was) {
            return Ok(());
        }
        let had_readers = self.blocks.has_readers();
        let written = || self.blocks.io().bytes_written.load(Relaxed);
        let mut since = (Instant::now(), written());
        let result = work.shrink(&mut || {
            let worked = since.0.elapsed();
            let allowed = Duration::from_secs_f64((written() - since.1) as f64 / RATE);
            let due = allowed.saturating_sub(worked).max(worked);
            let go_on = rest(if due < LEAST_REST { Duration::ZERO } else { due });
            if due >= LEAST_REST {
                since = (Instant::now(), written());
            }
            go_on && self.tree.visible() == self.seen.0
        });
        // A failure would only happen again.
        self.shrunk = (!matches!(result, Ok(false)))
            .then(|| (self.blocks.held(), had_readers || self.blocks.has_readers()));
        result.map(drop)
    }
}
