//! Taking a commit through its steps, and trying again after a checkpoint if the disk is full.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::sync::Mutex;
use tierstone_btree::{Change, Commit, KeyRange, Tree};

use super::back_pressure::BackPressure;
use super::claims::{Turn, Wanted};
use super::contender::Loss;
use super::evidence::Defeat;
use super::numbered::{Applied, Numbered};
use super::open::Began;
use super::publisher::Publisher;
use super::request::{Checkpoints, Request};
use super::reserve::DiskReserve;
use super::sequencer::{Failure, Paused, Sequencer};
use super::targets::Targets;
use crate::catalog::Status;
use crate::durability::Durability;
use crate::error::{self, Error, Lift, Result, tolerate_full_disk};
use crate::health::Health;
use crate::log::{Batch, Buffer, Log};
use crate::options::Options;
use crate::writes::Row;

pub(crate) struct Committer {
    tree: Arc<Tree>,
    log: Arc<Log>,
    health: Arc<Health>,
    durability: Durability,
    /// The database's directory, for errors.
    path: PathBuf,
    back_pressure: BackPressure,
    reserve: DiskReserve,
    sequencer: Sequencer,
    publisher: CachePadded<Publisher>,
    /// Held by the one commit that is making room on a full disk, or restarting the log.
    short_of_space: Mutex<()>,
}

/// Why a commit has not happened.
pub(crate) struct Rejection {
    pub error: Error,
    /// How it has lost, if that is why.
    pub loss: Option<Loss>,
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self { error, loss: None }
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
    Final(Rejection),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::DiskFull { .. } => Self::NeedsCheckpoint(Some(error)),
            other => Self::Final(other.into()),
        }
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
        let evidence = (options.cache_size / 10).max(4 << 20) as usize;
        Self {
            durability: options.durability,
            path: path.to_owned(),
            back_pressure: BackPressure::new(options, tree.clone(), health.clone()),
            reserve: DiskReserve::new(tree.clone(), blocks, options.page_size.into()),
            sequencer: Sequencer::new(tree.clone(), log.clone(), health.clone(), evidence),
            publisher: CachePadded::new(Publisher::new(tree.clone(), health.clone())),
            short_of_space: Mutex::default(),
            tree,
            log,
            health,
        }
    }

    #[inline]
    pub(super) fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Commits, and returns once that is visible and as durable as was asked.
    #[inline]
    pub fn commit(&self, request: Request, checkpoints: &impl Checkpoints) -> Result<()> {
        let mut numbered =
            self.number(request, checkpoints).map_err(|rejection| rejection.error)?;
        request.batch.rows.iter().for_each(|row| numbered.write(row));
        let commit = numbered.applied.as_ref().map(|applied| applied.commit);
        numbered.finish(checkpoints).inspect_err(|_| {
            // Reads go on after a halt, and none of them sees this commit. A load that fails to begin
            // has nobody to end it.
            let is_void = |status| status == Status::Loading || Some(self.tree.visible()) < commit;
            let void = request.status.filter(|&(_, status)| is_void(status));
            void.inspect(|(table, _)| table.set_status(Status::Live));
        })
    }

    /// The first half of a commit, after which it can only fail by a halt. Its caller may free each
    /// row as soon as it has handed that on.
    #[inline]
    pub fn number(
        &self,
        mut request: Request,
        checkpoints: &impl Checkpoints,
    ) -> Result<Numbered<'_>, Rejection> {
        self.health.check_writable()?;
        if !request.cleanup {
            self.health.take_unreported()?;
        }
        match self.attempt(&mut request, Mode::Ordinary, checkpoints) {
            Ok(numbered) => Ok(numbered),
            Err(Refusal::Final(rejection)) => Err(rejection),
            Err(Refusal::NeedsCheckpoint(_)) => {
                self.number_after_checkpoint(&mut request, checkpoints)
            }
        }
    }

    /// Makes a commit visible, and returns once it is.
    #[inline]
    pub fn publish(&self, applied: &Applied) -> Result<()> {
        let result = match applied.awaited_sync() {
            Some(ticket) => self.publisher.publish_synced(applied.commit, ticket, &self.log),
            None => self.publisher.publish(applied.commit),
        };
        result.map_err(|error| self.halt(error))
    }

    /// For a commit that awaits a sync: keeps later ones from waiting until somebody publishes it.
    pub fn offer(&self, applied: &Applied) {
        applied
            .awaited_sync()
            .into_iter()
            .for_each(|ticket| self.publisher.offer(applied.commit, ticket));
    }

    /// Whether [`Committer::conclude`] may wait for other commits to become visible.
    pub fn concludes_slowly(&self, applied: &Applied) -> bool {
        self.needs_checkpoint(applied) || self.back_pressure.is_heavy(applied.weight)
    }

    /// Whether only a checkpoint can make a visible commit as durable as was asked.
    #[inline]
    fn needs_checkpoint(&self, applied: &Applied) -> bool {
        match applied.appended {
            Some(_) => self.log.is_beyond_hole(applied.commit),
            None => applied.is_synced,
        }
    }

    /// Does what is left once a commit is visible, and nobody waits for it.
    #[inline]
    pub fn conclude(&self, applied: Applied, checkpoints: &impl Checkpoints) -> Result<()> {
        let needs_checkpoint = self.needs_checkpoint(&applied);
        let Applied { appended, overgrown, weight, size, .. } = applied;
        if let Some(appended) = appended {
            appended.look_ahead();
        }
        if !overgrown.is_empty() {
            self.in_background(self.tree.shrink_overlays(overgrown).lift());
        }
        self.in_background(self.back_pressure.after_commit(weight));
        self.tree.release_memory_of(size);
        if needs_checkpoint { checkpoints.checkpoint() } else { Ok(()) }
    }

    /// Commits in memory alone, before any other thread runs. A damaged inner page in the way is
    /// given up for lost.
    pub fn recover(&self, ranges: &[KeyRange], changes: &[(&[u8], Change)]) -> Result<()> {
        let rows =
            Vec::from_iter(changes.iter().map(|(key, change)| Row::new(key, Some(change.bytes()))));
        let (batch, commit) = (Batch::new(ranges, &rows), self.tree.visible().next());
        let mut targets = match Targets::find(&self.tree, batch.rows) {
            Err(Error::Corrupt { .. }) => {
                rows.iter().try_for_each(|row| self.tree.isolate_damage(row.key)).lift()?;
                Targets::find(&self.tree, batch.rows)
            }
            found => found,
        }?;
        self.tree.delete_ranges(ranges, commit);
        changes
            .iter()
            .try_for_each(|&(key, change)| targets.write(&self.tree, key, change, commit))?;
        self.sequencer.recovered(commit);
        self.tree.publish(commit);
        for target in targets.take_overgrown() {
            tolerate_full_disk(self.tree.shrink_overlay(&target).lift())?;
        }
        self.back_pressure.after_recovered(self.back_pressure.weight(batch))?;
        self.tree.release_memory_of(batch.size());
        Ok(())
    }

    /// Keeps evidence of conflicts until [`Committer::end_transaction`] is given the result. The
    /// transaction takes its snapshot after this call.
    #[inline]
    pub fn begin_transaction(&self) -> Began {
        let (began, recorded_after) = self.sequencer.begin();
        // This fails only if the database has halted, and then so will the commit.
        let _ = self.await_visible(recorded_after);
        began
    }

    #[inline]
    pub fn end_transaction(&self, began: Began) {
        self.sequencer.end(began);
    }

    /// Frees the evidence that a long transaction has left behind.
    pub fn forget_evidence(&self) {
        self.sequencer.forget_evidence();
    }

    pub(super) fn await_turn(&self, wanted: Wanted, length: Duration) -> Result<Turn<'_>> {
        self.sequencer.await_turn(wanted, length, |commit| self.await_visible(commit))
    }

    pub fn pause(&self) -> Paused<'_> {
        self.sequencer.pause()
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
        self.sequencer.defeats()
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
    fn number_after_checkpoint(
        &self,
        request: &mut Request,
        checkpoints: &impl Checkpoints,
    ) -> Result<Numbered<'_>, Rejection> {
        request.before_waiting();
        let alone = self.short_of_space.lock();
        let needs_checkpoint =
            |outcome: &Result<_, _>| matches!(outcome, Err(Refusal::NeedsCheckpoint(_)));
        // Whoever held the lock before may have done all that is needed.
        let mut outcome = self.attempt(request, Mode::Ordinary, checkpoints);
        for _ in 0..2 {
            if needs_checkpoint(&outcome) {
                // If even the checkpoint has no room, a delete may still remove the cause.
                let checkpointed = checkpoints.checkpoint().map_err(Refusal::from);
                outcome =
                    checkpointed.and_then(|()| self.attempt(request, Mode::Ordinary, checkpoints));
            }
        }
        if needs_checkpoint(&outcome) && self.tree.spilled() > 0 {
            // The rows that spills overwrite or delete take space until they are merged.
            match self.observe(checkpoints.merge_spills_for(request.batch.size())) {
                Ok(()) => outcome = self.attempt(request, Mode::Ordinary, checkpoints),
                // Damage must not stop the delete that would remove it.
                Err(error) => tracing::warn!(%error, "could not merge spills on a full disk"),
            }
        }
        let begins_load = matches!(request.status, Some((_, Status::Loading)));
        if needs_checkpoint(&outcome) && request.batch.only_deletes() && !begins_load {
            outcome = self.attempt(request, Mode::LastResort, checkpoints);
            if let Ok(numbered) = &mut outcome {
                numbered.alone = Some(alone);
            }
        }
        outcome.map_err(|refusal| match refusal {
            Refusal::Final(rejection) => rejection,
            Refusal::NeedsCheckpoint(cause) => cause
                .or_else(|| self.log.start_failure())
                .unwrap_or_else(|| error::disk_full(&self.path))
                .into(),
        })
    }

    #[inline]
    fn attempt(
        &self,
        request: &mut Request,
        mode: Mode,
        checkpoints: &impl Checkpoints,
    ) -> Result<Numbered<'_>, Refusal> {
        let batch = request.batch;
        let (size, weight) = (batch.size(), self.back_pressure.weight(batch));
        if mode == Mode::Ordinary {
            checkpoints.await_overdue();
            self.back_pressure.before_commit(weight)?;
        }
        let targets = Targets::find(&self.tree, batch.rows)?;
        let sweep = self.tree.sweep_cost(batch.ranges.len());
        let cost = size + targets.disk_cost + sweep;
        let _promised = self.reserve.promise(cost);
        match self.reserve.allocate(cost) {
            Err(Error::DiskFull { .. })
                if mode == Mode::LastResort && self.reserve.can_spare(batch.rows, sweep) => {}
            other => other?,
        }
        let logged = self.durability != Durability::Checkpoint && mode == Mode::Ordinary;
        let mut buffer = Buffer::new();
        let mut record = logged.then(|| self.log.record(batch, &mut buffer)).transpose()?;
        let numbered = self.sequencer.number(*request, record.as_mut());
        let (commit, appended) = numbered.map_err(|failure| self.refusal(failure, request))?;

        appended.as_ref().inspect(|appended| checkpoints.note_log_size(appended.pending));
        let is_synced =
            request.sync || self.durability == Durability::Sync || mode == Mode::LastResort;
        let weight = if mode == Mode::LastResort { 0 } else { weight };
        let applied =
            Some(Applied { commit, appended, is_synced, weight, size, overgrown: Vec::new() });
        let numbered =
            Numbered { committer: self, targets, applied, failure: None, _promised, alone: None };
        self.tree.delete_ranges(batch.ranges, commit);
        if let Some((table, Status::Live)) = request.status {
            self.tree.end_load(&table.range(), commit);
        }
        Ok(numbered)
    }

    #[cold]
    fn refusal(&self, failure: Failure, request: &mut Request) -> Refusal {
        match failure {
            Failure::Refused(error) => error.into(),
            Failure::LogDown => Refusal::NeedsCheckpoint(None),
            Failure::Defeated(Defeat { cause, winner, table }) => {
                if self.tree.visible() < winner {
                    request.before_waiting();
                }
                // A retry that began before the winner is visible would lose to it again.
                let lost = Rejection {
                    error: error::conflict(cause.reason()),
                    loss: Some(Loss { cause, table }),
                };
                self.await_visible(winner).map_or_else(Refusal::from, |()| Refusal::Final(lost))
            }
            Failure::Log(error, void) => {
                if let Some(commit) = void {
                    if let Err(halted) = self.publisher.publish(commit) {
                        return halted.into();
                    }
                    // It has been checked up to there, and must not lose to its own evidence.
                    request.since = request.since.map(|_| commit);
                }
                // Failing would halt the database, and a checkpoint can stand in for the log.
                if request.cleanup { Refusal::NeedsCheckpoint(Some(error)) } else { error.into() }
            }
        }
    }
}
