//! Handing out places for records, syncing them, and starting and deleting segments.
//!
//! A commit claims its place under the sequencer's lock, and writes its record there afterwards. If
//! that write fails, later records may lie beyond the *hole*, where no recovery would reach them.

use std::ops::Range;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::fs::{Dir, Permissions};
use tierstone_blockmgr::sync::{AtomicU64, Mutex, MutexGuard, Ordering::SeqCst};
use tierstone_blockmgr::{BlockManager, Cipher, SegmentId};
use tierstone_btree::{Commit, prefetch};

use super::batch::{Batch, Buffer};
use super::group::{GroupSync, Ticket};
use super::payload::Record;
use super::record::Head;
use super::segment::{HEADER_LEN, Segment, file_name, parse_name};
use super::writing::{Period, Periods};
use crate::error::{Error, Lift, Result};
use crate::stats::LogStats;

/// Segments start small, so that a small database stays small, and double from there.
const SMALLEST_SEGMENT: u64 = 64 << 10;
const LARGEST_SEGMENT: u64 = 16 << 20;

/// A segment's pages are made ready in steps of this size, outside the lock that commits queue for.
/// Each sync also writes those that are ready and still empty.
const READY_STEP: u64 = 64 << 10;

/// A record's place. Syncs wait until it has been written or dropped.
pub(crate) struct Claimed {
    period: Arc<Period>,
    offset: u64,
    /// Its commit, and the last that was on disk.
    commits: [Commit; 2],
    appended: Appended,
}

/// Why a record has no place.
pub(crate) enum Unclaimed {
    Down,
    /// It needs [`Spare::make_room`].
    NoRoom,
}

/// What appending a record came to.
pub(crate) struct Appended {
    pub ticket: Ticket,
    /// The log's bytes since the last checkpoint.
    pub pending: u64,
    /// The pages that the next records will need.
    upcoming: Option<(Arc<Segment>, Range<u64>)>,
}

impl Appended {
    /// Does what saves later commits time. Call it when none of them is waiting for this one.
    #[inline]
    pub fn look_ahead(self) {
        if let Some((segment, range)) = self.upcoming {
            segment.file.prepare(range);
        }
    }
}

/// The end of a segment's records. There is always room for a marker there.
#[derive(Clone)]
struct Tail {
    segment: Arc<Segment>,
    offset: u64,
}

impl Tail {
    #[inline]
    fn has_room_for(&self, record: &Record) -> bool {
        self.offset + record.size() + Head::LEN as u64 <= self.segment.size
            && (self.segment.takes_pieces || !record.is_in_pieces())
    }

    /// What to make ready, if a small record of `size` bytes has just begun a segment or a step.
    #[inline]
    fn upcoming(&self, size: u64) -> Option<(Arc<Segment>, Range<u64>)> {
        let (start, step) = (self.offset - size, self.offset / READY_STEP * READY_STEP);
        let from = if start == HEADER_LEN as u64 { 0 } else { step + READY_STEP };
        let is_first = from == 0 || start < step;
        (is_first && size <= 4096).then(|| (self.segment.clone(), from..step + 2 * READY_STEP))
    }
}

/// What every commit writes comes first, to share cache lines.
#[derive(Default)]
#[repr(C)]
struct State {
    /// `None` while the log is down.
    active: Option<Tail>,
    /// That of the records which the next sync will be the first to cover.
    period: Option<Arc<Period>>,
    last: Commit,
    synced: Commit,
    ticket: Ticket,
    /// Bytes that no checkpoint holds yet.
    pending: u64,
    stats: LogStats,
    /// Segments that take no more records, and have yet to be synced.
    sealed: Vec<Tail>,
    /// The segments that this log has created, and has not removed.
    expected: Vec<SegmentId>,
    /// Those that the newest segment was given.
    permissions: Permissions,
    /// Why the last attempt to bring the log up could not create a segment.
    start_failure: Option<Error>,
    created: bool,
    closed: bool,
}

pub(crate) struct Log {
    dir: Dir,
    /// The data file, whose permissions each segment takes.
    blocks: Arc<BlockManager>,
    cipher: Option<Arc<Cipher>>,
    state: CachePadded<Mutex<State>>,
    /// The first commit of this generation whose record could not be written, or `u64::MAX`.
    hole: CachePadded<AtomicU64>,
    /// Held from creating a segment until it is in use.
    creating: Mutex<()>,
    periods: Arc<Periods>,
    syncs: GroupSync,
}

impl State {
    fn go_down(&mut self) {
        self.period = None;
        if let Some(tail) = self.active.take() {
            self.sealed.push(tail);
            // The next sync lets go of it. An open file keeps its space even once it is deleted.
            self.ticket.0 += 1;
        }
    }

    fn activate(&mut self, segment: Segment, permissions: Permissions) {
        self.expected.push(segment.id);
        self.permissions = permissions;
        self.active = Some(Tail { segment: Arc::new(segment), offset: HEADER_LEN as u64 });
    }
}

/// The sole right to create the next segment, which is done before the sequencer's lock is taken.
/// Dropping it moves the log on to any that it still has.
pub(crate) struct Spare<'a> {
    log: &'a Log,
    /// The data file's, when this was made.
    permissions: Result<Permissions>,
    segment: Option<Segment>,
    _creating: MutexGuard<'a, ()>,
}

impl Spare<'_> {
    /// Creates a segment of the size that `wanted` gives or, on a disk that is nearly full, just
    /// large enough for `record`. After a failure the log is down.
    fn create(
        &mut self,
        record: Option<&Record>,
        wanted: impl FnOnce(&State, &Tail) -> Option<u64>,
    ) -> Result<()> {
        let least = record.map_or(0, |record| (HEADER_LEN + Head::LEN) as u64 + record.size());
        let state = self.log.state.lock();
        let Some(tail) = &state.active else { return Ok(()) };
        let (after, Some(size)) = (tail.segment.id, wanted(&state, tail)) else { return Ok(()) };
        drop(state);
        let create = |step: u64, size: u64| {
            let id = SegmentId { number: after.number + step, ..after };
            let size = size.max(SMALLEST_SEGMENT).next_multiple_of(4096);
            Segment::create(
                &self.log.dir,
                id,
                size,
                record.is_some_and(Record::is_in_pieces),
                self.permissions.clone()?,
            )
        };
        let created = match create(1, size.min(LARGEST_SEGMENT).max(least)) {
            Err(Error::DiskFull { .. }) => create(2, least),
            other => other,
        };
        self.segment = Some(created.inspect_err(|_| self.log.go_down())?);
        Ok(())
    }

    /// Creates a segment for `record`, unless another commit has just made room.
    pub fn make_room(&mut self, record: &Record) -> Result<()> {
        self.create(Some(record), |_, tail| {
            (!tail.has_room_for(record)).then_some(2 * tail.segment.size)
        })
    }

    /// Whether a checkpoint could call [`Spare::rotate`] now, or has to call [`Spare::prepare`] first.
    pub fn is_ready(&self) -> bool {
        let state = self.log.state.lock();
        let is_as_new = |Tail { segment, offset }: &Tail| {
            *offset == HEADER_LEN as u64
                && segment.size == SMALLEST_SEGMENT
                && self.permissions.as_ref().is_ok_and(|now| *now == state.permissions)
        };
        self.segment.is_some() || state.active.as_ref().is_none_or(is_as_new)
    }

    pub fn prepare(&mut self) {
        if let Err(error) = self.create(None, |state, _| Some(state.pending / 16)) {
            tracing::warn!(%error, "the log is down until this checkpoint ends");
        }
    }

    /// Begins a checkpoint: returns the segment that the next commit will be the first of, or `None`
    /// if the log is down. No commit has claimed a place since [`Spare::is_ready`].
    pub fn rotate(&mut self) -> Option<SegmentId> {
        let state = &mut *self.log.state.lock();
        self.install(state);
        state.active.as_ref().map(|tail| tail.segment.id)
    }

    /// Moves on to the segment, unless the log has gone down meanwhile.
    fn install(&mut self, state: &mut State) {
        let generation = state.active.as_ref().map(|tail| tail.segment.id.generation);
        let segment = self.segment.take_if(|segment| Some(segment.id.generation) == generation);
        if let (Some(segment), Ok(permissions)) = (segment, &self.permissions) {
            state.go_down();
            state.created = true;
            state.ticket.0 += 1;
            state.activate(segment, *permissions);
        }
    }
}

impl Drop for Spare<'_> {
    fn drop(&mut self) {
        self.rotate();
        if let Some(needless) = self.segment.take() {
            // Otherwise the next checkpoint removes it.
            let _ = self.log.dir.remove(&file_name(needless.id));
        }
    }
}

impl Log {
    /// A log that is down.
    pub fn new(dir: Dir, blocks: Arc<BlockManager>) -> Self {
        let cipher = blocks.cipher().cloned();
        let (state, creating, periods, syncs) = Default::default();
        Self {
            dir,
            blocks,
            cipher,
            state,
            hole: AtomicU64::new(u64::MAX).into(),
            creating,
            periods,
            syncs,
        }
    }

    pub fn is_up(&self) -> bool {
        self.state.lock().active.is_some()
    }

    pub fn go_down(&self) {
        self.state.lock().go_down();
    }

    /// Closes the files. What is not synced by now never will be.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.go_down();
        (state.sealed, state.closed) = (Vec::new(), true);
    }

    /// Begins a generation after `last`. Its first segment is durable before `announce` makes
    /// the header name it, and it takes records only after that.
    ///
    /// If no segment can be created, for want of space or of a descriptor, the log stays down and
    /// [`Log::start_failure`] says why.
    pub fn start(
        &self,
        last: Commit,
        announce: impl FnOnce(SegmentId) -> Result<()>,
    ) -> Result<()> {
        let generation = u64::from_le_bytes(self.dir.random().lift()?).max(1);
        let (id, permissions) =
            (SegmentId { generation, number: 1 }, self.blocks.permissions().lift()?);
        let created = Segment::create(&self.dir, id, SMALLEST_SEGMENT, false, permissions);
        self.state.lock().start_failure = created.as_ref().err().cloned();
        let Ok(segment) = created else { return Ok(()) };
        segment.file.sync().lift()?;
        self.dir.sync().lift()?;
        announce(segment.id)?;
        let mut state = self.state.lock();
        (state.last, state.synced, state.pending) = (last, last, 0);
        self.hole.store(u64::MAX, SeqCst);
        state.activate(segment, permissions);
        Ok(())
    }

    pub fn start_failure(&self) -> Option<Error> {
        self.state.lock().start_failure.clone()
    }

    pub fn spare(&self) -> Spare<'_> {
        let _creating = self.creating.lock();
        Spare { log: self, permissions: self.blocks.permissions().lift(), segment: None, _creating }
    }

    #[inline]
    pub fn record<'a>(&'a self, batch: Batch<'a>, buffer: &'a mut Buffer) -> Result<Record<'a>> {
        Record::new(batch, self.cipher.as_deref(), buffer)
    }

    /// Starts fetching what [`Log::claim`] writes, which the last commit's processor has.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(std::ptr::from_ref(&self.state).addr(), 2);
    }

    /// Gives the next commit's record its place, in the `spare` segment if there is one.
    #[inline]
    pub fn claim(
        &self,
        commit: Commit,
        record: &Record,
        spare: Option<&mut Spare>,
    ) -> Result<Claimed, Unclaimed> {
        let state = &mut *self.state.lock();
        if let Some(spare) = spare {
            spare.install(state);
        }
        let tail = state.active.as_mut().ok_or(Unclaimed::Down)?;
        if !tail.has_room_for(record) {
            return Err(Unclaimed::NoRoom);
        }
        let (offset, size) = (tail.offset, record.size());
        tail.offset += size;
        state.last = commit;
        state.ticket.0 += 1;
        state.pending += size;
        state.stats.commits += 1;
        state.stats.bytes_written += size;
        Ok(Claimed {
            period: state
                .period
                .get_or_insert_with(|| self.periods.begin(tail.segment.clone()))
                .clone(),
            offset,
            commits: [commit, state.synced],
            appended: Appended {
                ticket: state.ticket,
                pending: state.pending,
                upcoming: tail.upcoming(size),
            },
        })
    }

    /// Writes a record in its place. After an error the log is down.
    #[inline]
    pub fn write(&self, claimed: Claimed, record: &mut Record) -> Result<Appended> {
        let Claimed { period, offset, commits, appended } = claimed;
        record.write(&period.segment, offset, commits).map(|()| appended).inspect_err(|_| {
            // All of it may have been written even so, and a commit that fails has not happened.
            let _ = period.segment.file.write_at(&[0; Head::LEN], offset);
            self.go_down();
            self.hole.fetch_min(commits[0].0, SeqCst);
        })
    }

    /// Whether the record of a published commit lies beyond a hole, so that only a checkpoint can
    /// keep the commit.
    #[inline]
    pub fn is_beyond_hole(&self, commit: Commit) -> bool {
        self.hole.load(SeqCst) < commit.0
    }

    /// A checkpoint now holds `bytes` more of the log.
    pub fn forget(&self, bytes: u64) {
        self.state.lock().pending -= bytes;
    }

    /// Makes all that has been appended durable.
    pub fn sync_all(&self) -> Result<()> {
        let ticket = self.state.lock().ticket;
        self.sync(ticket).map(drop)
    }

    /// Returns what is durable, once `ticket` is.
    pub fn sync(&self, ticket: Ticket) -> Result<Ticket> {
        self.syncs.reach(ticket, || self.state.lock().ticket, || self.sync_files())
    }

    fn sync_files(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(Error::Closed);
        }
        let last = state.last;
        let (sealed, active) = (std::mem::take(&mut state.sealed), state.active.clone());
        let created = std::mem::take(&mut state.created);
        state.period = None;
        let periods = self.periods.begun();
        drop(state);
        self.periods.await_first(periods);
        let last = last.min(Commit(self.hole.load(SeqCst) - 1));
        // Every one, even after a failure: a file whose sync has failed keeps its cached pages.
        let syncs = sealed.iter().chain(&active).map(|tail| tail.segment.file.sync());
        Vec::from_iter(syncs).into_iter().collect::<Result<(), _>>().lift()?;
        if created {
            self.dir.sync().lift()?;
        }

        // Markers tell a later recovery that these records were on disk, even if none follows.
        // They are not needed for safety, so they are not synced and may fail.
        let mut state = self.state.lock();
        state.synced = state.synced.max(last);
        state.stats.syncs += 1;
        let marker = Head { commit: last.next(), synced: last, payload: None, in_pieces: false };
        for Tail { segment, offset } in sealed.iter().chain(&state.sealed).chain(&state.active) {
            if !segment.is_known_truncated() {
                let _ = segment.file.write_at(&marker.encode(segment.place(*offset)), *offset);
            }
        }
        Ok(())
    }

    /// Gives the error for a segment that has vanished or been truncated, if one has. No recovery
    /// could get past the gap, so the log then goes down. No checkpoint may run during this call.
    pub fn find_loss(&self) -> Result<Option<Error>> {
        let state = self.state.lock();
        let expected = state.expected.clone();
        let open = Vec::from_iter(state.sealed.iter().chain(&state.active).cloned());
        drop(state);
        // Every open one, since the next sync would store a marker in each.
        open.iter().for_each(|tail| tail.segment.check_size());
        for id in expected {
            let name = file_name(id);
            // Not every file system keeps the identity of a file that is no longer open.
            let is_there = match open.iter().find(|tail| tail.segment.id == id) {
                Some(tail) if tail.segment.is_known_truncated() => Ok(false),
                Some(tail) => self.dir.holds(&name, &tail.segment.file),
                None => self.dir.has(&name),
            };
            if !is_there.lift()? {
                self.go_down();
                return Ok(Some(Error::FileLost { path: self.dir.path().join(name) }));
            }
        }
        Ok(None)
    }

    /// Deletes the segments that the checkpoint which names `start` does not need.
    pub fn remove_before(&self, start: Option<SegmentId>) -> Result<()> {
        let needed = |id: SegmentId| {
            start.is_some_and(|s| s.generation == id.generation && s.number <= id.number)
        };
        self.state.lock().expected.retain(|&id| needed(id));
        let names = self.dir.list().lift()?;
        let mut obsolete =
            names.iter().filter(|name| parse_name(name).is_some_and(|id| !needed(id)));
        obsolete.try_for_each(|name| self.dir.remove(name).lift())
    }

    pub fn stats(&self) -> LogStats {
        let state = self.state.lock();
        LogStats { pending_bytes: state.pending, ..state.stats.clone() }
    }
}
