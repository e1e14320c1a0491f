//! Files and directories that know their path, and put it in their errors.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Access, DirLock, File, FileSystem};
use crate::{Error, Result, error};

/// A database's directory.
#[derive(Clone, Debug)]
pub struct Dir {
    fs: Arc<dyn FileSystem>,
    path: PathBuf,
}

impl Dir {
    /// Names a directory, which need not exist. The process may change its own directory later.
    pub fn new(fs: Arc<dyn FileSystem>, path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path).map_err(|e| error::io(path, "resolve", e))?;
        Ok(Self { fs, path: absolute })
    }

    /// The directory's absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn parent(&self) -> Option<Self> {
        Some(Self { fs: self.fs.clone(), path: self.path.parent()?.to_owned() })
    }

    /// Creates the directory and its missing ancestors, unless it exists.
    pub fn create(&self) -> Result<()> {
        let mut result = self.fs.create_dir(&self.path);
        if let (Err(e), Some(parent)) = (&result, self.parent())
            && e.kind() == ErrorKind::NotFound
        {
            parent.create()?;
            result = self.fs.create_dir(&self.path);
        }
        match result {
            Err(e) if e.kind() == ErrorKind::AlreadyExists => Ok(()),
            other => other.map_err(|e| error::io(&self.path, "create the directory", e)),
        }
    }

    /// Takes the directory's lock.
    pub fn lock(&self) -> Result<DirLock> {
        self.fs.lock(&self.path).map_err(|e| match e.kind() {
            ErrorKind::WouldBlock => Error::Locked { path: self.path.clone() },
            ErrorKind::NotFound => Error::NotFound { path: self.path.clone() },
            _ => error::io(&self.path, "open the directory", e),
        })
    }

    /// The names of its files, sorted.
    pub fn list(&self) -> Result<Vec<String>> {
        let mut names = self.fs.list(&self.path).map_err(|e| error::io(&self.path, "list", e))?;
        names.sort();
        Ok(names)
    }

    /// Opens one of its files.
    pub fn open(&self, name: &str, access: Access, direct: bool) -> Result<NamedFile> {
        let path = self.path.join(name);
        match self.fs.open(&path, access, direct) {
            Ok(file) => Ok(NamedFile { file, path }),
            Err(e) if direct && e.kind() == ErrorKind::Unsupported => {
                Err(Error::DirectIoUnsupported { path })
            }
            Err(e) if access == Access::Create => Err(error::io(&path, "create", e)),
            Err(e) => Err(error::io(&path, "open", e)),
        }
    }

    /// Renames one of its files.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        let from = self.path.join(from);
        self.fs.rename(&from, &self.path.join(to)).map_err(|e| error::io(&from, "rename", e))
    }

    /// Removes one of its files, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        match self.fs.remove(&path) {
            Err(e) if e.kind() != ErrorKind::NotFound => Err(error::io(&path, "remove", e)),
            _ => Ok(()),
        }
    }

    /// Makes its entries durable. A failure is always [`Error::Halted`].
    pub fn sync(&self) -> Result<()> {
        self.fs.sync_dir(&self.path).map_err(|e| error::halted(error::io(&self.path, "sync", e)))
    }

    /// Makes the path to the directory durable, whoever created it.
    pub fn sync_ancestors(&self) -> Result<()> {
        for ancestor in self.path.ancestors().skip(1) {
            let Err(e) = self.fs.sync_dir(ancestor) else { continue };
            // A directory that we may not open, or that cannot be synced, holds no entry of ours.
            let not_ours = matches!(
                e.kind(),
                ErrorKind::PermissionDenied
                    | ErrorKind::InvalidInput
                    | ErrorKind::ReadOnlyFilesystem
            );
            if !not_ours {
                return Err(error::halted(error::io(ancestor, "sync", e)));
            }
        }
        Ok(())
    }

    /// Random bytes.
    pub fn random<const N: usize>(&self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fs.entropy(&mut bytes).map_err(|e| error::io(&self.path, "draw a salt for", e))?;
        Ok(bytes)
    }
}

/// An open file. See [`File`] for what each call does.
pub struct NamedFile {
    file: Box<dyn File>,
    path: PathBuf,
}

impl NamedFile {
    /// The file's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn named<T>(&self, action: &'static str, result: io::Result<T>) -> Result<T> {
        result.map_err(|e| error::io(&self.path, action, e))
    }

    /// Fills `buf`. A file that ends too soon is damaged.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        match self.file.read_at(buf, offset) {
            Err(e) if e.kind() == ErrorKind::UnexpectedEof => {
                Err(error::corrupt(&self.path, offset, "the file is truncated"))
            }
            other => self.named("read", other),
        }
    }

    /// Writes all of `buf`.
    pub fn write_at(&self, buf: &[u8], offset: u64) -> Result<()> {
        self.named("write", self.file.write_at(buf, offset))
    }

    /// Fills each buffer from its offset, and returns whether it could.
    pub(crate) fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> bool {
        self.file.read_many(parts).is_ok()
    }

    /// Writes each buffer at its offset, in any order.
    pub(crate) fn write_many(&self, parts: &[(&[u8], u64)]) -> Result<()> {
        self.named("write", self.file.write_many(parts))
    }

    /// Says that a range is about to be written in small pieces.
    pub fn prepare(&self, range: Range<u64>) {
        self.file.prepare(range);
    }

    /// The file's size.
    pub fn size(&self) -> Result<u64> {
        self.named("measure", self.file.size())
    }

    /// Gives a range real space.
    pub fn allocate(&self, from: u64, to: u64) -> Result<()> {
        self.named("grow", self.file.allocate(from, to))
    }

    /// Shortens the file.
    pub fn truncate(&self, size: u64) -> Result<()> {
        self.named("shorten", self.file.truncate(size))
    }

    /// Makes earlier writes durable. A failure is always [`Error::Halted`]: the kernel may have
    /// dropped the dirty pages, so a second attempt would succeed and prove nothing.
    pub fn sync(&self) -> Result<()> {
        self.named("sync", self.file.sync()).map_err(error::halted)
    }

    /// Lets later small writes go through a mapping.
    pub fn map(&mut self) {
        self.file.map();
    }
}
