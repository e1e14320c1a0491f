//! What can go wrong. An open block cache has no errors: whatever fails there is a miss.

use std::io;
use std::path::{Path, PathBuf};

/// A result with this crate's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why a tier could not be opened, or a look-aside cache changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range, its name is unknown, or the path is of a device that is not there.
    #[error("{detail}")]
    #[non_exhaustive]
    InvalidInput {
        /// What is wrong, and what is allowed.
        detail: String,
    },

    /// The path holds something else, which was left untouched.
    #[error("{path} exists and is not a tier: {remedy}")]
    #[non_exhaustive]
    NotATier {
        /// The tier's path.
        path: PathBuf,
        /// What to do about it, which depends on what is there.
        remedy: &'static str,
    },

    /// The tier is open elsewhere.
    #[error(
        "the tier {path} is in use: within one process, clone its `Tier` or share its `LookAside`"
    )]
    #[non_exhaustive]
    Locked {
        /// The tier's path.
        path: PathBuf,
    },

    /// The file system or device cannot hold the tier, or it is over the process's file-size limit.
    #[error("no space for a tier of {size} bytes at {path}: free some, or choose a smaller size")]
    #[non_exhaustive]
    NoSpace {
        /// The tier's path.
        path: PathBuf,
        /// The size asked for, in bytes.
        size: u64,
    },

    /// The operating system refused.
    #[error("cannot {action} the tier {path}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was attempted.
        action: &'static str,
        /// The tier's path.
        path: PathBuf,
        /// The refusal.
        cause: io::Error,
    },

    /// A look-aside cache failed to write earlier, so it may still hold values that were deleted.
    #[error("a write to the tier {path} failed, so it may hold deleted values: remove it")]
    #[non_exhaustive]
    Failed {
        /// The tier's path.
        path: PathBuf,
    },

    /// A look-aside cache was opened by a parent of this process, and still belongs to it.
    #[error("the tier {path} was opened before this process forked: open it after the fork")]
    #[non_exhaustive]
    Forked {
        /// The tier's path.
        path: PathBuf,
    },
}

impl Error {
    /// For `map_err`.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }
}
