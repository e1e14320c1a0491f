//! Giving each commit its number and its place in the log, unless it conflicts.
//!
//! That is all that happens under the one lock which every commit takes. Whatever a commit finds that
//! it must wait for, or create, it does outside the lock, and then tries again.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;
use tierstone_blockmgr::sync::{Mutex, MutexGuard};
use tierstone_btree::{Commit, Key, Tree};

use super::claims::{Claim, Claims, Turn, Wanted};
use super::evidence::{Cause, Defeat, Evidence};
use super::footprint::Footprint;
use super::open::{Began, OpenTransactions};
use super::request::Request;
use crate::catalog::{Status, TableId};
use crate::error::Error;
use crate::health::Health;
use crate::log::{Appended, Batch, Claimed, Log, Record, Spare, Unclaimed};

/// Each time that so many keys have been recorded, it is asked which are still needed.
const REVIEWED_EVERY: usize = 1024;

pub(super) struct Sequencer {
    state: CachePadded<Mutex<State>>,
    open: OpenTransactions,
    claims: Claims,
    tree: Arc<Tree>,
    log: Arc<Log>,
    health: Arc<Health>,
}

#[repr(C)] // So that `last` is beside the lock.
struct State {
    last: Commit,
    evidence: Evidence,
    /// Keys recorded since the last review.
    unreviewed: usize,
    defeats: u64,
}

/// While it lives, no commit gets a number or a place in the log.
pub(crate) struct Paused<'a>(MutexGuard<'a, State>);

impl Paused<'_> {
    /// The last commit that has a number. It may not be visible yet.
    pub fn last(&self) -> Commit {
        self.0.last
    }
}

/// Why a commit has no number, or no use for it.
pub(super) enum Failure {
    /// The database or one of its tables takes no writes.
    Refused(Error),
    Defeated(Defeat),
    LogDown,
    /// The log has just gone down. If the commit had its number by then, that must be published.
    Log(Error, Option<Commit>),
}

/// What a commit has to see to outside the lock.
enum Obstacle {
    Failure(Failure),
    Claim(Arc<Claim>, Key),
    NoRoom,
}

impl From<Failure> for Obstacle {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

enum Logging {
    Claimed(Claimed),
    Done(Option<Appended>),
}

/// The tables that a transaction is checked in.
#[derive(Default)]
struct Checked {
    all: SmallVec<[TableId; 4]>,
    /// Those that are left while its claim is intact, which then proves more than the evidence may.
    unclaimed: SmallVec<[TableId; 4]>,
}

impl Sequencer {
    /// Numbers the commits after the last that `tree` shows, and keeps up to `evidence` bytes about
    /// conflicts.
    pub fn new(tree: Arc<Tree>, log: Arc<Log>, health: Arc<Health>, evidence: usize) -> Self {
        let state = State {
            last: tree.visible(),
            evidence: Evidence::new(evidence),
            unreviewed: 0,
            defeats: 0,
        };
        Self {
            state: Mutex::new(state).into(),
            open: OpenTransactions::new(),
            claims: Claims::default(),
            tree,
            log,
            health,
        }
    }

    pub fn pause(&self) -> Paused<'_> {
        Paused(self.state.lock())
    }

    /// How many commits have lost a conflict.
    pub fn defeats(&self) -> u64 {
        self.state.lock().defeats
    }

    /// Registers a transaction. Its snapshot must be at the returned commit or later.
    #[inline]
    pub fn begin(&self) -> (Began, Commit) {
        let began = self.open.begin(&self.tree);
        (
            began,
            self.open
                .recorded_after()
                .unwrap_or_else(|| self.open.start_recording(self.pause().last())),
        )
    }

    #[inline]
    pub fn end(&self, began: Began) {
        self.open.end(began);
    }

    /// Waits for a turn at these keys. `see` waits until a commit is visible.
    pub fn await_turn<E>(
        &self,
        wanted: Wanted,
        length: Duration,
        see: impl FnOnce(Commit) -> Result<(), E>,
    ) -> Result<Turn<'_>, E> {
        let turn = self.claims.join(wanted);
        turn.await_older();
        let paused = self.pause();
        turn.begin();
        let last = paused.last();
        drop(paused);
        see(last)?;
        turn.end_after(length);
        Ok(turn)
    }

    /// Numbers a commit and writes its `record`.
    #[inline]
    pub fn number(
        &self,
        request: Request,
        mut record: Option<&mut Record>,
    ) -> Result<(Commit, Option<Appended>), Failure> {
        let mut checked = Checked::default();
        if request.since.is_some() {
            checked.all = request.footprint().tables();
            if let Some(turn) = request.turn {
                let unclaimed =
                    checked.all.iter().filter(|&&table| !turn.covers(request.footprint(), table));
                checked.unclaimed = unclaimed.copied().collect();
            }
        }
        let (mut spare, mut place) = (None, None);
        let (commit, logging) = loop {
            let outcome = self.try_number(request, &checked, record.as_deref_mut(), spare.as_mut());
            spare = None;
            match outcome {
                Ok(numbered) => break numbered,
                Err(Obstacle::Failure(failure)) => return Err(failure),
                Err(Obstacle::Claim(claim, key)) => {
                    request.before_waiting();
                    place.get_or_insert_with(|| self.claims.join(Wanted::only(&key)));
                    claim.await_end();
                }
                Err(Obstacle::NoRoom) => {
                    let record = record.as_deref().expect("only a record needs room");
                    spare
                        .insert(self.log.spare())
                        .make_room(record)
                        .map_err(|error| Failure::Log(error, None))?;
                }
            }
        };
        match (logging, record) {
            (Logging::Claimed(claimed), Some(record)) => match self.log.write(claimed, record) {
                Ok(appended) => Ok((commit, Some(appended))),
                Err(error) => Err(Failure::Log(error, Some(commit))),
            },
            (Logging::Claimed(_), None) => unreachable!("a place is claimed for a record"),
            (Logging::Done(appended), _) => Ok((commit, appended)),
        }
    }

    #[inline]
    fn try_number(
        &self,
        request: Request,
        checked: &Checked,
        record: Option<&mut Record>,
        spare: Option<&mut Spare>,
    ) -> Result<(Commit, Logging), Obstacle> {
        self.log.prefetch();
        let (state, written) = (&mut *self.state.lock(), request.footprint().written());
        self.health.check_running().map_err(Failure::Refused)?;
        request
            .tables
            .iter()
            .try_for_each(|table| table.check_writable())
            .map_err(Failure::Refused)?;
        if let Some(since) = request.since {
            self.check(state, request, checked, since).map_err(Failure::Defeated)?;
        }
        if let Some((claim, key)) = self.claims.in_the_way(written) {
            return Err(Obstacle::Claim(claim, key));
        }
        let commit = state.last.next();
        let logging = match record {
            Some(record) => match self.log.claim(commit, record, spare) {
                Err(Unclaimed::Down) => return Err(Failure::LogDown.into()),
                Err(Unclaimed::NoRoom) => return Err(Obstacle::NoRoom),
                // Others act on a table's status at once, so its change must be past failing.
                Ok(claimed) if request.status.is_some() => Logging::Done(Some(
                    self.log.write(claimed, record).map_err(|error| Failure::Log(error, None))?,
                )),
                Ok(claimed) => Logging::Claimed(claimed),
            },
            None => {
                // No record may follow a commit that has none.
                self.log.go_down();
                Logging::Done(None)
            }
        };
        state.last = commit;
        self.record(state, written, request);
        if let Some((table, status)) = request.status {
            table.set_status(status);
            if status == Status::Live {
                // A bulk load has ended, and may have written any key of the table.
                self.record(
                    state,
                    Footprint { batch: Batch::new(&[table.range()], &[]), ..written },
                    request,
                );
            }
        }
        Ok((commit, logging))
    }

    #[inline]
    fn check(
        &self,
        state: &mut State,
        request: Request,
        checked: &Checked,
        since: Commit,
    ) -> Result<(), Defeat> {
        let tables = if request.turn.is_some_and(Turn::is_intact) {
            &checked.unclaimed
        } else {
            &checked.all
        };
        let result = match tables.first() {
            // Only a large commit that is tried again can have stopped the recording.
            Some(&table) if self.open.recorded_after().is_none_or(|after| after > since) => {
                Err(Defeat { cause: Cause::Forgotten, winner: state.last, table })
            }
            _ => state.evidence.check(request.footprint(), tables, since),
        };
        result.inspect_err(|_| state.defeats += 1)
    }

    /// Notes what the last commit writes, for the transactions that are open.
    #[inline]
    fn record(&self, state: &mut State, written: Footprint, request: Request) {
        self.claims.note_written(written, request.turn);
        if self.open.recorded_after().is_none() {
            return;
        }
        state.unreviewed += written.len();
        if state.unreviewed >= REVIEWED_EVERY + state.evidence.tables() {
            // A small transaction goes on recording for itself, since another like it will follow.
            self.review(
                state,
                usize::from(request.since.is_some() && written.len() >= REVIEWED_EVERY),
            );
        }
        if self.open.recorded_after().is_some() {
            state.evidence.record(written, state.last);
        }
    }

    /// Forgets the evidence that no open transaction needs, but for `ignored` ones.
    #[cold]
    fn review(&self, state: &mut State, ignored: usize) {
        state.evidence.forget_through(self.open.review(&self.tree, ignored));
        state.unreviewed = 0;
        self.tree.lend(state.evidence.bytes() as u64);
    }

    /// The same, for when commits have stopped coming.
    pub fn forget_evidence(&self) {
        let Some(mut state) = self.state.try_lock() else { return };
        if state.evidence.bytes() > 1 << 20 {
            self.review(&mut state, 0);
        }
    }

    /// Notes a commit of recovery, which no transaction can conflict with.
    pub fn recovered(&self, commit: Commit) {
        self.state.lock().last = commit;
    }
}
