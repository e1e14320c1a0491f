//! The operating system's directories. A forked child gets none of their descriptors.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::Path;

use nvcache::os::Unshared;
use nvcache::os::locks::Mutex;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, Stat};
use rustix::io::retry_on_intr;

use super::os_file::OsFile;
use super::{Access, Directory, File, FileSystem, Lock, Permissions, Status, holder, lock};

/// The real file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsFileSystem;

impl FileSystem for OsFileSystem {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Directory>> {
        Ok(Box::new(OsDirectory::open_at(CWD, path)?))
    }
}

fn open_at(dir: impl AsFd, path: &Path, flags: OFlags, mode: u32) -> io::Result<fs::File> {
    let (flags, mode) = (flags | OFlags::CLOEXEC, Mode::from_raw_mode(mode as _));
    Ok(retry_on_intr(|| rustix::fs::openat(&dir, path, flags, mode))?.into())
}

#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
pub(super) fn status_of(stat: Stat) -> Status {
    let (mode, user, group) = (stat.st_mode as u32 & 0o777, stat.st_uid, stat.st_gid);
    let id = (stat.st_dev as u64, stat.st_ino as u64);
    Status { id, permissions: Permissions { mode, user, group }, is_empty: stat.st_size == 0 }
}

struct OsDirectory {
    handle: Unshared,
    /// Held to list it, which moves the descriptor's position.
    listing: Mutex<()>,
}

impl OsDirectory {
    fn open_at(dir: impl AsFd, path: &Path) -> io::Result<Self> {
        let handle = Unshared::open(|| open_at(&dir, path, OFlags::RDONLY | OFlags::DIRECTORY, 0))?;
        Ok(Self { handle, listing: Mutex::new(()) })
    }

    fn create(&self, name: &str, permissions: Option<Permissions>) -> io::Result<Unshared> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let mode = permissions.map_or(0o666, |_| Permissions::PRIVATE);
        let file = open_at(self.handle.get()?, name.as_ref(), flags, mode)?;
        permissions.inspect(|permissions| permissions.give_to(&file));
        Ok(Unshared::new(file))
    }
}

impl Drop for OsDirectory {
    fn drop(&mut self) {
        let _ = self.handle.get().map(lock::release);
    }
}

/// Every name in a directory, without another descriptor: there may be none to be had.
#[cfg(target_os = "linux")]
fn read_names(mut dir: &fs::File) -> io::Result<Vec<String>> {
    io::Seek::rewind(&mut dir)?;
    let (mut buffer, mut names) = (Vec::with_capacity(8 << 10), Vec::new());
    let mut entries = rustix::fs::RawDir::new(dir, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        names.push(entry?.file_name().to_string_lossy().into());
    }
    Ok(names)
}

#[cfg(not(target_os = "linux"))]
fn read_names(dir: &fs::File) -> io::Result<Vec<String>> {
    let entries = rustix::fs::Dir::read_from(dir)?;
    entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
}

impl Directory for OsDirectory {
    fn open(&self, name: &str, access: Access, direct: bool) -> io::Result<Box<dyn File>> {
        let open = |flags| Unshared::open(|| open_at(self.handle.get()?, name.as_ref(), flags, 0));
        let file = match access {
            Access::Read => open(OFlags::RDONLY),
            Access::Write => open(OFlags::RDWR),
            Access::Create(permissions) => self.create(name, permissions),
        };
        match OsFile::new(file?, access, direct) {
            Ok(file) => Ok(Box::new(file)),
            Err(error) if matches!(access, Access::Create(_)) => self.remove(name).and(Err(error)),
            Err(error) => Err(error),
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let _listing = self.listing.lock();
        match read_names(self.handle.get()?) {
            // The directory itself has been removed.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            names => Ok(names?.into_iter().filter(|name| name != "." && name != "..").collect()),
        }
    }

    fn status(&self, name: &str) -> io::Result<Status> {
        Ok(status_of(rustix::fs::statat(self.handle.get()?, name, AtFlags::empty())?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let dir = self.handle.get()?;
        Ok(rustix::fs::renameat(dir, from, dir, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(self.handle.get()?, name, AtFlags::empty())?)
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.get()?.sync_all()
    }

    fn lock(&self, kind: Lock) -> io::Result<()> {
        lock::set_whole(self.handle.get()?, kind)
    }

    fn sign(&self, kind: Lock) -> io::Result<()> {
        holder::sign(self.handle.get()?, kind)
    }

    fn holder(&self) -> Option<u32> {
        holder::find(self.handle.get().ok()?)
    }

    fn parent(&self) -> io::Result<Option<Box<dyn Directory>>> {
        if self.status("..")?.id == self.status(".")?.id {
            return Ok(None);
        }
        Ok(Some(Box::new(Self::open_at(self.handle.get()?, "..".as_ref())?)))
    }
}
