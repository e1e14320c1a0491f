//! Taking a commit through its steps, and trying again after a checkpoint if the disk is full.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::sync::{Mutex, MutexGuard};
use tierstone_btree::{Commit, Target, Tree};

use super::back_pressure::BackPressure;
use super::conflicts::Defeat;
use super::publisher::Publisher;
use super::request::{Checkpoints, Request};
use super::reserve::DiskReserve;
use super::sequencer::Sequencer;
use super::targets::Targets;
use crate::catalog::Status;
use crate::durability::Durability;
use crate::error::{self, Error, Lift, Result, tolerate_full_disk};
use crate::health::Health;
use crate::log::{Appended, Batch, Log, Record, Ticket};
use crate::options::Options;

pub(crate) struct Committer {
    tree: Arc<Tree>,
    log: Arc<Log>,
    health: Arc<Health>,
    durability: Durability,
    /// The database's directory, for errors.
    path: PathBuf,
    back_pressure: BackPressure,
    reserve: DiskReserve,
    sequencer: CachePadded<Mutex<Sequencer>>,
    publisher: CachePadded<Publisher>,
    /// Held by the one commit that is making room on a full disk, or restarting the log.
    short_of_space: Mutex<()>,
}

/// While it lives, no commit gets a number or reaches the log.
pub(crate) struct Paused<'a>(MutexGuard<'a, Sequencer>);

impl Paused<'_> {
    /// The last commit that has a number. It may not be visible yet.
    pub fn last(&self) -> Commit {
        self.0.last()
    }
}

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
struct Numbered<'a>(&'a Committer);

impl Drop for Numbered<'_> {
    fn drop(&mut self) {
        self.0.halt(error::panicked("in the middle of a commit"));
    }
}

impl Committer {
    /// Goes on from the last commit that `tree` shows.
    pub fn new(
        options: &Options,
        path: &Path,
        blocks: Arc<BlockManager>,
        tree: Arc<Tree>,
        log: Arc<Log>,
        health: Arc<Health>,
    ) -> Self {
        let evidence = (options.cache_size / 16).max(4 << 20) as usize;
        Self {
            durability: options.durability,
            path: path.to_owned(),
            back_pressure: BackPressure::new(options, tree.clone(), health.clone()),
            reserve: DiskReserve::new(tree.clone(), blocks, options.page_size.into()),
            sequencer: CachePadded::new(Mutex::new(Sequencer::new(tree.visible(), evidence))),
            publisher: CachePadded::new(Publisher::new(tree.clone(), health.clone())),
            short_of_space: Mutex::default(),
            tree,
            log,
            health,
        }
    }

    /// Commits, and returns once that is visible and as durable as was asked.
    #[inline]
    pub fn commit(&self, request: Request, checkpoints: &impl Checkpoints) -> Result<()> {
        self.health.check_writable()?;
        if !request.cleanup {
            self.health.take_unreported()?;
        }
        let size = request.batch.size();
        match self.attempt(request, size, Mode::Ordinary, checkpoints) {
            Ok(()) => {}
            Err(Refusal::Final(error)) => return Err(error),
            Err(Refusal::NeedsCheckpoint(_)) => {
                self.commit_after_checkpoint(request, size, checkpoints)?
            }
        }
        self.in_background(self.back_pressure.after_commit(request.batch, size));
        if request.sync && self.durability == Durability::Checkpoint {
            checkpoints.checkpoint()?;
        }
        Ok(())
    }

    /// Commits in memory alone, before any other thread runs. A damaged inner page in the way is
    /// given up for lost.
    pub fn recover(&self, batch: Batch) -> Result<()> {
        let commit = self.tree.visible().next();
        let targets = match Targets::find(&self.tree, batch) {
            Err(Error::Corrupt { .. }) => {
                batch.rows.iter().try_for_each(|row| self.tree.isolate_damage(row.key)).lift()?;
                Targets::find(&self.tree, batch)
            }
            found => found,
        };
        let overgrown = targets?.apply(&self.tree, batch, commit)?;
        self.sequencer.lock().recovered(commit);
        self.tree.publish(commit);
        for target in overgrown {
            tolerate_full_disk(self.tree.shrink_overlay(&target).lift())?;
        }
        let size = batch.size();
        self.back_pressure.after_recovered(batch, size)?;
        self.tree.release_memory_of(size);
        Ok(())
    }

    /// Keeps evidence of conflicts until [`Committer::end_transaction`] is given the result. The
    /// transaction takes its snapshot after this call.
    pub fn begin_transaction(&self) -> Commit {
        let began = self.sequencer.lock().begin(self.tree.visible());
        // This fails only if the database has halted, and then so will the commit.
        let _ = self.await_visible(began);
        began
    }

    pub fn end_transaction(&self, began: Commit) {
        self.sequencer.lock().end(began);
    }

    pub fn pause(&self) -> Paused<'_> {
        Paused(self.sequencer.lock())
    }

    /// Returns once another thread has published `commit`.
    pub fn await_visible(&self, commit: Commit) -> Result<()> {
        self.publisher.await_visible(commit)
    }

    pub fn reserve(&self) -> &DiskReserve {
        &self.reserve
    }

    /// How many commits have lost a conflict.
    pub fn conflicts(&self) -> u64 {
        self.sequencer.lock().defeats()
    }

    /// Refuses all writes from now on, those that wait included. Returns the error that they get.
    pub fn halt(&self, cause: Error) -> Error {
        let error = self.health.halt(cause);
        self.publisher.wake_all();
        error
    }

    /// Passes a result on, and halts if it is a failed sync.
    pub fn observe<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| match error {
            Error::Halted { .. } => self.halt(error),
            other => other,
        })
    }

    /// Keeps the failure of work that its caller's own result does not depend on.
    #[inline]
    pub fn in_background(&self, result: Result<()>) {
        if let Err(error) = self.observe(result) {
            self.health.report_later(error);
        }
    }

    #[cold]
    fn commit_after_checkpoint(
        &self,
        request: Request,
        size: u64,
        checkpoints: &impl Checkpoints,
    ) -> Result<()> {
        let _alone = self.short_of_space.lock();
        // Whoever held the lock before may have done all that is needed.
        let mut refusal = self.attempt(request, size, Mode::Ordinary, checkpoints);
        for _ in 0..2 {
            if let Err(Refusal::NeedsCheckpoint(_)) = refusal {
                // If even the checkpoint has no room, a delete may still remove the cause.
                refusal = checkpoints.checkpoint().map_err(Refusal::from);
                refusal =
                    refusal.and_then(|()| self.attempt(request, size, Mode::Ordinary, checkpoints));
            }
        }
        if matches!(refusal, Err(Refusal::NeedsCheckpoint(_))) && self.tree.spilled() > 0 {
            // The rows that spills overwrite or delete take space until they are merged.
            match self.observe(checkpoints.merge_spills_for(size)) {
                Ok(()) => refusal = self.attempt(request, size, Mode::Ordinary, checkpoints),
                // Damage must not stop the delete that would remove it.
                Err(error) => tracing::warn!(%error, "could not merge spills on a full disk"),
            }
        }
        let begins_load = matches!(request.status, Some((_, Status::Loading)));
        let makes_room = request.batch.only_deletes() && !begins_load;
        if matches!(refusal, Err(Refusal::NeedsCheckpoint(_))) && makes_room {
            refusal = self.attempt(request, size, Mode::LastResort, checkpoints);
            if refusal.is_ok() {
                return checkpoints.checkpoint();
            }
        }
        refusal.map_err(|refusal| match refusal {
            Refusal::Final(error) | Refusal::NeedsCheckpoint(Some(error)) => error,
            Refusal::NeedsCheckpoint(None) => {
                self.log.start_failure().unwrap_or_else(|| error::disk_full(&self.path))
            }
        })
    }

    #[inline]
    fn attempt(
        &self,
        request: Request,
        size: u64,
        mode: Mode,
        checkpoints: &impl Checkpoints,
    ) -> Result<(), Refusal> {
        let batch = request.batch;
        if mode == Mode::Ordinary {
            checkpoints.await_overdue();
            self.back_pressure.before_commit(batch, size)?;
        }
        let targets = Targets::find(&self.tree, batch)?;
        let sweep = self.tree.sweep_cost(batch.ranges.len());
        let cost = size + targets.disk_cost(batch) + sweep;
        let _promised = self.reserve.promise(cost);
        match self.reserve.allocate(cost) {
            Err(Error::DiskFull { .. })
                if mode == Mode::LastResort && self.reserve.can_spare(batch.rows, sweep) => {}
            other => other?,
        }
        let logged = self.durability != Durability::Checkpoint && mode == Mode::Ordinary;
        let mut record = logged.then(|| Record::new(batch));
        let (commit, appended) = self.sequence(request, record.as_mut(), checkpoints)?;
        drop(record);

        let numbered = Numbered(self);
        let result = self.finish(request, commit, appended.as_ref().map(|a| a.ticket), &targets);
        std::mem::forget(numbered);
        let overgrown = result.map_err(|error| {
            let error = self.halt(error);
            // Reads go on, and none of them will see this commit.
            request.status.inspect(|(table, _)| table.set_status(Status::Live));
            Refusal::Final(error)
        })?;
        if let Some(appended) = appended {
            appended.look_ahead();
        }
        for target in &overgrown {
            self.in_background(self.tree.shrink_overlay(target).lift());
        }
        Ok(())
    }

    #[inline]
    fn sequence(
        &self,
        request: Request,
        record: Option<&mut Record>,
        checkpoints: &impl Checkpoints,
    ) -> Result<(Commit, Option<Appended>), Refusal> {
        let mut sequencer = self.sequencer.lock();
        self.health.check_running()?;
        request.tables.iter().try_for_each(|table| table.check_writable())?;
        if let Err(Defeat(reason, winner)) = sequencer.check(request) {
            drop(sequencer);
            // A retry that began before the winner is visible would lose to it again.
            self.await_visible(winner)?;
            return Err(Refusal::Final(error::conflict(reason)));
        }
        let commit = sequencer.last().next();
        let appended = match record {
            Some(record) => {
                let appended = match self.log.append(commit, record) {
                    // Failing would halt the database, and a checkpoint can stand in for the log.
                    Err(error) if request.cleanup => Err(Refusal::NeedsCheckpoint(Some(error))),
                    other => other?.ok_or(Refusal::NeedsCheckpoint(None)),
                }?;
                checkpoints.note_log_size(appended.pending);
                Some(appended)
            }
            None => {
                // No record may follow a commit that has none.
                self.log.go_down();
                None
            }
        };
        sequencer.accept(request);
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
        let overgrown = targets.apply(&self.tree, request.batch, commit)?;
        if let Some((table, Status::Live)) = request.status {
            self.tree.end_load(&table.range(), commit);
        }
        match ticket.filter(|_| request.sync || self.durability == Durability::Sync) {
            Some(ticket) => self.publisher.publish_synced(commit, ticket, &self.log)?,
            None => self.publisher.publish(commit)?,
        }
        Ok(overgrown)
    }
}
