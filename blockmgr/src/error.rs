//! What can go wrong with a file or a block. The engine converts these to `tierstone::Error`,
//! whose messages are the ones that users read.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A result whose error is the block manager's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure of the file or directory at `path`, or a call that the block manager refuses.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each case explains its fields")]
pub enum Error {
    /// The operating system refused an `action`, such as `"read"`.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { path: PathBuf, action: &'static str, cause: Arc<io::Error> },

    /// The disk or the quota is full, or the file is at its size limit.
    #[error("no space left for {}", path.display())]
    DiskFull { path: PathBuf },

    /// The structure that starts at `offset` is not what was written.
    #[error("{} is damaged at offset {offset}: {detail}", path.display())]
    Corrupt { path: PathBuf, offset: u64, detail: String },

    /// Neither copy of the header has Tierstone's magic number.
    #[error("{} has no header of ours", path.display())]
    Foreign { path: PathBuf },

    /// The header has a format version above [`FORMAT_VERSION`](crate::FORMAT_VERSION).
    #[error("{} has the later format {found}", path.display())]
    NewerFormat { path: PathBuf, found: u32 },

    /// The directory to open does not exist.
    #[error("{} does not exist", path.display())]
    NotFound { path: PathBuf },

    /// The name of an open file no longer stands for it.
    #[error("{} was removed or replaced", path.display())]
    FileLost { path: PathBuf },

    /// Someone else holds the lock of the directory, or of its data file.
    #[error("{} is locked", path.display())]
    Locked { path: PathBuf },

    /// The file system cannot bypass the page cache.
    #[error("the file system of {} refuses direct I/O", path.display())]
    DirectIoUnsupported { path: PathBuf },

    /// The file is encrypted, and no key was given.
    #[error("{} needs a key", path.display())]
    KeyRequired { path: PathBuf },

    /// The file was created with another key.
    #[error("{} has another key", path.display())]
    WrongKey { path: PathBuf },

    /// A key was given for a file that was created without one.
    #[error("{} takes no key", path.display())]
    NotEncrypted { path: PathBuf },

    /// The block manager has been closed.
    #[error("the data file is closed")]
    Closed,

    /// A write to a file that was opened read-only.
    #[error("the data file is read-only")]
    ReadOnly,

    /// A sync has failed, so nothing more may be written.
    #[error("a sync has failed: {cause}")]
    Halted { cause: Arc<Error> },
}

/// [`Error::Io`], or [`Error::DiskFull`] if that is the cause.
pub fn io(path: &Path, action: &'static str, cause: io::Error) -> Error {
    let path = path.to_owned();
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            Error::DiskFull { path }
        }
        _ => Error::Io { path, action, cause: Arc::new(cause) },
    }
}

/// [`Error::Corrupt`].
pub fn corrupt(path: &Path, offset: u64, detail: impl Into<String>) -> Error {
    Error::Corrupt { path: path.to_owned(), offset, detail: detail.into() }
}

/// [`Error::Halted`], by a sync that failed with `cause`.
pub fn halted(cause: Error) -> Error {
    Error::Halted { cause: Arc::new(cause) }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn a_quota_and_a_size_limit_are_a_full_disk_and_a_lack_of_descriptors_is_not() {
        let is_full = |errno: Errno| {
            matches!(io("data".as_ref(), "grow", errno.into()), Error::DiskFull { .. })
        };
        let errors = [Errno::NOSPC, Errno::DQUOT, Errno::FBIG, Errno::MFILE];
        assert_eq!(errors.map(is_full), [true, true, true, false]);
    }
}
