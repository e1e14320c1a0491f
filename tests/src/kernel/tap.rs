//! The operating system's files, behind a tap that can stop a database as a kill would, or leave
//! out some of its syncs. Everything else passes through, mappings and direct I/O included.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tierstone_blockmgr::fs::{Access, Directory, File, FileSystem, Lock, OsFileSystem, Status};

/// Syncs that report success and do nothing. A test that then loses no data proves nothing.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Omission {
    /// Those of the log
    LogSyncs,
    /// Those of the data file
    DataSyncs,
}

/// The file system of one opening of a database.
#[derive(Clone, Debug)]
pub struct Tap {
    omission: Option<Omission>,
    killed: Arc<AtomicBool>,
}

impl Tap {
    /// One that passes every call but those omitted.
    pub fn new(omission: Option<Omission>) -> Self {
        Self { omission, killed: Arc::default() }
    }

    /// Fails every later call. What has been written stays in the page cache.
    pub fn kill(&self) {
        self.killed.store(true, SeqCst);
    }

    fn around<T: ?Sized>(&self, inner: Box<T>, omits_syncs: bool) -> Box<Tapped<T>> {
        Box::new(Tapped { tap: self.clone(), inner, omits_syncs })
    }
}

struct Tapped<T: ?Sized> {
    tap: Tap,
    inner: Box<T>,
    omits_syncs: bool,
}

impl<T: ?Sized> Tapped<T> {
    fn alive(&self) -> io::Result<&T> {
        match self.tap.killed.load(SeqCst) {
            true => Err(io::Error::other("the process has been killed")),
            false => Ok(&self.inner),
        }
    }
}

impl FileSystem for Tap {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsFileSystem.create_dir(path)
    }

    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Directory>> {
        Ok(self.around(OsFileSystem.open_dir(path)?, false))
    }
}

impl Directory for Tapped<dyn Directory> {
    fn open(&self, name: &str, access: Access, direct: bool) -> io::Result<Box<dyn File>> {
        let omits_syncs = self.tap.omission.is_some_and(|omission| match omission {
            Omission::LogSyncs => name.ends_with(".log"),
            Omission::DataSyncs => name == "data.tierstone",
        });
        Ok(self.tap.around(self.alive()?.open(name, access, direct)?, omits_syncs))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.alive()?.list()
    }

    fn status(&self, name: &str) -> io::Result<Status> {
        self.alive()?.status(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.alive()?.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.alive()?.remove(name)
    }

    fn sync(&self) -> io::Result<()> {
        self.alive()?.sync()
    }

    fn lock(&self, kind: Lock) -> io::Result<()> {
        self.alive()?.lock(kind)
    }

    fn parent(&self) -> io::Result<Option<Box<dyn Directory>>> {
        // Above the mount is the machine's own disk, whose syncs would only take time.
        let dir = self.alive()?;
        let is_mount = dir.status("..")?.id.0 != dir.status(".")?.id.0;
        let parent = if is_mount { None } else { dir.parent()? };
        Ok(parent.map(|parent| self.tap.around(parent, false) as _))
    }
}

impl File for Tapped<dyn File> {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.alive()?.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.alive()?.write_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.alive()?.size()
    }

    fn status(&self) -> io::Result<Status> {
        self.alive()?.status()
    }

    fn lock(&self) -> io::Result<()> {
        self.alive()?.lock()
    }

    fn mark(&self, mark: u64) -> io::Result<()> {
        self.alive()?.mark(mark)
    }

    fn find_mark(&self, marks: Range<u64>) -> io::Result<Option<u64>> {
        self.alive()?.find_mark(marks)
    }

    fn allocate(&self, from: u64, to: u64) -> io::Result<()> {
        self.alive()?.allocate(from, to)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.alive()?.truncate(size)
    }

    fn sync(&self) -> io::Result<()> {
        let file = self.alive()?;
        if self.omits_syncs { Ok(()) } else { file.sync() }
    }

    fn map(&mut self) {
        self.inner.map();
    }

    fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> io::Result<()> {
        self.alive()?.read_many(parts)
    }

    fn write_many(&self, parts: &[(&[u8], u64)]) -> io::Result<()> {
        self.alive()?.write_many(parts)
    }

    fn prepare(&self, range: Range<u64>) {
        self.inner.prepare(range);
    }
}
