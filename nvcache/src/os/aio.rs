//! Linux's native asynchronous I/O: several direct transfers in one system call, and a direct read
//! that can be given up.
//!
//! Not io_uring: containers often forbid it, and its writes can outlive a killed process and its
//! lock, and so land on top of the next process's blocks. An exit waits for these.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::PerProcess;
use super::locks::Mutex;
use crate::counters::thread_number;
use libc::{c_long, c_ulong};

/// The most transfers that a context has under way.
const DEPTH: usize = 64;

/// Contexts are kept for the life of the process, since destroying one takes tens of milliseconds.
/// A forked child does not inherit them.
static CONTEXTS: PerProcess<Mutex<Contexts>> = PerProcess::new();

/// Few, because all processes draw on one limit.
const MOST_CONTEXTS: usize = 16;

#[derive(Default)]
struct Contexts {
    idle: Vec<c_ulong>,
    made: usize,
}

/// Which way bytes move.
#[derive(Clone, Copy)]
pub enum Direction {
    /// From the file.
    Read = 0,
    /// To it.
    Write = 1,
}

/// The kernel's `struct iocb`.
#[derive(Default)]
#[repr(C)]
struct Request {
    tag: u64,
    key_and_flags: u64,
    opcode: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    len: u64,
    offset: u64,
    unused: [u64; 2],
}

/// The kernel's `struct io_event`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Completion {
    tag: u64,
    request: u64,
    result: i64,
    unused: i64,
}

fn take_context() -> Option<c_ulong> {
    let mut contexts = CONTEXTS.get().lock();
    contexts.idle.pop().or_else(|| {
        contexts.made = Some(contexts.made + 1).filter(|&made| made <= MOST_CONTEXTS)?;
        new_context(DEPTH)
    })
}

fn new_context(depth: usize) -> Option<c_ulong> {
    let mut context: c_ulong = 0;
    // SAFETY: the call writes only to `context`.
    let made = unsafe { libc::syscall(libc::SYS_io_setup, depth, &raw mut context) };
    let (none, null) = (0 as c_long, std::ptr::null::<u8>());
    // A sandbox that let transfers start but not be waited for would hang their thread.
    // SAFETY: a wait for no events reads and writes nothing.
    let waited = unsafe { libc::syscall(libc::SYS_io_getevents, context, none, none, null, null) };
    (made == 0 && waited == 0).then_some(context)
}

/// Moves each buffer from or to its offset, and returns whether all of them moved whole.
/// Whatever the answer, nothing is under way any more.
pub fn transfer(file: &File, direction: Direction, parts: &mut [(&mut [u8], u64)]) -> bool {
    let Some(context) = take_context() else { return false };
    let whole = parts.chunks_mut(DEPTH).all(|parts| transfer_on(context, file, direction, parts));
    CONTEXTS.get().lock().idle.push(context);
    whole
}

fn transfer_on(
    context: c_ulong,
    file: &File,
    direction: Direction,
    parts: &mut [(&mut [u8], u64)],
) -> bool {
    assert!(parts.len() <= DEPTH);
    let request = |(buffer, offset): &mut (&mut [u8], u64)| Request {
        tag: buffer.len() as u64,
        opcode: direction as u16,
        descriptor: file.as_raw_fd() as u32,
        buffer: buffer.as_mut_ptr().expose_provenance() as u64,
        len: buffer.len() as u64,
        offset: *offset,
        ..Request::default()
    };
    let mut requests: Vec<Request> = parts.iter_mut().map(request).collect();
    let list: Vec<*mut Request> = requests.iter_mut().map(std::ptr::from_mut).collect();
    let mut completions = [Completion::default(); DEPTH];

    // SAFETY: the kernel uses the requests and their buffers, which are borrowed exclusively, until
    // it reports them complete. This function cannot return or unwind before it has.
    let submitted =
        unsafe { libc::syscall(libc::SYS_io_submit, context, list.len(), list.as_ptr()) };
    let (mut under_way, mut whole) = (submitted.max(0), submitted == list.len() as c_long);
    while under_way > 0 {
        let (into, forever) = (completions.as_mut_ptr(), std::ptr::null::<libc::timespec>());
        // SAFETY: at most `DEPTH` are under way, and `completions` has room for as many.
        let ended = unsafe {
            libc::syscall(libc::SYS_io_getevents, context, under_way, under_way, into, forever)
        };
        // There is no giving up, since the kernel still has the buffers.
        if ended < 0 && io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
            std::thread::sleep(Duration::from_millis(1));
        }
        for completion in completions.iter().take(ended.max(0) as usize) {
            whole &= completion.result == completion.tag as i64;
            under_way -= 1;
        }
    }
    whole
}

/// Each carries one caller's reads at a time. They are never dropped, so the buffer of a read that
/// was given up is there for as long as the kernel may fill it.
static LANES: PerProcess<Lanes> = PerProcess::new();

/// The lanes, and the reads that they may have under way beyond one each. Together they are no more
/// than a block device's queue holds, or starting a read could wait for one that hangs.
const MOST_LANES: usize = 64;
const MOST_EXTRA: usize = 60;

const LANE_DEPTH: usize = 8;

/// A lane keeps no larger buffer between reads.
const KEPT_BUFFER: usize = 96 << 10;

const ALIGN: usize = 4096;

struct Lanes {
    lanes: Box<[Lane]>,
    extra: Box<AtomicUsize>,
    /// How many lanes have a read that was given up.
    stuck: Box<AtomicUsize>,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            lanes: (0..MOST_LANES).map(|_| Lane::default()).collect(),
            extra: Box::default(),
            stuck: Box::default(),
        }
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Lane {
    reading: Mutex<Reading>,
    /// One more than the descriptor whose read it has given up, until that has ended. It changes under
    /// the lock.
    stuck_on: AtomicI32,
}

#[derive(Default)]
struct Reading {
    /// Once it has been asked for: the context, unless the system refused.
    context: Option<Option<c_ulong>>,
    /// It is not touched while any read is under way.
    buffer: Vec<u8>,
    under_way: usize,
    /// What it has taken of the extra reads.
    extra: usize,
}

/// Reads `ranges` of a file that is open for direct I/O, and gives `take` their bytes, end to end.
/// It fails with `TimedOut` once `patience` is over, and with `WouldBlock` if the reads cannot be
/// started this way without waiting.
pub(crate) fn read_within(
    file: &File,
    ranges: &[Range<u64>],
    patience: Duration,
    take: impl FnOnce(&[u8]),
) -> io::Result<()> {
    let (Lanes { lanes, extra, stuck }, first, own) =
        (LANES.get(), thread_number(), file.as_raw_fd() + 1);
    // It also looks whether the reads that the lane has given up have ended.
    let lock = |lane: &'static Lane| {
        let mut reading = lane.reading.try_lock()?;
        if let (1.., Some(Some(context))) = (reading.under_way, reading.context) {
            _ = reading.wait(context, Instant::now(), extra);
            (reading.under_way == 0).then_some(())?;
            lane.stuck_on.store(0, Relaxed);
            stuck.fetch_sub(1, Relaxed);
            reading.shrink();
        }
        Some(reading)
    };
    // More reads could fill the queue of a drive that hangs, and starting one would then hang too.
    let is_stuck = |lane: &'static Lane| lane.stuck_on.load(Relaxed) == own && lock(lane).is_none();
    if stuck.load(Relaxed) > 0 && lanes.iter().any(is_stuck) {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    let free = |n: usize| {
        let lane = &lanes[n % MOST_LANES];
        let mut reading = lock(lane)?;
        let context = (*reading.context.get_or_insert_with(|| new_context(LANE_DEPTH)))?;
        Some((lane, reading, context))
    };
    let (lane, mut reading, context) =
        (first..first + MOST_LANES).find_map(free).ok_or(io::ErrorKind::WouldBlock)?;
    let outcome = reading.read(context, file, ranges, Instant::now() + patience, extra).map(take);
    if reading.under_way > 0 {
        lane.stuck_on.store(own, Relaxed);
        stuck.fetch_add(1, Relaxed);
    }
    reading.shrink();
    outcome
}

impl Reading {
    fn shrink(&mut self) {
        if self.under_way == 0 && self.buffer.len() > KEPT_BUFFER + ALIGN {
            self.buffer = Vec::new();
        }
    }

    /// No read may be under way.
    fn read(
        &mut self,
        context: c_ulong,
        file: &File,
        mut ranges: &[Range<u64>],
        deadline: Instant,
        extra: &AtomicUsize,
    ) -> io::Result<&[u8]> {
        assert_eq!(self.under_way, 0);
        let len = ranges.iter().map(|range| range.end - range.start).sum::<u64>() as usize;
        if self.buffer.len() < len + ALIGN {
            self.buffer = vec![0; len.next_power_of_two().min(len.max(KEPT_BUFFER)) + ALIGN];
        }
        let skip = self.buffer.as_ptr().addr().wrapping_neg() % ALIGN;
        let mut at = skip;
        while !ranges.is_empty() {
            let wanted = ranges.len().min(LANE_DEPTH) - 1;
            let grant = |taken: usize| wanted.min(MOST_EXTRA - taken);
            let more = |taken| (grant(taken) > 0).then_some(taken + grant(taken));
            self.extra = extra.fetch_update(Relaxed, Relaxed, more).map_or(0, grant);
            let some = ranges.split_off(..=self.extra).expect("no more were granted than wanted");
            let all_started = self.start(context, file, some, &mut at);
            self.wait(context, deadline, extra)?;
            if !all_started {
                return Err(io::ErrorKind::WouldBlock.into());
            }
        }
        Ok(&self.buffer[skip..at])
    }

    /// Starts to read into the buffer from `at` on, and moves that past the reads.
    fn start(
        &mut self,
        context: c_ulong,
        file: &File,
        ranges: &[Range<u64>],
        at: &mut usize,
    ) -> bool {
        let mut requests: [Request; LANE_DEPTH] = Default::default();
        let (buffer, room) = (self.buffer.as_mut_ptr().expose_provenance(), self.buffer.len());
        for (request, range) in requests.iter_mut().zip(ranges) {
            let len = range.end - range.start;
            *request = Request {
                tag: len,
                key_and_flags: (libc::RWF_NOWAIT as u64) << 32,
                opcode: Direction::Read as u16,
                descriptor: file.as_raw_fd() as u32,
                buffer: (buffer + *at) as u64,
                len,
                offset: range.start,
                ..Request::default()
            };
            *at += len as usize;
        }
        assert!(*at <= room && ranges.len() <= LANE_DEPTH && self.under_way == 0);
        let list = requests.each_mut().map(std::ptr::from_mut);
        // SAFETY: the kernel copies the requests during the call. It fills parts of the buffer until
        // it reports them complete, and until then `under_way` keeps everybody from touching or
        // freeing that.
        let started = unsafe { libc::syscall(libc::SYS_io_submit, context, ranges.len(), &list) };
        self.under_way = started.max(0) as usize;
        self.under_way == ranges.len()
    }

    /// Waits for the reads that are under way, and says whether all came whole and in time.
    fn wait(&mut self, context: c_ulong, deadline: Instant, extra: &AtomicUsize) -> io::Result<()> {
        let mut outcome = Ok(());
        while self.under_way > 0 {
            let mut completions = [Completion::default(); LANE_DEPTH];
            let left = deadline.saturating_duration_since(Instant::now());
            let time =
                libc::timespec { tv_sec: left.as_secs() as _, tv_nsec: left.subsec_nanos() as _ };
            // SAFETY: the call reads `time`, and `completions` has room for all that are under way.
            let ended = unsafe {
                let (count, into) = (self.under_way, completions.as_mut_ptr());
                libc::syscall(libc::SYS_io_getevents, context, count, count, into, &time)
            };
            for &Completion { tag, result, .. } in &completions[..ended.max(0) as usize] {
                self.under_way -= 1;
                if result < 0 {
                    outcome = Err(io::Error::from_raw_os_error(-result as i32));
                } else if result != tag as i64 {
                    // A read that may not wait can stop short. An ordinary one will tell why.
                    outcome = Err(io::ErrorKind::WouldBlock.into());
                }
            }
            if self.under_way > 0 && left.is_zero() {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        if self.extra > 0 {
            extra.fetch_sub(std::mem::take(&mut self.extra), Relaxed);
        }
        outcome
    }
}
