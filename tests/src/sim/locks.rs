//! The locks and marks that open files and directories hold.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;

use tierstone_blockmgr::fs::Lock;

#[derive(Clone, PartialEq)]
pub(super) enum Lockable {
    Directory(PathBuf),
    File(u64),
    /// A file, and one of its marks.
    Mark(u64, u64),
}

/// One open file or directory.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Owner(u64);

#[derive(Clone, Default)]
pub(super) struct Locks {
    held: Vec<(Owner, Lockable, Lock)>,
    owners: u64,
}

impl Locks {
    pub fn new_owner(&mut self) -> Owner {
        self.owners += 1;
        Owner(self.owners)
    }

    /// As with `flock`, a lock that cannot change its kind is lost.
    pub fn take(&mut self, owner: Owner, what: Lockable, kind: Lock) -> io::Result<()> {
        self.held.retain(|held| (held.0, &held.1) != (owner, &what));
        let mut others = self.held.iter().filter(|held| held.1 == what);
        if others.any(|held| [held.2, kind].contains(&Lock::Exclusive)) {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.held.push((owner, what, kind));
        Ok(())
    }

    pub fn find_mark(&self, asker: Owner, file: u64, marks: Range<u64>) -> Option<u64> {
        self.held.iter().filter(|held| held.0 != asker).find_map(|held| match held.1 {
            Lockable::Mark(of, mark) if of == file && marks.contains(&mark) => Some(mark),
            _ => None,
        })
    }

    pub fn release(&mut self, owner: Owner) {
        self.held.retain(|held| held.0 != owner);
    }

    pub fn clear(&mut self) {
        self.held.clear();
    }
}
