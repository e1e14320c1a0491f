//! A database's directory, held open. Its path serves only to name things in errors.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nvcache::os::locks::Mutex;

use super::{Access, Directory, FileSystem, Lock, NamedFile};
use crate::{Error, Result, error};

/// An open directory. Its clones share one handle, and so one lock.
#[derive(Clone)]
pub struct Dir {
    fs: Arc<dyn FileSystem>,
    /// `None` once it is closed.
    handle: Arc<Mutex<Option<Arc<dyn Directory>>>>,
    path: PathBuf,
}

fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|e| error::io(path, "resolve", e))
}

fn create_with_ancestors(fs: &dyn FileSystem, path: &Path) -> Result<()> {
    let mut result = fs.create_dir(path);
    if let (Err(e), Some(parent)) = (&result, path.parent())
        && e.kind() == ErrorKind::NotFound
    {
        create_with_ancestors(fs, parent)?;
        result = fs.create_dir(path);
    }
    match result {
        Err(e) if e.kind() == ErrorKind::AlreadyExists => Ok(()),
        other => other.map_err(|e| error::io(path, "create the directory", e)),
    }
}

/// `None` in place of the error for a name that stands for nothing.
fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::StaleNetworkFileHandle) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

impl Dir {
    /// Opens a directory that exists.
    pub fn new(fs: Arc<dyn FileSystem>, path: &Path) -> Result<Self> {
        let path = absolute(path)?;
        match fs.open_dir(&path) {
            Ok(handle) => Ok(Self { fs, handle: Arc::new(Mutex::new(Some(handle.into()))), path }),
            Err(e) if e.kind() == ErrorKind::NotFound => Err(Error::NotFound { path }),
            Err(e) => Err(error::io(&path, "open the directory", e)),
        }
    }

    /// Opens a directory, after creating it and its ancestors if they are missing.
    pub fn create(fs: Arc<dyn FileSystem>, path: &Path) -> Result<Self> {
        let path = absolute(path)?;
        create_with_ancestors(&*fs, &path)?;
        Self::new(fs, &path)
    }

    /// The absolute path that it was opened by.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn handle(&self) -> Result<Arc<dyn Directory>> {
        self.handle.lock().clone().ok_or(Error::Closed)
    }

    /// One that is closed by itself. The lock lasts until both are.
    pub fn share(&self) -> Result<Self> {
        Ok(Self { handle: Arc::new(Mutex::new(Some(self.handle()?))), ..self.clone() })
    }

    /// Lets go of the directory and its lock, for all clones.
    pub fn close(&self) {
        let handle = self.handle.lock().take();
        drop(handle);
    }

    fn locked(&self) -> Error {
        Error::Locked { path: self.path.clone() }
    }

    fn locking(&self, path: &Path, result: io::Result<()>) -> Result<()> {
        result.map_err(|e| match e.kind() {
            ErrorKind::WouldBlock => self.locked(),
            _ => error::io(path, "lock", e),
        })
    }

    /// Takes the directory's lock, which only this host sees, or changes its kind.
    pub fn lock(&self, kind: Lock) -> Result<()> {
        self.locking(&self.path, self.handle()?.lock(kind))
    }

    /// Takes its second lock, which tells [`Dir::holder`] who has it.
    pub fn sign(&self, kind: Lock) -> Result<()> {
        self.locking(&self.path, self.handle()?.sign(kind))
    }

    /// The process that keeps others out, if that can be found out.
    pub fn holder(&self) -> Option<u32> {
        self.handle().ok()?.holder()
    }

    /// The names of its files, sorted.
    pub fn list(&self) -> Result<Vec<String>> {
        let mut names = self.handle()?.list().map_err(|e| error::io(&self.path, "list", e))?;
        names.sort();
        Ok(names)
    }

    /// Opens one of its files.
    pub fn open(&self, name: &str, access: Access, direct: bool) -> Result<NamedFile> {
        let path = self.path.join(name);
        match self.handle()?.open(name, access, direct) {
            Ok(file) => Ok(NamedFile::new(file, path)),
            Err(e) if direct && e.kind() == ErrorKind::Unsupported => {
                Err(Error::DirectIoUnsupported { path })
            }
            Err(e) if matches!(access, Access::Create(_)) => Err(error::io(&path, "create", e)),
            Err(e) => Err(error::io(&path, "open", e)),
        }
    }

    /// Opens one of its files, and takes the lock that keeps out users on other hosts too. Only
    /// the holder of that lock renames or removes the file, so the name stays its own.
    pub fn open_locked(&self, name: &str, access: Access, direct: bool) -> Result<NamedFile> {
        let file = self.open(name, access, direct).map_err(|error| match &error {
            Error::Io { cause, .. } if cause.kind() == ErrorKind::AlreadyExists => self.locked(),
            _ => error,
        })?;
        self.locking(file.path(), file.lock())?;
        if self.holds(name, &file)? { Ok(file) } else { Err(self.locked()) }
    }

    /// Whether a file has this name.
    pub fn has(&self, name: &str) -> Result<bool> {
        Ok(self.id_of(name)?.is_some())
    }

    /// Whether it has a file of that name with no bytes. That takes no permission to read the file.
    pub fn has_empty(&self, name: &str) -> Result<bool> {
        Ok(self.status_of(name)?.is_some_and(|status| status.is_empty))
    }

    /// Whether `name` still stands for `file`.
    pub fn holds(&self, name: &str, file: &NamedFile) -> Result<bool> {
        let Some(id) = self.id_of(name)? else { return Ok(false) };
        match file.status() {
            Err(Error::Io { cause, .. }) if cause.kind() == ErrorKind::StaleNetworkFileHandle => {
                Ok(false)
            }
            status => Ok(status?.id == id),
        }
    }

    fn id_of(&self, name: &str) -> Result<Option<(u64, u64)>> {
        Ok(self.status_of(name)?.map(|status| status.id))
    }

    fn status_of(&self, name: &str) -> Result<Option<super::Status>> {
        if_found(self.handle()?.status(name))
            .map_err(|e| error::io(&self.path.join(name), "examine", e))
    }

    /// Renames one of its files.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.handle()?.rename(from, to).map_err(|e| error::io(&self.path.join(from), "rename", e))
    }

    /// Removes one of its files, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        let removed = if_found(self.handle()?.remove(name));
        removed.map(drop).map_err(|e| error::io(&self.path.join(name), "remove", e))
    }

    /// Makes its entries durable. A failure is always [`Error::Halted`].
    pub fn sync(&self) -> Result<()> {
        self.handle()?.sync().map_err(|e| error::halted(error::io(&self.path, "sync", e)))
    }

    /// Makes the way to the directory durable, whoever created it.
    pub fn sync_ancestors(&self) -> Result<()> {
        let (mut dir, mut path) = (self.handle()?, self.path.clone());
        loop {
            path.push("..");
            // A directory that we may not open, or that cannot be synced, holds no entry of ours.
            dir = match dir.parent() {
                Ok(Some(parent)) => parent.into(),
                Ok(None) => return Ok(()),
                Err(e) if e.kind() == ErrorKind::PermissionDenied => return Ok(()),
                Err(e) => return Err(error::io(&path, "open the directory", e)),
            };
            if let Err(e) = dir.sync()
                && !matches!(
                    e.kind(),
                    ErrorKind::PermissionDenied
                        | ErrorKind::InvalidInput
                        | ErrorKind::ReadOnlyFilesystem
                )
            {
                return Err(error::halted(error::io(&path, "sync", e)));
            }
        }
    }

    /// Random bytes.
    pub fn random<const N: usize>(&self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fs.entropy(&mut bytes).map_err(|e| error::io(&self.path, "draw a salt for", e))?;
        Ok(bytes)
    }
}
