//! All file access goes through [`FileSystem`] and [`File`], so that tests can lose, tear,
//! reorder and fail writes. [`Dir`] and [`NamedFile`] add the path to each error.

#[cfg(target_os = "linux")]
mod aio;
mod direct;
mod mapping;
mod named;
mod os;

use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::path::Path;

use ring::rand::{SecureRandom, SystemRandom};

pub use named::{Dir, NamedFile};
pub use os::OsFileSystem;

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading an existing file.
    Read,
    /// Reading and writing an existing file.
    Write,
    /// Reading and writing a new file. It is an error if one exists.
    Create,
}

/// Holds a directory's lock until it is dropped.
pub type DirLock = Box<dyn Send + Sync>;

/// Directories. A change to one is durable only after [`FileSystem::sync_dir`].
pub trait FileSystem: Debug + Send + Sync {
    /// Opens a file. `direct` bypasses the page cache, or fails with `ErrorKind::Unsupported`.
    fn open(&self, path: &Path, access: Access, direct: bool) -> io::Result<Box<dyn File>>;
    /// Creates one directory, whose parent exists.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory, in any order.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Renames a file within its directory, atomically.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the directory's entries durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Locks a directory without changing it, or fails with `ErrorKind::WouldBlock`.
    fn lock(&self, dir: &Path) -> io::Result<DirLock>;

    /// Fills `bytes` at random. It is here so that a simulation replays exactly.
    fn entropy(&self, bytes: &mut [u8]) -> io::Result<()> {
        SystemRandom::new().fill(bytes).map_err(|_| io::Error::other("no source of randomness"))
    }
}

/// One file. Its bytes and its size are durable only after [`File::sync`].
pub trait File: Send + Sync {
    /// Fills `buf`, or fails with `ErrorKind::UnexpectedEof`.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
    /// Writes all of `buf`.
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()>;
    /// The file's size.
    fn size(&self) -> io::Result<u64>;
    /// Gives the bytes from `from` to `to` real space, growing the file with zeros if need be.
    fn allocate(&self, from: u64, to: u64) -> io::Result<()>;
    /// Shortens the file.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes all earlier writes durable. After a failure they may be lost though still readable.
    fn sync(&self) -> io::Result<()>;
    /// Lets later small writes go through a mapping, where that is safe. The file must be fully
    /// allocated, and keep its size. A kill may then cut a write short at any byte.
    fn map(&mut self);

    /// Fills each buffer from its offset.
    fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> io::Result<()> {
        parts.iter_mut().try_for_each(|(buf, offset)| self.read_at(buf, *offset))
    }

    /// Writes each buffer at its offset, in any order.
    fn write_many(&self, parts: &[(&[u8], u64)]) -> io::Result<()> {
        parts.iter().try_for_each(|&(buf, offset)| self.write_at(buf, offset))
    }

    /// Says that a range is about to be written in small pieces. Its contents stay as they are.
    fn prepare(&self, _: Range<u64>) {}
}
