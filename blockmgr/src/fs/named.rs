//! A file that knows its path, and puts it in its errors.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::{File, Status};
#[cfg(doc)]
use crate::Error;
use crate::{Result, error};

/// An open file. See [`File`] for what each call does.
pub struct NamedFile {
    file: Box<dyn File>,
    path: PathBuf,
}

impl NamedFile {
    pub(super) fn new(file: Box<dyn File>, path: PathBuf) -> Self {
        Self { file, path }
    }

    pub(super) fn lock(&self) -> io::Result<()> {
        self.file.lock()
    }

    pub(crate) fn mark(&self, mark: u64) -> Result<()> {
        self.named("lock", self.file.mark(mark))
    }

    pub(crate) fn find_mark(&self, marks: Range<u64>) -> Result<Option<u64>> {
        self.named("look for readers of", self.file.find_mark(marks))
    }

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

    pub(crate) fn sector_size(&self) -> u64 {
        self.file.sector_size()
    }

    /// Fills each buffer from its offset, and returns whether it could.
    pub(crate) fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> bool {
        self.file.read_many(parts).is_ok()
    }

    pub(crate) fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.file.read_cached(buf, offset)
    }

    pub(crate) fn cache_soon(&self, range: Range<u64>) {
        self.file.cache_soon(range);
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

    /// Which file it is, and who may use it.
    pub fn status(&self) -> Result<Status> {
        self.named("examine", self.file.status())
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
