//! Claiming a file for a tier.
//!
//! Nothing is written until the file is locked and known to be empty or ours, and a crash at any
//! moment leaves it empty or ours.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::{MAGIC, PAGE};
use crate::medium::Facts;
use crate::{Error, Result};

/// A locked regular file or devdax device.
pub(super) struct TierFile {
    pub file: File,
    pub path: PathBuf,
    pub facts: Facts,
}

impl TierFile {
    pub fn open(path: &Path) -> Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        let file = options.open(path).map_err(Error::io("open", path))?;
        let facts = Facts::of(&file).map_err(Error::io("examine", path))?;
        let regular = file.metadata().map_err(Error::io("examine", path))?.is_file();
        if !regular && facts.devdax_size.is_none() {
            return Err(Error::NotATier { path: path.into() });
        }
        match file.try_lock() {
            Ok(()) => Ok(Self { file, path: path.into(), facts }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked { path: path.into() }),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", path)(cause)),
        }
    }

    /// Marks a regular file as a tier and gives it `size` bytes of real space.
    pub fn claim(&self, size: u64) -> Result<()> {
        let path = self.path.clone();
        if !self.is_empty_or_ours().map_err(Error::io("read", &path))? {
            return Err(Error::NotATier { path });
        }
        self.mark_and_allocate(size).map_err(|cause| match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Error::NoSpace { path, size }
            }
            _ => Error::io("allocate", &path)(cause),
        })
    }

    fn is_empty_or_ours(&self) -> io::Result<bool> {
        let len = self.file.metadata()?.len();
        let last_page = len.saturating_sub(PAGE as u64);
        Ok(self.has_magic(0, len.min(MAGIC.len() as u64) as usize)?
            || (last_page > 0 && self.has_magic(last_page, MAGIC.len())?))
    }

    fn has_magic(&self, offset: u64, len: usize) -> io::Result<bool> {
        let mut found = MAGIC;
        self.file.read_exact_at(&mut found[..len], offset)?;
        Ok(found == MAGIC)
    }

    fn mark_and_allocate(&self, size: u64) -> io::Result<()> {
        // Asking first spares the file system's other users a moment without space.
        let metadata = self.file.metadata()?;
        let system = rustix::fs::fstatvfs(&self.file)?;
        let available = system.f_bavail.saturating_mul(system.f_frsize);
        if system.f_blocks > 0 && size.saturating_sub(metadata.blocks() * 512) > available {
            return Err(ErrorKind::StorageFull.into());
        }

        self.file.write_all_at(&MAGIC, 0)?;
        self.file.sync_data()?;
        if metadata.len() > size {
            self.file.set_len(size)?;
        }
        // tmpfs would visit every page to find nothing missing, and its count of blocks is exact.
        let complete =
            self.facts.in_memory && [metadata.len(), metadata.blocks() * 512] == [size; 2];
        if !complete && let Err(cause) = allocate(&self.file, size) {
            self.file.set_len(MAGIC.len() as u64)?;
            return Err(cause);
        }
        self.file.write_all_at(&MAGIC, size - PAGE as u64)
    }
}

impl Drop for TierFile {
    fn drop(&mut self) {
        // Closing is not enough while a forked child still has the descriptor.
        _ = self.file.unlock();
    }
}

/// Backs every byte with space, since a store to a hole of a full file system raises SIGBUS.
fn allocate(file: &File, size: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags, fallocate};
        use rustix::io::{Errno, retry_on_intr};
        match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, size)) {
            Err(Errno::OPNOTSUPP) => {}
            result => return Ok(result?),
        }
    }
    allocate_by_writing(file, size)
}

fn allocate_by_writing(file: &File, size: u64) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.len() == size && metadata.blocks() * 512 >= size {
        return Ok(());
    }
    file.set_len(size)?;
    let mut buffer = vec![0; 1 << 20];
    for offset in (0..size).step_by(buffer.len()) {
        let chunk = &mut buffer[..(size - offset).min(1 << 20) as usize];
        file.read_exact_at(chunk, offset)?;
        file.write_all_at(chunk, offset)?;
    }
    file.sync_data()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allocating_by_writing_fills_holes_and_keeps_contents() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"kept", 1_500_000).unwrap();
        allocate_by_writing(&file, 3 << 19).unwrap();

        let mut kept = [0; 4];
        file.read_exact_at(&mut kept, 1_500_000).unwrap();
        assert_eq!(&kept, b"kept");
        assert!(file.metadata().unwrap().blocks() * 512 >= 3 << 19);
    }
}
