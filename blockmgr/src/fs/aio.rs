//! Several direct reads or writes in one system call, through Linux's native asynchronous I/O.
//!
//! Not io_uring: containers often forbid it, and its writes can outlive a killed process and its
//! lock, and so land on top of the next process's blocks. An exit waits for these.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{c_long, c_ulong};
use nvcache::os::PerProcess;
use nvcache::os::locks::Mutex;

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

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Read = 0,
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
        let mut context: c_ulong = 0;
        // SAFETY: the call writes only to `context`.
        let made = unsafe { libc::syscall(libc::SYS_io_setup, DEPTH, &raw mut context) };
        let (none, null) = (0 as c_long, std::ptr::null::<u8>());
        // A sandbox that let transfers start but not be waited for would hang their thread.
        // SAFETY: a wait for no events reads and writes nothing.
        let waited =
            unsafe { libc::syscall(libc::SYS_io_getevents, context, none, none, null, null) };
        (made == 0 && waited == 0).then_some(context)
    })
}

/// Moves each buffer from or to its offset, and returns whether all of them moved whole.
/// Whatever the answer, nothing is under way any more.
pub(super) fn transfer(file: &File, direction: Direction, parts: &mut [(&mut [u8], u64)]) -> bool {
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
