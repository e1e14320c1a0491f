//! The one error type that callers see. The layers below have their own, which convert to it.
//! Its constructors are functions of this private module, so that they stay out of the API.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tierstone_blockmgr::{Error as BlockError, FORMAT_VERSION};

/// A result whose error is Tierstone's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. Each message names the cause and, if there is one, the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a call.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file or directory.
        path: PathBuf,
        /// What was attempted, such as `"read"`, in words for people, which may change.
        action: &'static str,
        /// The operating system's error.
        cause: Arc<io::Error>,
    },

    /// The disk or the quota is full, or the file has reached the process's file-size limit. Reads
    /// and deletes still work.
    #[error(
        "no space left for {}: free some disk space, raise the quota or the file-size limit, \
         or delete rows, at most 256 KiB of keys in one transaction, and compact",
        path.display()
    )]
    #[non_exhaustive]
    DiskFull {
        /// The file that could not grow.
        path: PathBuf,
    },

    /// Stored bytes are not what was written.
    #[error("{} is damaged at offset {offset}: {detail}; restore a backup or salvage it", path.display())]
    #[non_exhaustive]
    Corrupt {
        /// The damaged or missing file.
        path: PathBuf,
        /// Where the damaged structure starts.
        offset: u64,
        /// What is wrong with it.
        detail: String,
    },

    /// A file was removed, renamed or replaced while the database was open. If it is the data file,
    /// this is the cause of [`Error::Halted`], and only a backup made before closing saves the data.
    /// A file of the log is reported once, by the checkpoint that has made up for it.
    #[error(
        "{} was removed or replaced while the database was open: back the database up before closing it",
        path.display()
    )]
    #[non_exhaustive]
    FileLost {
        /// Where the file was.
        path: PathBuf,
    },

    /// The file was not written by Tierstone. It was left untouched.
    #[error("{} is not a Tierstone file", path.display())]
    #[non_exhaustive]
    Foreign {
        /// The file.
        path: PathBuf,
    },

    /// The file was written by a later version of Tierstone. It was left untouched.
    #[error("{} has format {found}, and this version reads up to {supported}: upgrade Tierstone", path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format version.
        found: u32,
        /// The latest format version that this build reads.
        supported: u32,
    },

    /// There is no database here, and the options forbid creating one.
    #[error("there is no database in {}", path.display())]
    #[non_exhaustive]
    NotFound {
        /// The directory.
        path: PathBuf,
    },

    /// The target of a backup or a salvage already holds files.
    #[error("{} is not empty: name a new directory", path.display())]
    #[non_exhaustive]
    NotEmpty {
        /// The directory.
        path: PathBuf,
    },

    /// The database is already open.
    #[error("{} is already open, in {}", path.display(), process(*holder))]
    #[non_exhaustive]
    Locked {
        /// The database's directory.
        path: PathBuf,
        /// The id of a process that has it open, unless that is on another host or hidden from this one.
        holder: Option<u32>,
    },

    /// The file system cannot bypass the page cache.
    #[error("the file system of {} refuses direct I/O: turn direct I/O off", path.display())]
    #[non_exhaustive]
    DirectIoUnsupported {
        /// The file.
        path: PathBuf,
    },

    /// The database is encrypted, and no key was given.
    #[error("{} is encrypted: give its key", path.display())]
    #[non_exhaustive]
    KeyRequired {
        /// The data file.
        path: PathBuf,
    },

    /// The key is not the one that the database was created with.
    #[error("the encryption key is not that of {}", path.display())]
    #[non_exhaustive]
    WrongKey {
        /// The data file.
        path: PathBuf,
    },

    /// A key was given for a database that was created without one.
    #[error("{} is not encrypted: open it without a key", path.display())]
    #[non_exhaustive]
    NotEncrypted {
        /// The data file.
        path: PathBuf,
    },

    /// The tier could not be opened.
    #[error(transparent)]
    Tier(Arc<nvcache::Error>),

    /// The database has been closed.
    #[error("the database is closed")]
    Closed,

    /// The handle was inherited through `fork`, and the database still belongs to the parent.
    #[error("the database was opened before this process forked: open it after the fork")]
    Forked,

    /// A write to a database that was opened read-only, or attached to.
    #[error("the database was opened read-only")]
    ReadOnly,

    /// All writes have stopped: a sync failed, a commit could not be finished, the data file
    /// was lost or overwritten, or a thread of the engine panicked. Reads go on.
    #[error("writes are refused until the database is reopened, because of this: {cause}")]
    #[non_exhaustive]
    Halted {
        /// The first failure.
        cause: Arc<Error>,
    },

    /// A thread of the engine panicked. This is a bug in Tierstone.
    #[error("the engine panicked: {message}")]
    #[non_exhaustive]
    Panicked {
        /// The panic's message.
        message: String,
    },

    /// The transaction lost to a commit made since it began, and changed nothing.
    #[error("the transaction conflicts with another ({reason}): run it again")]
    #[non_exhaustive]
    Conflict {
        /// The kind of conflict, in words for people, which may change.
        reason: &'static str,
    },

    /// A key is past the limit.
    #[error("a key of {len} bytes is over the limit of {limit}")]
    #[non_exhaustive]
    KeyTooLarge {
        /// The key's length.
        len: u64,
        /// The longest allowed.
        limit: u64,
    },

    /// A value is past the limit.
    #[error("a value of {len} bytes is over the limit of {limit}")]
    #[non_exhaustive]
    ValueTooLarge {
        /// The value's length.
        len: u64,
        /// The longest allowed.
        limit: u64,
    },

    /// A write would take its transaction past the limit. The transaction is as it was.
    #[error(
        "a transaction of {size} bytes is over the limit of {limit}: \
         split it, or raise max_transaction_size"
    )]
    #[non_exhaustive]
    TransactionTooLarge {
        /// What the transaction would have held.
        size: u64,
        /// The most allowed.
        limit: u64,
    },

    /// The table does not exist, or has been dropped.
    #[error("there is no table named {name:?}")]
    #[non_exhaustive]
    NoSuchTable {
        /// The table's name.
        name: String,
    },

    /// Another table has this name.
    #[error("a table named {name:?} already exists")]
    #[non_exhaustive]
    TableExists {
        /// The name.
        name: String,
    },

    /// The table takes no writes while it is bulk loaded.
    #[error("table {name:?} is being bulk loaded: write to it afterwards")]
    #[non_exhaustive]
    TableBusy {
        /// The table's name.
        name: String,
    },

    /// A typed table was opened with another type of key, or another codec, than it has.
    #[error("table {name:?} has {stored}, and cannot be opened with {asked}")]
    #[non_exhaustive]
    WrongTypes {
        /// The table's name.
        name: String,
        /// Its key's type and its codec, in words for people.
        stored: String,
        /// Those that were asked for.
        asked: String,
    },

    /// A row of a typed table is not of its types, or a value cannot be encoded.
    #[error("cannot {action} \"{}\" in table {table:?}: {cause}", key.escape_ascii())]
    #[non_exhaustive]
    Encoding {
        /// The table's name.
        table: String,
        /// What was attempted, in words for people, which may change.
        action: &'static str,
        /// The row's key, as it is stored.
        key: Vec<u8>,
        /// The codec's error.
        cause: Arc<dyn std::error::Error + Send + Sync>,
    },

    /// An option or an argument makes no sense. Nothing was changed.
    #[error("{detail}")]
    #[non_exhaustive]
    InvalidInput {
        /// What is wrong, and what is allowed.
        detail: String,
    },
}

fn process(id: Option<u32>) -> String {
    match id {
        Some(id) if id == std::process::id() => format!("this process ({id})"),
        Some(id) => format!("process {id}"),
        None => "this process or another".into(),
    }
}

/// The [`Error`] becomes the inner error, under the nearest kind.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        use io::ErrorKind as Kind;
        let kind = match &error {
            Error::Io { cause, .. } => cause.kind(),
            Error::DiskFull { .. } => Kind::StorageFull,
            Error::Corrupt { .. } | Error::Foreign { .. } | Error::Encoding { .. } => {
                Kind::InvalidData
            }
            Error::NotFound { .. } | Error::NoSuchTable { .. } | Error::FileLost { .. } => {
                Kind::NotFound
            }
            Error::NotEmpty { .. } => Kind::DirectoryNotEmpty,
            Error::TableExists { .. } => Kind::AlreadyExists,
            Error::Locked { .. } | Error::TableBusy { .. } => Kind::ResourceBusy,
            Error::NewerFormat { .. } | Error::DirectIoUnsupported { .. } => Kind::Unsupported,
            Error::ReadOnly | Error::KeyRequired { .. } | Error::WrongKey { .. } => {
                Kind::PermissionDenied
            }
            Error::InvalidInput { .. }
            | Error::NotEncrypted { .. }
            | Error::WrongTypes { .. }
            | Error::KeyTooLarge { .. }
            | Error::ValueTooLarge { .. }
            | Error::TransactionTooLarge { .. } => Kind::InvalidInput,
            _ => Kind::Other,
        };
        Self::new(kind, error)
    }
}

/// Turns the result of a lower layer into the engine's.
///
/// This is not `From` on purpose. While `Error` converts only from itself, the compiler infers the
/// error type of a closure or an `async` block that uses `?`. Any `From` impl would end that, and
/// break the programs that rely on it.
pub(crate) trait Lift<T> {
    fn lift(self) -> Result<T>;
}

impl<T, E: Into<Lifted>> Lift<T> for Result<T, E> {
    #[inline]
    fn lift(self) -> Result<T> {
        self.map_err(lift)
    }
}

/// Like [`Lift::lift`], for the error alone.
pub(crate) fn lift(error: impl Into<Lifted>) -> Error {
    error.into().0
}

/// An [`Error`] that the errors of the layers below do convert to. It carries the failure of a
/// callback through the tree.
pub(crate) struct Lifted(pub Error);

impl From<BlockError> for Lifted {
    #[cold]
    fn from(error: BlockError) -> Self {
        Self(match error {
            BlockError::Io { path, action, cause } => Error::Io { path, action, cause },
            BlockError::DiskFull { path } => Error::DiskFull { path },
            BlockError::Corrupt { path, offset, detail } => Error::Corrupt { path, offset, detail },
            BlockError::Foreign { path } => Error::Foreign { path },
            BlockError::NewerFormat { path, found } => newer_format(&path, found),
            BlockError::NotFound { path } => Error::NotFound { path },
            BlockError::FileLost { path } => Error::FileLost { path },
            BlockError::Locked { path } => Error::Locked { path, holder: None },
            BlockError::DirectIoUnsupported { path } => Error::DirectIoUnsupported { path },
            BlockError::KeyRequired { path } => Error::KeyRequired { path },
            BlockError::WrongKey { path } => Error::WrongKey { path },
            BlockError::NotEncrypted { path } => Error::NotEncrypted { path },
            BlockError::Closed => Error::Closed,
            BlockError::ReadOnly => Error::ReadOnly,
            BlockError::Halted { cause } => halted(lift(Arc::unwrap_or_clone(cause))),
        })
    }
}

/// For a step whose caller can go on without it when the disk is full.
pub(crate) fn tolerate_full_disk(result: Result<()>) -> Result<()> {
    match result {
        Err(Error::DiskFull { .. }) => Ok(()),
        other => other,
    }
}

/// [`Error::Io`], or [`Error::DiskFull`] if that is the cause.
pub fn io(path: &Path, action: &'static str, cause: io::Error) -> Error {
    lift(tierstone_blockmgr::error::io(path, action, cause))
}

/// [`Error::DiskFull`].
pub fn disk_full(path: &Path) -> Error {
    Error::DiskFull { path: path.to_owned() }
}

/// [`Error::Corrupt`].
pub fn corrupt(path: &Path, offset: u64, detail: impl Into<String>) -> Error {
    Error::Corrupt { path: path.to_owned(), offset, detail: detail.into() }
}

/// [`Error::InvalidInput`].
pub fn invalid(detail: impl Into<String>) -> Error {
    Error::InvalidInput { detail: detail.into() }
}

/// [`Error::Conflict`].
pub fn conflict(reason: &'static str) -> Error {
    Error::Conflict { reason }
}

/// [`Error::Panicked`].
pub fn panicked(message: &str) -> Error {
    Error::Panicked { message: message.to_owned() }
}

/// [`Error::Halted`] by `cause`, unless it is that already.
pub fn halted(cause: Error) -> Error {
    match cause {
        Error::Halted { .. } => cause,
        cause => Error::Halted { cause: Arc::new(cause) },
    }
}

/// [`Error::Foreign`].
pub fn foreign(path: &Path) -> Error {
    Error::Foreign { path: path.to_owned() }
}

/// [`Error::NewerFormat`].
pub fn newer_format(path: &Path, found: u32) -> Error {
    Error::NewerFormat { path: path.to_owned(), found, supported: FORMAT_VERSION }
}

/// [`Error::NotFound`].
pub fn not_found(path: &Path) -> Error {
    Error::NotFound { path: path.to_owned() }
}

/// [`Error::NotEmpty`].
pub fn not_empty(path: &Path) -> Error {
    Error::NotEmpty { path: path.to_owned() }
}

/// [`Error::KeyTooLarge`].
pub fn key_too_large(len: usize, limit: usize) -> Error {
    Error::KeyTooLarge { len: len as u64, limit: limit as u64 }
}

/// [`Error::ValueTooLarge`].
pub fn value_too_large(len: usize, limit: usize) -> Error {
    Error::ValueTooLarge { len: len as u64, limit: limit as u64 }
}

/// [`Error::TransactionTooLarge`].
pub fn transaction_too_large(size: u64, limit: u64) -> Error {
    Error::TransactionTooLarge { size, limit }
}

/// [`Error::NoSuchTable`].
pub fn no_such_table(name: &str) -> Error {
    Error::NoSuchTable { name: name.to_owned() }
}

/// [`Error::TableExists`].
pub fn table_exists(name: &str) -> Error {
    Error::TableExists { name: name.to_owned() }
}

/// [`Error::TableBusy`].
pub fn table_busy(name: &str) -> Error {
    Error::TableBusy { name: name.to_owned() }
}
