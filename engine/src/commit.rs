//! The path of every write.
//!
//! 1. Whatever can fail comes first: back-pressure, finding the leaves, reserving disk space.
//! 2. Under the sequencer's lock: check for conflicts, take a number, append to the log.
//! 3. In parallel with other commits: add the versions, and sync if asked to.
//! 4. Publish, in order.
//!
//! A commit that has its number must be published, or every later one would wait for ever. If it
//! cannot be, the database halts.

use std::sync::Arc;

use smallvec::SmallVec;
use tierstone_blockmgr::sync::{AtomicU64, Ordering::SeqCst};
use tierstone_btree::{Commit, Key, Target};

use crate::batch::Batch;
use crate::catalog::{Status, TableState};
use crate::conflicts::{Conflicts, Defeat, Footprint};
use crate::durability::Durability;
use crate::engine::{Engine, LARGE};
use crate::error::{self, Error, Lift, Lifted, Result};
use crate::log::{Appended, Record, Ticket};

pub(crate) struct Sequencer {
    /// The last commit that has a number. It may not be visible yet.
    pub last: Commit,
    pub conflicts: Conflicts,
    pub lost: u64,
}

/// What to commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request<'a> {
    pub batch: Batch<'a>,
    /// Keys read for update, sorted.
    pub locked: &'a [Key],
    /// The tables that must still take writes.
    pub tables: &'a [Arc<TableState>],
    /// A transaction's snapshot. Without one the commit always wins.
    pub since: Option<Commit>,
    /// Whether to sync, even if the database does not ask for it.
    pub sync: bool,
    /// A table whose status changes with this commit.
    pub status: Option<(&'a TableState, Status)>,
    /// Whether it ends some other call's work, so that a background failure must not stop it.
    pub cleanup: bool,
}

/// The leaves of a batch, each with the index of the first row that goes to it.
type Targets = SmallVec<[(usize, Target); 2]>;

/// How far a commit may go to get onto a full disk.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Ordinary,
    /// It may use up the reserve, and go past back-pressure and the log. A checkpoint follows at
    /// once.
    LastResort,
}

/// Why an attempt changed nothing.
enum Refusal {
    /// A checkpoint may help: it frees blocks and log, and brings the log up.
    NeedsCheckpoint(Option<Error>),
    Final(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::DiskFull { .. } => Self::NeedsCheckpoint(Some(error)),
            other => Self::Final(other),
        }
    }
}

/// Halts the database if a numbered commit is abandoned by a panic.
struct Numbered<'a>(&'a Engine);

impl Drop for Numbered<'_> {
    fn drop(&mut self) {
        self.0.halt(error::panicked("in the middle of a commit"));
    }
}

/// A large commit's space, counted from when it is reserved until the tree counts it, so that
/// concurrent commits do not all rely on the same. The reserve's slack covers the small ones.
struct Promised<'a>(&'a AtomicU64, u64);

impl<'a> Promised<'a> {
    fn new(total: &'a AtomicU64, bytes: u64) -> Self {
        total.fetch_add(bytes, SeqCst);
        Self(total, bytes)
    }
}

impl Drop for Promised<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}

impl Engine {
    /// Commits, and returns once that is visible and as durable as was asked.
    #[inline]
    pub fn commit(&self, request: Request) -> Result<()> {
        self.check_writable()?;
        if !request.cleanup {
            self.health.take_unreported()?;
        }
        let (size, weight) = (request.batch.size(), self.weight(request.batch));
        match self.attempt(request, size, Mode::Ordinary) {
            Ok(()) => {}
            Err(Refusal::Final(error)) => return Err(error),
            Err(Refusal::NeedsCheckpoint(_)) => self.commit_after_checkpoint(request, size)?,
        }
        if weight > self.options.cache_size / 16 {
            // Its writes count against the cache from here on.
            self.in_background(
                self.tree.throttle(weight, || self.health.check_writable().map_err(Lifted)).lift(),
            );
        }
        if request.sync && self.options.durability == Durability::Checkpoint {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// The most that a batch adds to the cache: each row may start an overlay, and keep an inner
    /// page in memory. A range takes less.
    #[inline]
    pub fn weight(&self, batch: Batch) -> u64 {
        batch.size()
            + (batch.rows.len() + batch.ranges.len()) as u64 * u64::from(self.options.page_size)
    }

    /// It may write blocks, and so find the disk full like any other step of an attempt.
    #[inline]
    fn back_pressure(&self, batch: Batch) -> Result<()> {
        self.await_overdue_checkpoint();
        self.tree
            .throttle(self.weight(batch), || self.health.check_writable().map_err(Lifted))
            .lift()?;
        if !batch.ranges.is_empty() {
            self.tree.throttle_range_deletes().lift()?;
        }
        Ok(())
    }

    #[cold]
    fn commit_after_checkpoint(&self, request: Request, size: u64) -> Result<()> {
        let _alone = self.short_of_space.lock();
        // Whoever held the lock before may have done all that is needed.
        let mut refusal = self.attempt(request, size, Mode::Ordinary);
        for _ in 0..2 {
            if let Err(Refusal::NeedsCheckpoint(_)) = refusal {
                // If even the checkpoint has no room, a delete may still remove the cause.
                refusal = self.checkpoint().map_err(Refusal::from);
                refusal = refusal.and_then(|()| self.attempt(request, size, Mode::Ordinary));
            }
        }
        let begins_load = matches!(request.status, Some((_, Status::Loading)));
        let makes_room = request.batch.only_deletes() && !begins_load;
        if matches!(refusal, Err(Refusal::NeedsCheckpoint(_))) && makes_room {
            refusal = self.attempt(request, size, Mode::LastResort);
            if refusal.is_ok() {
                return self.checkpoint();
            }
        }
        refusal.map_err(|refusal| match refusal {
            Refusal::Final(error) | Refusal::NeedsCheckpoint(Some(error)) => error,
            Refusal::NeedsCheckpoint(None) => error::disk_full(self.dir.path()),
        })
    }

    #[inline]
    fn attempt(&self, request: Request, size: u64, mode: Mode) -> Result<(), Refusal> {
        let batch = request.batch;
        if mode == Mode::Ordinary {
            self.back_pressure(batch)?;
        }
        let targets = self.targets(batch)?;
        let rewrites: u64 = targets.iter().map(|(_, target)| target.rewrite_cost()).sum();
        let cost = size + rewrites + self.tree.sweep_cost(batch.ranges.len());
        let _promised = (cost > LARGE).then(|| Promised::new(&self.promised, cost));
        match self.reserve(cost) {
            Err(Error::DiskFull { .. })
                if mode == Mode::LastResort && 2 * cost <= self.blocks.space().free => {}
            other => other?,
        }
        let logged = self.options.durability != Durability::Checkpoint && mode == Mode::Ordinary;
        let mut record = logged.then(|| Record::new(batch));
        let (commit, appended) = self.sequence(request, record.as_mut())?;
        drop(record);

        let numbered = Numbered(self);
        let result = self.finish(request, commit, appended.as_ref().map(|a| a.ticket), &targets);
        std::mem::forget(numbered);
        let untidy = result.map_err(|error| {
            let error = self.halt(error);
            // Reads go on, and none of them will see this commit.
            request.status.inspect(|(table, _)| table.set_status(Status::Live));
            Refusal::Final(error)
        })?;
        if let Some(appended) = appended {
            appended.look_ahead();
        }
        for target in &untidy {
            self.in_background(self.tree.tidy(target).lift());
        }
        Ok(())
    }

    #[inline]
    pub fn targets(&self, batch: Batch) -> Result<Targets> {
        let mut targets = Targets::new();
        for (i, row) in batch.rows.iter().enumerate() {
            let target = self.tree.target(row.key).lift()?;
            if !targets.last().is_some_and(|(_, last)| last.same_leaf(&target)) {
                targets.push((i, target));
            }
        }
        Ok(targets)
    }

    #[inline]
    fn sequence(
        &self,
        request: Request,
        record: Option<&mut Record>,
    ) -> Result<(Commit, Option<Appended>), Refusal> {
        let footprint = Footprint { batch: request.batch, locked: request.locked };
        let mut sequencer = self.sequencer.lock();
        self.health.check_writable()?;
        request.tables.iter().try_for_each(|table| table.check_writable())?;
        if let Some(since) = request.since
            && let Err(Defeat(reason, winner)) = sequencer.conflicts.check(footprint, since)
        {
            sequencer.lost += 1;
            drop(sequencer);
            // A retry that began before the winner is visible would lose to it again.
            self.await_visible(winner)?;
            return Err(Refusal::Final(error::conflict(reason)));
        }
        let commit = sequencer.last.next();
        let appended = match record {
            Some(record) => {
                let appended =
                    self.log.append(commit, record)?.ok_or(Refusal::NeedsCheckpoint(None))?;
                self.note_log_size(appended.pending);
                Some(appended)
            }
            None => {
                // No record may follow a commit that has none.
                self.log.go_down();
                None
            }
        };
        sequencer.last = commit;
        sequencer.conflicts.record(footprint, commit, request.since.is_some().into());
        if let Some((table, status)) = request.status {
            table.set_status(status);
            if status == Status::Live {
                // A bulk load has ended, and may have written any key of the table.
                let batch = Batch { ranges: &[table.range()], rows: &[] };
                sequencer.conflicts.record(Footprint { batch, locked: &[] }, commit, 0);
            }
        }
        Ok((commit, appended))
    }

    #[inline]
    fn finish(
        &self,
        request: Request,
        commit: Commit,
        ticket: Option<Ticket>,
        targets: &Targets,
    ) -> Result<Vec<Target>> {
        let untidy = self.apply(request.batch, commit, targets)?;
        if let Some((table, Status::Live)) = request.status {
            self.tree.lift_veil(&table.range(), commit);
        }
        match ticket.filter(|_| request.sync || self.options.durability == Durability::Sync) {
            Some(ticket) => self.publish_synced(commit, ticket)?,
            None => self.publish(commit)?,
        }
        Ok(untidy)
    }

    /// Adds a batch's versions to the tree. Returns the targets that want tidying.
    #[inline]
    pub fn apply(&self, batch: Batch, commit: Commit, targets: &Targets) -> Result<Vec<Target>> {
        if !batch.ranges.is_empty() {
            self.tree.delete_ranges(batch.ranges, commit);
        }
        let mut untidy: Vec<Target> = Vec::new();
        for (i, (first, target)) in targets.iter().enumerate() {
            let end = targets.get(i + 1).map_or(batch.rows.len(), |(next, _)| *next);
            for row in &batch.rows[*first..end] {
                let leaf = self.tree.write(target, row.key, row.value, commit).lift()?;
                let is_new =
                    |leaf: &Target| !untidy.last().is_some_and(|last| last.same_leaf(leaf));
                untidy.extend(leaf.filter(is_new));
            }
        }
        Ok(untidy)
    }

    /// Keeps the failure of work that its caller's own result does not depend on.
    #[inline]
    pub fn in_background(&self, result: Result<()>) {
        if let Err(error) = self.observe(result) {
            self.health.report_later(error);
        }
    }
}
