//! The lock on a data file. A network file system takes it to the server, which it does not do
//! for the lock on a directory.
//!
//! On Linux it covers one byte, far past any data, and belongs to the open file. So other bytes are
//! left for other purposes, and closing another descriptor of the file does not release it.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;

#[derive(Clone, Copy)]
pub(super) enum Lock {
    /// It needs a file that is open for writing.
    Exclusive,
    Shared,
    Released,
}

/// Takes or releases the lock, or fails with `ErrorKind::WouldBlock`.
#[cfg(target_os = "linux")]
pub(super) fn set(file: &File, lock: Lock) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    /// Part of the format: every release must lock the same byte.
    const BYTE: i64 = 1 << 62;

    // SAFETY: the structure holds only integers, and the call wants those that we do not set zero.
    let mut range: libc::flock64 = unsafe { std::mem::zeroed() };
    range.l_type = match lock {
        Lock::Exclusive => libc::F_WRLCK,
        Lock::Shared => libc::F_RDLCK,
        Lock::Released => libc::F_UNLCK,
    } as _;
    (range.l_whence, range.l_start, range.l_len) = (libc::SEEK_SET as _, BYTE, 1);
    // SAFETY: the descriptor is open, and the call only reads `range`.
    while unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const range) } != 0 {
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            Some(libc::EINTR) => {}
            Some(libc::EAGAIN | libc::EACCES) => return Err(io::ErrorKind::WouldBlock.into()),
            // There are no such locks here, so the directory's has to do.
            Some(libc::EINVAL | libc::ENOSYS | libc::EOPNOTSUPP) => break,
            _ => return Err(error),
        }
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn set(file: &File, lock: Lock) -> io::Result<()> {
    match lock {
        Lock::Exclusive => Ok(file.try_lock()?),
        Lock::Shared => Ok(file.try_lock_shared()?),
        Lock::Released => file.unlock(),
    }
}
