//! All file access goes through [`FileSystem`], [`Directory`] and [`File`], so that tests can lose,
//! tear, reorder and fail writes. [`Dir`] and [`NamedFile`] add the path to each error.
//!
//! A path is used once, to open a directory. Its files are reached through that handle, so nothing
//! that happens to the path afterwards can lead to another directory.

mod dir;
mod direct;
mod holder;
mod lock;
mod mapping;
mod named;
mod os;
mod os_file;
#[cfg(target_os = "linux")]
mod page_cache;
mod permissions;

use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::path::Path;

use ring::rand::{SecureRandom, SystemRandom};

pub use dir::Dir;
pub use named::NamedFile;
pub use os::OsFileSystem;
pub use permissions::Permissions;

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading an existing file.
    Read,
    /// Reading and writing an existing file.
    Write,
    /// Reading and writing a new file. It is an error if one exists. Without permissions, it gets
    /// those of any new file of this process.
    Create(Option<Permissions>),
}

/// A kind of lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    /// It keeps out all others.
    Exclusive,
    /// It keeps out only an exclusive one.
    Shared,
}

/// Which file a name or a handle stands for, and who may use it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Its device and inode.
    pub id: (u64, u64),
    /// Its mode and owner.
    pub permissions: Permissions,
    /// Whether it is known to have no bytes.
    pub is_empty: bool,
}

/// The way to directories.
pub trait FileSystem: Debug + Send + Sync {
    /// Creates one directory, whose parent exists.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// Opens a directory.
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Directory>>;

    /// Fills `bytes` at random. It is here so that a simulation replays exactly.
    fn entropy(&self, bytes: &mut [u8]) -> io::Result<()> {
        SystemRandom::new().fill(bytes).map_err(|_| io::Error::other("no source of randomness"))
    }
}

/// One open directory. A change to it is durable only after [`Directory::sync`].
pub trait Directory: Send + Sync {
    /// Opens a file. `direct` bypasses the page cache, or fails with `ErrorKind::Unsupported`.
    fn open(&self, name: &str, access: Access, direct: bool) -> io::Result<Box<dyn File>>;
    /// The names in it, in any order.
    fn list(&self) -> io::Result<Vec<String>>;
    /// What a name stands for now.
    fn status(&self, name: &str) -> io::Result<Status>;
    /// Renames a file, atomically.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes its entries durable. It opens nothing, so any failure is the sync's own.
    fn sync(&self) -> io::Result<()>;
    /// Locks it until it is dropped, or fails with `ErrorKind::WouldBlock`. Only this host may see it.
    /// A second call changes the lock's kind, and may lose the lock if it fails.
    fn lock(&self, kind: Lock) -> io::Result<()>;
    /// Opens the directory that holds it, unless it is the root.
    fn parent(&self) -> io::Result<Option<Box<dyn Directory>>>;

    /// Takes a second lock, which names this process, where the system has such a thing.
    fn sign(&self, _: Lock) -> io::Result<()> {
        Ok(())
    }

    /// The process that has signed it or locked it exclusively, if that can be found out.
    fn holder(&self) -> Option<u32> {
        None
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
    /// Which file it is, whatever has become of its name.
    fn status(&self) -> io::Result<Status>;
    /// Locks it, for every host, until it is dropped, or fails with `ErrorKind::WouldBlock`. Files
    /// that are open only for reading can share the lock.
    fn lock(&self) -> io::Result<()>;
    /// Sets one of 2⁶⁰ marks, until it is dropped. Any number of open files can set the same one.
    /// This call and the next fail with `ErrorKind::Unsupported` where there are no marks.
    fn mark(&self, mark: u64) -> io::Result<()>;
    /// One of `marks` that another open file has set, if there is any.
    fn find_mark(&self, marks: Range<u64>) -> io::Result<Option<u64>>;
    /// Gives the bytes from `from` to `to` real space, growing the file with zeros if need be.
    fn allocate(&self, from: u64, to: u64) -> io::Result<()>;
    /// Shortens the file.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes all earlier writes durable. After a failure they may be lost though still readable.
    fn sync(&self) -> io::Result<()>;
    /// Lets later small writes go through a mapping, where that is safe. The file must be fully
    /// allocated, and keep its size. A kill may then cut a write short at any byte.
    fn map(&mut self);

    /// The least that a read or a write moves on the device, if that is more than was asked for.
    fn sector_size(&self) -> u64 {
        1
    }

    /// Fills each buffer from its offset.
    fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> io::Result<()> {
        parts.iter_mut().try_for_each(|(buf, offset)| self.read_at(buf, *offset))
    }

    /// Fills `buf` and returns true if the OS has those bytes cached. It waits for no device.
    fn read_cached(&self, _buf: &mut [u8], _offset: u64) -> bool {
        false
    }

    /// Says that a range would be welcome in the OS's cache. It waits for no device.
    fn cache_soon(&self, _: Range<u64>) {}

    /// Writes each buffer at its offset, in any order.
    fn write_many(&self, parts: &[(&[u8], u64)]) -> io::Result<()> {
        parts.iter().try_for_each(|&(buf, offset)| self.write_at(buf, offset))
    }

    /// Says that a range is about to be written in small pieces. Its contents stay as they are.
    fn prepare(&self, _: Range<u64>) {}
}
