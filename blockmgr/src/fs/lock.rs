//! Locks on ranges of bytes, far past any data. They belong to the open file, so closing another
//! descriptor of the file does not release them. A network file system takes a file's to the
//! server, which it does not do for a directory's.
//!
//! Only Linux has them. Elsewhere, and on a file system that refuses them, each call fails with
//! `ErrorKind::Unsupported`.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;

use super::Lock;

/// Every byte that can be locked.
const ALL: Range<u64> = 0..i64::MAX as u64;

#[cfg(target_os = "linux")]
fn call(
    file: &File,
    command: libc::c_int,
    bytes: Range<u64>,
    lock: Option<Lock>,
) -> io::Result<libc::flock64> {
    use std::os::fd::AsRawFd;

    assert!(!bytes.is_empty(), "a length of zero would stand for all later bytes");
    // SAFETY: the structure holds only integers, and the call wants those that we do not set zero.
    let mut range: libc::flock64 = unsafe { std::mem::zeroed() };
    range.l_type = match lock {
        Some(Lock::Exclusive) => libc::F_WRLCK,
        Some(Lock::Shared) => libc::F_RDLCK,
        None => libc::F_UNLCK,
    } as _;
    range.l_whence = libc::SEEK_SET as _;
    (range.l_start, range.l_len) = (bytes.start as _, (bytes.end - bytes.start) as _);
    // SAFETY: the descriptor is open, and both commands use no memory but `range`.
    while unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut range) } != 0 {
        let error = io::Error::last_os_error();
        return Err(match error.raw_os_error() {
            Some(libc::EINTR) => continue,
            Some(libc::EAGAIN | libc::EACCES) => io::ErrorKind::WouldBlock.into(),
            Some(libc::EINVAL | libc::ENOSYS | libc::EOPNOTSUPP) => {
                io::ErrorKind::Unsupported.into()
            }
            _ => error,
        });
    }
    Ok(range)
}

/// Takes a lock or releases it, or fails with `ErrorKind::WouldBlock`. An exclusive one needs a
/// file that is open for writing.
#[cfg(target_os = "linux")]
pub(super) fn set(file: &File, bytes: Range<u64>, lock: Option<Lock>) -> io::Result<()> {
    call(file, libc::F_OFD_SETLK, bytes, lock).map(drop)
}

/// One of `bytes` that another open file has locked, if there is any.
#[cfg(target_os = "linux")]
pub(super) fn find(file: &File, bytes: Range<u64>) -> io::Result<Option<u64>> {
    let found = call(file, libc::F_OFD_GETLK, bytes.clone(), Some(Lock::Exclusive))?;
    let is_locked = libc::c_int::from(found.l_type) != libc::F_UNLCK;
    Ok(is_locked.then(|| (found.l_start as u64).clamp(bytes.start, bytes.end - 1)))
}

#[cfg(not(target_os = "linux"))]
pub(super) fn set(_: &File, _: Range<u64>, _: Option<Lock>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn find(_: &File, _: Range<u64>) -> io::Result<Option<u64>> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Takes the lock on all of a file or a directory, or changes its kind.
pub(super) fn set_whole(file: &File, lock: Lock) -> io::Result<()> {
    match lock {
        Lock::Exclusive => Ok(file.try_lock()?),
        Lock::Shared => Ok(file.try_lock_shared()?),
    }
}

/// Releases every lock. Closing is not enough: a child between fork and exec shares the descriptor.
pub(super) fn release(file: &File) {
    let _ = (set(file, ALL, None), file.unlock());
}
