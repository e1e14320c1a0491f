//! Claiming a file for a tier.
//!
//! Nothing is written until the file is locked and known to be empty or ours, and a crash at any
//! moment leaves it empty or ours. A failure leaves an old tier's blocks as they were.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::MAGIC;
use crate::error::{Error, Result};
use crate::geometry::PAGE;
use crate::medium::Facts;
use crate::os::{Unshared, check_file_size_limit};

/// A locked regular file or devdax device.
pub(super) struct TierFile {
    pub file: Arc<Unshared>,
    pub path: PathBuf,
    pub facts: Facts,
}

impl TierFile {
    pub fn open(path: &Path) -> Result<Self> {
        check_place(path, Path::new("/dev"))?;
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        let unshared = Unshared::open(|| options.open(path)).map_err(Error::io("open", path))?;
        let file = unshared.get().map_err(Error::io("open", path))?;
        let facts = Facts::of(file).map_err(Error::io("examine", path))?;
        let regular = file.metadata().map_err(Error::io("examine", path))?.is_file();
        if !regular && facts.devdax.is_none() {
            let remedy = "a tier is a regular file or a devdax device";
            return Err(Error::NotATier { path: path.into(), remedy });
        }
        match file.try_lock() {
            Ok(()) => Ok(Self { file: Arc::new(unshared), path: path.into(), facts }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked { path: path.into() }),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", path)(cause)),
        }
    }

    /// Marks a regular file as a tier and gives its first `size` bytes real space.
    pub fn claim(&self, size: u64) -> Result<()> {
        let explained = |cause: io::Error| match self.is_poison(&cause) {
            true => io::Error::other("its first page has a media error: remove it"),
            false => cause,
        };
        let is_ours = self.file.get().and_then(is_empty_or_ours).map_err(explained);
        if !is_ours.map_err(Error::io("read", &self.path))? {
            let remedy = "choose another path, or remove it";
            return Err(Error::NotATier { path: self.path.clone(), remedy });
        }
        self.resize(size, |file| mark_and_allocate(file, size, &self.facts))
    }

    /// Marks the last page, and cuts off the rest of a larger tier. That cannot be undone, so it
    /// comes after all else that may fail.
    pub fn end_at(&self, size: u64) -> Result<()> {
        self.resize(size, |file| {
            // The first page is mark enough, if this one has a media error.
            match mark(file, size - PAGE as u64) {
                Err(cause) if self.is_poison(&cause) => {}
                outcome => outcome?,
            }
            if file.metadata()?.len() > size { file.set_len(size) } else { Ok(()) }
        })
    }

    /// The size of the file system that it is on, if that is known.
    pub fn drive_size(&self) -> Option<u64> {
        let system = rustix::fs::fstatvfs(self.file.get().ok()?).ok()?;
        Some(system.f_blocks.saturating_mul(system.f_frsize)).filter(|&size| size > 0)
    }

    fn is_poison(&self, cause: &io::Error) -> bool {
        // A read gives the first, and a write that cannot clear the line the second.
        self.facts.dax && matches!(cause.raw_os_error(), Some(libc::EIO | libc::EFAULT))
    }

    fn resize(&self, size: u64, change: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        self.file.get().and_then(change).map_err(|cause| match is_out_of_space(&cause) {
            true => Error::NoSpace { path: self.path.clone(), size },
            false => Error::io("allocate", &self.path)(cause),
        })
    }
}

impl Drop for TierFile {
    fn drop(&mut self) {
        // Closing is not enough while a child that has yet to exec still has the descriptor.
        _ = self.file.get().and_then(File::unlock);
    }
}

/// Refuses a block device, and a file among the device nodes in `devices`: those are kept in RAM,
/// so a mistyped name would become a tier that eats it. What is mounted below them is allowed.
fn check_place(path: &Path, devices: &Path) -> Result<()> {
    let kind = fs::metadata(path).map(|found| found.file_type()).ok();
    if kind.is_some_and(|kind| kind.is_block_device()) {
        let remedy = "it is a block device, so mount a file system on it, with `-o dax` if it is \
                      persistent memory, and name a file there";
        return Err(Error::NotATier { path: path.into(), remedy });
    }
    // A link to a device that is not there would be followed, and the file made at its end.
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    let end = std::iter::successors(std::path::absolute(path).ok(), follow).take(40).last();
    let dir = end.and_then(|end| end.parent()?.canonicalize().ok());
    let mount = |dir: &Path| fs::metadata(dir).map(|found| found.dev()).ok();
    let is_among_devices = |dir: PathBuf| match dir.strip_prefix(devices) {
        // Some containers make /dev/shm a plain directory.
        Ok(below) => !below.starts_with("shm") && mount(&dir) == mount(devices),
        Err(_) => false,
    };
    if kind.is_none_or(|kind| kind.is_file()) && dir.is_some_and(is_among_devices) {
        let path = path.display();
        let detail = format!("there is no device {path}: `daxctl list` shows the devdax devices");
        return Err(Error::InvalidInput { detail });
    }
    Ok(())
}

fn is_out_of_space(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
    )
}

fn is_empty_or_ours(file: &File) -> io::Result<bool> {
    let len = file.metadata()?.len();
    let last_page = len.saturating_sub(PAGE as u64);
    Ok(has_magic(file, 0, len.min(MAGIC.len() as u64) as usize)?
        || (last_page > 0 && has_magic(file, last_page, MAGIC.len())?))
}

fn has_magic(file: &File, offset: u64, len: usize) -> io::Result<bool> {
    let mut found = MAGIC;
    file.read_exact_at(&mut found[..len], offset)?;
    Ok(found == MAGIC)
}

/// Writes only if need be, since on a copy-on-write file system even an overwrite takes space.
fn mark(file: &File, offset: u64) -> io::Result<()> {
    match has_magic(file, offset, MAGIC.len()) {
        Ok(true) => Ok(()),
        _ => file.write_all_at(&MAGIC, offset),
    }
}

fn mark_and_allocate(file: &File, size: u64, facts: &Facts) -> io::Result<()> {
    check_file_size_limit(size)?;
    // Asking first spares the file system's other users a moment without space.
    let (metadata, system) = (file.metadata()?, rustix::fs::fstatvfs(file)?);
    let (len, allocated) = (metadata.len(), metadata.blocks() * 512);
    let available = system.f_bavail.saturating_mul(system.f_frsize);
    if system.f_blocks > 0 && size.saturating_sub(allocated) > available {
        return Err(ErrorKind::StorageFull.into());
    }

    mark(file, 0)?;
    file.sync_data()?;
    let seems_complete = len >= size && allocated >= len;
    // tmpfs would visit every page to find nothing missing, and its count of blocks is exact.
    if seems_complete && facts.in_memory {
        return Ok(());
    }
    match allocate(file, size) {
        // XFS wants some free space even to find that nothing is missing.
        Err(cause) if seems_complete && is_out_of_space(&cause) => Ok(()),
        Err(cause) => file.set_len(len.max(MAGIC.len() as u64)).and(Err(cause)),
        Ok(()) => Ok(()),
    }
}

/// Backs every byte with space, since a store to a hole of a full file system raises SIGBUS.
fn allocate(file: &File, size: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags, fallocate};
        use rustix::io::{Errno, retry_on_intr};
        const PIECE: u64 = 2 << 20;

        let fill = |at, len| retry_on_intr(|| fallocate(file, FallocateFlags::empty(), at, len));
        match fill(0, size) {
            Err(Errno::OPNOTSUPP) => {}
            // XFS wants the whole range to be free, however much of it the file has already.
            Err(Errno::NOSPC | Errno::DQUOT) => {
                let mut pieces = (0..size).step_by(PIECE as usize);
                return Ok(pieces.try_for_each(|at| fill(at, PIECE.min(size - at)))?);
            }
            result => return Ok(result?),
        }
    }
    allocate_by_writing(file, size)
}

fn allocate_by_writing(file: &File, size: u64) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.len() >= size && metadata.blocks() * 512 >= metadata.len() {
        return Ok(());
    }
    file.set_len(size.max(metadata.len()))?;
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
    fn a_device_that_is_not_there_is_refused_under_any_name() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path().canonicalize().unwrap();
        let (devices, link) = (root.join("dev"), root.join("link"));
        fs::create_dir_all(devices.join("shm")).unwrap();
        fs::write(devices.join("dax1.0"), MAGIC).unwrap();
        std::os::unix::fs::symlink("dev/dax0.0", &link).unwrap();
        for name in ["dev/dax0.0", "dev/dax1.0", "dev/shm/../dax0.0", "link"] {
            let error = check_place(&root.join(name), &devices).unwrap_err();
            assert!(error.to_string().starts_with("there is no device"), "{name}: {error}");
        }
        for name in ["dev/shm/tier", "tier"] {
            check_place(&root.join(name), &devices).unwrap();
        }
    }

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
