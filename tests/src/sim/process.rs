//! The file trait, as one process sees the simulated disk.

use std::fmt;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tierstone_blockmgr::fs::{Access, Directory, File, FileSystem, Lock, Status};

use super::disk::{Disk, Pause, stopped};
use super::inode::Inode;
use super::locks::{Lockable, Locks, Owner};
use super::{Call, Fault};

#[derive(Clone)]
pub(super) struct Process {
    pub disk: Arc<Mutex<Disk>>,
    pub id: u64,
}

impl Process {
    /// Makes one call. A kill comes before or after it; `spoil` is what else a fault leaves behind.
    fn call<R>(
        &self,
        call: Call,
        work: impl FnOnce(&mut Disk) -> io::Result<R>,
        spoil: impl FnOnce(&mut Disk, Fault),
    ) -> io::Result<R> {
        let mut disk = self.disk.lock();
        *disk.calls.entry(call).or_default() += 1;
        if let Some(Pause { meeting, .. }) = disk.pause.take_if(|pause| pause.holds_up(call)) {
            MutexGuard::unlocked(&mut disk, || (meeting.wait(), meeting.wait()));
        }
        if disk.process != self.id {
            return Err(stopped());
        }
        let Some(fault) = disk.strike(call) else { return work(&mut disk) };
        match fault {
            Fault::Kill if disk.rng.bool() => drop(work(&mut disk)),
            Fault::Panic => {}
            _ => spoil(&mut disk, fault),
        }
        Err(match fault {
            Fault::Kill => {
                disk.kill();
                stopped()
            }
            Fault::Error => io::Error::other("an injected I/O error"),
            Fault::NoSpace => ErrorKind::StorageFull.into(),
            Fault::Panic => panic!("an injected panic"),
        })
    }

    fn atomic<R>(
        &self,
        call: Call,
        work: impl FnOnce(&mut Disk) -> io::Result<R>,
    ) -> io::Result<R> {
        self.call(call, work, |_, _| {})
    }

    /// A call about marks, which moves no data, and which no fault strikes.
    fn marking<R>(&self, work: impl FnOnce(&mut Locks) -> io::Result<R>) -> io::Result<R> {
        match &mut *self.disk.lock() {
            disk if disk.process != self.id => Err(stopped()),
            disk if !disk.has_marks => Err(ErrorKind::Unsupported.into()),
            disk => work(&mut disk.locks),
        }
    }

    fn new_owner(&self) -> Owner {
        self.disk.lock().locks.new_owner()
    }

    /// Undoes something of this process, unless its death has done so.
    fn release(&self, undo: impl FnOnce(&mut Disk)) {
        let mut disk = self.disk.lock();
        if disk.process == self.id {
            undo(&mut disk);
        }
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "simulated process {}", self.id)
    }
}

impl FileSystem for Process {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.atomic(Call::Other, |disk| {
            if disk.entry(path).is_ok() {
                return Err(ErrorKind::AlreadyExists.into());
            }
            let (parent, name) = disk.parent(path)?;
            parent.change((None, Some((name, None))));
            disk.dirs.insert(path.into(), Default::default());
            Ok(())
        })
    }

    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Directory>> {
        self.atomic(Call::Other, |disk| disk.dir(path).map(drop))?;
        Ok(Box::new(OpenDir { process: self.clone(), path: path.into(), owner: self.new_owner() }))
    }

    fn entropy(&self, bytes: &mut [u8]) -> io::Result<()> {
        self.disk.lock().rng.fill(bytes);
        Ok(())
    }
}

/// No directory is ever renamed here, so its path serves as its handle.
struct OpenDir {
    process: Process,
    path: PathBuf,
    owner: Owner,
}

impl Drop for OpenDir {
    fn drop(&mut self) {
        self.process.release(|disk| disk.locks.release(self.owner));
    }
}

fn status_of(inode: u64) -> Status {
    Status { id: (0, inode), ..Status::default() }
}

impl Directory for OpenDir {
    fn open(&self, name: &str, access: Access, _: bool) -> io::Result<Box<dyn File>> {
        let create = matches!(access, Access::Create(_));
        let inode =
            self.process.atomic(if create { Call::Allocate } else { Call::Other }, |disk| {
                let inode = match disk.entry(&self.path.join(name)) {
                    Ok(_) if create => return Err(ErrorKind::AlreadyExists.into()),
                    Ok(entry) => entry.ok_or(ErrorKind::IsADirectory)?,
                    Err(_) if create => {
                        disk.next_inode += 1;
                        let inode = disk.next_inode;
                        disk.dir(&self.path)?.change((None, Some((name.into(), Some(inode)))));
                        disk.inodes.insert(inode, Inode::default());
                        inode
                    }
                    Err(error) => return Err(error),
                };
                *disk.handles.entry(inode).or_default() += 1;
                Ok(inode)
            })?;
        let owner = self.process.new_owner();
        Ok(Box::new(Handle { process: self.process.clone(), owner, inode, access, mapped: false }))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let list = |disk: &mut Disk| Ok(disk.dir(&self.path)?.entries.keys().cloned().collect());
        self.process.atomic(Call::Other, list)
    }

    fn status(&self, name: &str) -> io::Result<Status> {
        let entry = self.process.atomic(Call::Other, |disk| disk.entry(&self.path.join(name)))?;
        Ok(status_of(entry.unwrap_or(0)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.process.atomic(Call::Other, |disk| {
            let entry = disk.entry(&self.path.join(from))?;
            disk.dir(&self.path)?.change((Some(from.into()), Some((to.into(), entry))));
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.process.atomic(Call::Other, |disk| {
            disk.entry(&self.path.join(name))?;
            disk.dir(&self.path)?.change((Some(name.into()), None));
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.process.atomic(Call::SyncDir, |disk| {
            disk.dir(&self.path)?.sync();
            disk.forget_unreachable();
            Ok(())
        })
    }

    fn lock(&self, kind: Lock) -> io::Result<()> {
        let dir = Lockable::Directory(self.path.clone());
        self.process.atomic(Call::Other, |disk| disk.locks.take(self.owner, dir, kind))
    }

    fn parent(&self) -> io::Result<Option<Box<dyn Directory>>> {
        self.path.parent().map(|parent| self.process.open_dir(parent)).transpose()
    }
}

struct Handle {
    process: Process,
    owner: Owner,
    inode: u64,
    access: Access,
    mapped: bool,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.process.release(|disk| {
            *disk.handles.get_mut(&self.inode).expect("it is open") -= 1;
            disk.locks.release(self.owner);
            disk.handles.retain(|_, count| *count > 0);
        });
    }
}

impl File for Handle {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.process.atomic(Call::Read, |disk| {
            disk.bytes_moved += buf.len() as u64;
            let bytes =
                disk.inode(self.inode).cached.get(offset as usize..offset as usize + buf.len());
            buf.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        assert_ne!(self.access, Access::Read, "a write to a file that is open for reading");
        let offset = offset as usize;
        let write = |disk: &mut Disk| {
            disk.grow(self.inode, offset + buf.len())?;
            disk.bytes_moved += buf.len() as u64;
            disk.inode(self.inode).write(buf, offset);
            Ok(())
        };
        let cut_short = |disk: &mut Disk, _| {
            let cut = disk.rng.usize(..buf.len().max(1));
            // A copy into a mapping may run in either direction. A system call stops at a sector.
            let part = match self.mapped {
                true if disk.rng.bool() => cut..buf.len(),
                true => 0..cut,
                false => 0..((offset + cut) / 512 * 512).saturating_sub(offset),
            };
            disk.inode(self.inode).write(&buf[part.clone()], offset + part.start);
        };
        self.process.call(if self.mapped { Call::Store } else { Call::Write }, write, cut_short)
    }

    fn size(&self) -> io::Result<u64> {
        self.process.atomic(Call::Other, |disk| Ok(disk.inode(self.inode).cached.len() as u64))
    }

    fn status(&self) -> io::Result<Status> {
        self.process.atomic(Call::Other, |_| Ok(status_of(self.inode)))
    }

    fn lock(&self) -> io::Result<()> {
        let kind = if self.access == Access::Read { Lock::Shared } else { Lock::Exclusive };
        let file = Lockable::File(self.inode);
        self.process.atomic(Call::Other, |disk| disk.locks.take(self.owner, file, kind))
    }

    fn mark(&self, mark: u64) -> io::Result<()> {
        let mark = Lockable::Mark(self.inode, mark);
        self.process.marking(|locks| locks.take(self.owner, mark, Lock::Shared))
    }

    fn find_mark(&self, marks: Range<u64>) -> io::Result<Option<u64>> {
        self.process.marking(|locks| Ok(locks.find_mark(self.owner, self.inode, marks)))
    }

    fn allocate(&self, _: u64, to: u64) -> io::Result<()> {
        self.process.atomic(Call::Allocate, |disk| disk.grow(self.inode, to as usize))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.process.atomic(Call::Other, |disk| {
            disk.inode(self.inode).resize(size as usize);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        let sync = |disk: &mut Disk| {
            disk.inode(self.inode).sync();
            Ok(())
        };
        self.process.call(Call::Sync, sync, |disk, fault| {
            if fault != Fault::Kill {
                let mut rng = disk.rng.fork();
                disk.inode(self.inode).fail_sync(&mut rng);
                disk.failed_syncs += 1;
            }
        })
    }

    fn map(&mut self) {
        self.mapped = self.process.disk.lock().mapping;
    }
}
