//! The operating system's files. No call goes past the process's file-size limit, since that would
//! raise a signal which ends it.

use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nvcache::os::{Unshared, check_file_size_limit};

use super::direct::Direct;
use super::mapping::Mapping;
use super::os::status_of;
#[cfg(target_os = "linux")]
use super::page_cache::PageCache;
use super::{Access, File, Lock, Status, lock};

/// Part of the format: every release must lock the same bytes.
const LOCKED_BYTE: u64 = 1 << 62;
const FIRST_MARK: u64 = LOCKED_BYTE + (1 << 60);

pub(super) struct OsFile {
    file: Unshared,
    access: Access,
    direct: Option<Direct>,
    mapping: Option<Mapping>,
    #[cfg(target_os = "linux")]
    page_cache: std::sync::OnceLock<Box<PageCache>>,
    locked: AtomicBool,
    sync_failed: AtomicBool,
}

impl OsFile {
    pub fn new(file: Unshared, access: Access, direct: bool) -> io::Result<Self> {
        let direct = direct.then(|| Direct::enable(file.get()?)).transpose()?;
        let (locked, sync_failed) = Default::default();
        Ok(Self {
            file,
            access,
            direct,
            mapping: None,
            #[cfg(target_os = "linux")]
            page_cache: Default::default(),
            locked,
            sync_failed,
        })
    }

    #[cfg(target_os = "linux")]
    fn page_cache(&self) -> Option<(&PageCache, &fs::File)> {
        let file = self.file.get().ok().filter(|_| self.direct.is_none())?;
        Some((self.page_cache.get_or_init(|| Box::new(PageCache::new(file))), file))
    }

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

    /// Checks the limit for a write that ends at `end`. A direct one goes on to its sector's end.
    fn check_limit(&self, end: u64) -> io::Result<()> {
        check_file_size_limit(self.direct.as_ref().map_or(end, |direct| direct.sector_end(end)))
    }
}

impl Drop for OsFile {
    fn drop(&mut self) {
        let Ok(file) = self.file.get() else { return };
        // A mapped file is a log, whose pages would only push others out of the kernel's cache.
        // After a failed sync, though, they may be the only copy that a recovery can get.
        if self.mapping.take().is_some() && !self.sync_failed.load(Relaxed) {
            #[cfg(target_os = "linux")]
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
        if self.locked.load(Relaxed) {
            lock::release(file);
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

/// On Linux, a file system that refuses ranges has no locks, and the directory's has to do.
fn lock_without_ranges(file: &fs::File, kind: Lock) -> io::Result<()> {
    if cfg!(target_os = "linux") { Ok(()) } else { lock::set_whole(file, kind) }
}

impl File for OsFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.direct {
            Some(direct) => direct.read(self.file.get()?, buf, offset),
            None => self.file.get()?.read_exact_at(buf, offset),
        }
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let file = self.file.get()?;
        if self.mapping.as_ref().is_some_and(|mapping| mapping.try_write(buf, offset)) {
            return Ok(());
        }
        self.check_limit(offset + buf.len() as u64)?;
        match &self.direct {
            Some(direct) => direct.write(file, buf, offset),
            None => file.write_all_at(buf, offset),
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.get()?.metadata()?.len())
    }

    fn status(&self) -> io::Result<Status> {
        Ok(status_of(rustix::fs::fstat(self.file.get()?)?))
    }

    fn lock(&self) -> io::Result<()> {
        let kind = if self.access == Access::Read { Lock::Shared } else { Lock::Exclusive };
        self.locked.store(true, Relaxed);
        match lock::set(self.file.get()?, LOCKED_BYTE..LOCKED_BYTE + 1, Some(kind)) {
            Err(e) if e.kind() == ErrorKind::Unsupported => {
                lock_without_ranges(self.file.get()?, kind)
            }
            other => other,
        }
    }

    fn mark(&self, mark: u64) -> io::Result<()> {
        self.locked.store(true, Relaxed);
        lock::set(self.file.get()?, FIRST_MARK + mark..FIRST_MARK + mark + 1, Some(Lock::Shared))
    }

    fn find_mark(&self, marks: Range<u64>) -> io::Result<Option<u64>> {
        let bytes = FIRST_MARK + marks.start..FIRST_MARK + marks.end;
        Ok(lock::find(self.file.get()?, bytes)?.map(|byte| byte - FIRST_MARK))
    }

    fn allocate(&self, from: u64, to: u64) -> io::Result<()> {
        self.check_limit(to)?;
        match fallocate(self.file.get()?, from, to) {
            Err(e) if e.kind() == ErrorKind::Unsupported => self.fill_with_zeros(to),
            other => other,
        }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        assert!(self.mapping.is_none(), "a mapped file keeps its size");
        self.file.get()?.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        let file = self.file.get()?;
        self.mapping.as_ref().inspect(|mapping| mapping.release_written());
        file.sync_data().inspect_err(|_| self.sync_failed.store(true, Relaxed))
    }

    fn map(&mut self) {
        self.mapping =
            self.file.get().ok().filter(|_| self.direct.is_none()).and_then(Mapping::new);
    }

    fn sector_size(&self) -> u64 {
        self.direct.as_ref().map_or(1, Direct::sector_size)
    }

    fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> io::Result<()> {
        let file = self.file.get()?;
        if self.direct.as_ref().is_some_and(|direct| direct.try_read_many(file, parts)) {
            return Ok(());
        }
        parts.iter_mut().try_for_each(|(buf, offset)| self.read_at(buf, *offset))
    }

    #[cfg(target_os = "linux")]
    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.page_cache().is_some_and(|(cache, file)| cache.read(file, buf, offset))
    }

    #[cfg(target_os = "linux")]
    fn cache_soon(&self, range: Range<u64>) {
        self.page_cache().inspect(|(cache, file)| cache.fetch(file, range));
    }

    fn write_many(&self, parts: &[(&[u8], u64)]) -> io::Result<()> {
        if let Some(direct) = &self.direct {
            let ends = parts.iter().map(|(buf, offset)| offset + buf.len() as u64);
            self.check_limit(ends.max().unwrap_or(0))?;
            if direct.try_write_many(self.file.get()?, parts) {
                return Ok(());
            }
        }
        parts.iter().try_for_each(|&(buf, offset)| self.write_at(buf, offset))
    }

    fn prepare(&self, range: Range<u64>) {
        if let Some(mapping) = &self.mapping {
            mapping.prepare(range);
        }
    }
}
