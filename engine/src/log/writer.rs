//! Appending records, syncing them, and starting and deleting segments.

use std::ops::Range;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::fs::{Dir, Permissions};
use tierstone_blockmgr::sync::Mutex;
use tierstone_blockmgr::{BlockManager, Cipher, SegmentId};
use tierstone_btree::Commit;

use super::batch::{Batch, Buffer};
use super::group::{GroupSync, Ticket};
use super::record::Head;
use super::segment::{HEADER_LEN, Segment, file_name, parse_name};
use crate::error::{self, Error, Lift, Result};
use crate::stats::LogStats;

/// Segments start small, so that a small database stays small, and double from there.
const SMALLEST_SEGMENT: u64 = 64 << 10;
const LARGEST_SEGMENT: u64 = 16 << 20;

/// A segment's pages are made ready in steps of this size, outside the lock that commits queue for.
/// Each sync also writes those that are ready and still empty.
const READY_STEP: u64 = 64 << 10;

/// A commit's record, but for its head. It is built outside any lock.
pub(crate) struct Record {
    bytes: Buffer,
    crc: u32,
}

impl Record {
    pub fn new(batch: Batch) -> Self {
        let mut bytes = Buffer::with_capacity(Head::LEN + batch.size() as usize);
        bytes.extend_from_slice(&[0; Head::LEN]);
        batch.encode(&mut bytes);
        Self { crc: crc32fast::hash(&bytes[Head::LEN..]), bytes }
    }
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
    /// What to make ready, if a small record of `size` bytes has just begun a segment or a step.
    #[inline]
    fn upcoming(&self, size: u64) -> Option<(Arc<Segment>, Range<u64>)> {
        let (start, step) = (self.offset - size, self.offset / READY_STEP * READY_STEP);
        let from = if start == HEADER_LEN as u64 { 0 } else { step + READY_STEP };
        let is_first = from == 0 || start < step;
        (is_first && size <= 4096).then(|| (self.segment.clone(), from..step + 2 * READY_STEP))
    }
}

#[derive(Default)]
struct State {
    /// `None` while the log is down.
    active: Option<Tail>,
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
    last: Commit,
    synced: Commit,
    ticket: Ticket,
    /// Bytes that no checkpoint holds yet.
    pending: u64,
    stats: LogStats,
}

pub(crate) struct Log {
    dir: Dir,
    /// The data file, whose permissions each segment takes.
    blocks: Arc<BlockManager>,
    cipher: Option<Arc<Cipher>>,
    state: CachePadded<Mutex<State>>,
    syncs: GroupSync,
}

impl State {
    fn go_down(&mut self) {
        if let Some(tail) = self.active.take() {
            self.sealed.push(tail);
            // The next sync lets go of it. An open file keeps its space even once it is deleted.
            self.ticket.0 += 1;
        }
    }

    fn begin_segment(&mut self, segment: Segment, permissions: Permissions) -> &mut Tail {
        self.go_down();
        self.created = true;
        self.ticket.0 += 1;
        self.activate(segment, permissions)
    }

    fn activate(&mut self, segment: Segment, permissions: Permissions) -> &mut Tail {
        self.expected.push(segment.id);
        self.permissions = permissions;
        self.active.insert(Tail { segment: Arc::new(segment), offset: HEADER_LEN as u64 })
    }
}

impl Log {
    /// A log that is down.
    pub fn new(dir: Dir, blocks: Arc<BlockManager>) -> Self {
        let cipher = blocks.cipher().cloned();
        Self { dir, blocks, cipher, state: CachePadded::default(), syncs: GroupSync::default() }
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
        (state.active, state.sealed, state.closed) = (None, Vec::new(), true);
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
        let created = Segment::create(&self.dir, id, SMALLEST_SEGMENT, permissions);
        self.state.lock().start_failure = created.as_ref().err().cloned();
        let Ok(segment) = created else { return Ok(()) };
        segment.file.sync().lift()?;
        self.dir.sync().lift()?;
        announce(segment.id)?;
        let mut state = self.state.lock();
        (state.last, state.synced, state.pending) = (last, last, 0);
        state.activate(segment, permissions);
        Ok(())
    }

    pub fn start_failure(&self) -> Option<Error> {
        self.state.lock().start_failure.clone()
    }

    /// Moves on to a segment of `size` bytes or, on a disk that is nearly full, of `least`.
    fn next_segment<'a>(
        &self,
        state: &'a mut State,
        after: SegmentId,
        size: u64,
        least: u64,
    ) -> Result<&'a mut Tail> {
        let permissions = self.blocks.permissions().lift()?;
        let create = |step: u64, size: u64| {
            let id = SegmentId { number: after.number + step, ..after };
            Segment::create(
                &self.dir,
                id,
                size.max(SMALLEST_SEGMENT).next_multiple_of(4096),
                permissions,
            )
        };
        let segment = match create(1, size.min(LARGEST_SEGMENT).max(least)) {
            Err(Error::DiskFull { .. }) => create(2, least),
            other => other,
        };
        Ok(state.begin_segment(segment?, permissions))
    }

    /// Appends the next commit's record. Gives `None` if the log is down, as it is after an error.
    pub fn append(&self, commit: Commit, record: &mut Record) -> Result<Option<Appended>> {
        let state = &mut *self.state.lock();
        let Some(id) = state.active.as_ref().map(|tail| tail.segment.id) else { return Ok(None) };
        let mut sealed;
        let (bytes, crc) = match &self.cipher {
            None => (&mut record.bytes[..], record.crc),
            Some(cipher) => {
                sealed = Vec::with_capacity(record.bytes.len() + Cipher::OVERHEAD);
                sealed.extend_from_slice(&record.bytes);
                cipher.seal(&mut sealed, Head::LEN, &Head::context(id.generation, commit));
                let crc = crc32fast::hash(&sealed[Head::LEN..]);
                (&mut sealed[..], crc)
            }
        };
        let size = bytes.len() as u64;
        let limit = u64::from(u32::MAX - 1);
        let len = (size <= limit).then(|| (bytes.len() - Head::LEN) as u32);
        let len = len.ok_or_else(|| error::transaction_too_large(size, limit))?;
        let head = Head { commit, synced: state.synced, payload: Some((len, crc)) };
        self.write(state, head, bytes).inspect_err(|_| state.go_down())?;
        state.last = commit;
        state.ticket.0 += 1;
        state.pending += size;
        state.stats.commits += 1;
        state.stats.bytes_written += size;
        let upcoming = state.active.as_ref().and_then(|tail| tail.upcoming(size));
        Ok(Some(Appended { ticket: state.ticket, pending: state.pending, upcoming }))
    }

    fn write(&self, state: &mut State, head: Head, bytes: &mut [u8]) -> Result<()> {
        let room = (bytes.len() + Head::LEN) as u64;
        let mut tail = state.active.as_mut().expect("the log is up");
        if tail.offset + room > tail.segment.size {
            let (id, size) = (tail.segment.id, tail.segment.size);
            tail = self.next_segment(state, id, 2 * size, HEADER_LEN as u64 + room)?;
        }
        bytes[..Head::LEN].copy_from_slice(&head.encode(tail.segment.place(tail.offset)));
        tail.segment.file.write_at(bytes, tail.offset).lift()?;
        tail.offset += bytes.len() as u64;
        Ok(())
    }

    /// Begins a checkpoint: returns the segment that the next commit will be the first of, or
    /// `None` if the log is down. No commit may be appended during this call.
    pub fn rotate(&self) -> Option<SegmentId> {
        let state = &mut *self.state.lock();
        let pending = state.pending;
        let Tail { segment, offset } = state.active.as_ref()?;
        let id = segment.id;
        let is_as_new = *offset == HEADER_LEN as u64
            && segment.size == SMALLEST_SEGMENT
            && self.blocks.permissions().is_ok_and(|now| now == state.permissions);
        if is_as_new {
            return Some(id);
        }
        match self.next_segment(state, id, pending / 16, 0) {
            Ok(tail) => Some(tail.segment.id),
            Err(error) => {
                tracing::warn!(%error, "the log is down until this checkpoint ends");
                state.go_down();
                None
            }
        }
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
        drop(state);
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
        let marker = Head { commit: last.next(), synced: last, payload: None };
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
