//! The operating system's files.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::OFlags;

use super::direct::Direct;
use super::mapping::Mapping;
use super::{Access, DirLock, File, FileSystem};

/// The real file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsFileSystem;

fn open_dir(dir: &Path) -> io::Result<fs::File> {
    OpenOptions::new().read(true).custom_flags(OFlags::DIRECTORY.bits() as i32).open(dir)
}

impl FileSystem for OsFileSystem {
    fn open(&self, path: &Path, access: Access, direct: bool) -> io::Result<Box<dyn File>> {
        let file = OpenOptions::new()
            .read(true)
            .write(access != Access::Read)
            .create_new(access == Access::Create)
            .open(path)?;
        let direct = direct.then(|| Direct::enable(&file)).transpose()?;
        Ok(Box::new(OsFile { file, direct, mapping: None, sync_failed: AtomicBool::new(false) }))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        open_dir(dir)?.sync_all()
    }

    fn lock(&self, dir: &Path) -> io::Result<DirLock> {
        let dir = open_dir(dir)?;
        dir.try_lock()?;
        Ok(Box::new(Flock(dir)))
    }
}

struct Flock(fs::File);

impl Drop for Flock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor.
        let _ = self.0.unlock();
    }
}

struct OsFile {
    file: fs::File,
    direct: Option<Direct>,
    mapping: Option<Mapping>,
    sync_failed: AtomicBool,
}

impl OsFile {
    /// Allocates by writing, where the file system has no better way.
    fn fill_with_zeros(&self, to: u64) -> io::Result<()> {
        let zeros = vec![0; 1 << 16];
        let mut at = self.size()?;
        while at < to {
            let len = zeros.len().min((to - at) as usize);
            self.write_at(&zeros[..len], at)?;
            at += len as u64;
        }
        Ok(())
    }
}

impl Drop for OsFile {
    /// A mapped file is a log, whose pages would only push others out of the kernel's cache.
    /// After a failed sync, though, they may be the only copy that a recovery can get.
    fn drop(&mut self) {
        if self.mapping.take().is_some() && !self.sync_failed.load(Relaxed) {
            #[cfg(target_os = "linux")]
            let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }
}

#[cfg(target_os = "linux")]
fn fallocate(file: &fs::File, from: u64, to: u64) -> io::Result<()> {
    let flags = rustix::fs::FallocateFlags::empty();
    Ok(rustix::io::retry_on_intr(|| rustix::fs::fallocate(file, flags, from, to - from))?)
}

#[cfg(not(target_os = "linux"))]
fn fallocate(_: &fs::File, _: u64, _: u64) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

impl File for OsFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.direct {
            Some(direct) => direct.read(&self.file, buf, offset),
            None => self.file.read_exact_at(buf, offset),
        }
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        match (&self.direct, &self.mapping) {
            (Some(direct), _) => direct.write(&self.file, buf, offset),
            (None, Some(mapping)) if mapping.try_write(buf, offset) => Ok(()),
            _ => self.file.write_all_at(buf, offset),
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn allocate(&self, from: u64, to: u64) -> io::Result<()> {
        match fallocate(&self.file, from, to) {
            Err(e) if e.kind() == ErrorKind::Unsupported => self.fill_with_zeros(to),
            other => other,
        }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        assert!(self.mapping.is_none(), "a mapped file keeps its size");
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.mapping.as_ref().inspect(|mapping| mapping.release_written());
        self.file.sync_data().inspect_err(|_| self.sync_failed.store(true, Relaxed))
    }

    fn map(&mut self) {
        self.mapping = Mapping::new(&self.file);
    }

    fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> io::Result<()> {
        if self.direct.as_ref().is_some_and(|direct| direct.try_read_many(&self.file, parts)) {
            return Ok(());
        }
        parts.iter_mut().try_for_each(|(buf, offset)| self.read_at(buf, *offset))
    }

    fn write_many(&self, parts: &[(&[u8], u64)]) -> io::Result<()> {
        if self.direct.as_ref().is_some_and(|direct| direct.try_write_many(&self.file, parts)) {
            return Ok(());
        }
        parts.iter().try_for_each(|&(buf, offset)| self.write_at(buf, offset))
    }

    fn prepare(&self, range: Range<u64>) {
        if let Some(mapping) = &self.mapping {
            mapping.prepare(range);
        }
    }
}
