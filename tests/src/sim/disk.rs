//! The simulated machine: its directories and files, and the fault that it is waiting to inject.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Barrier};

use fastrand::Rng;

use super::inode::Inode;
use super::locks::Locks;
use super::{Call, Fault};

/// A file's number, or a directory.
pub(super) type Entry = Option<u64>;

/// One atomic change to a directory: a name to remove, and one to add.
type DirChange = (Option<String>, Option<(String, Entry)>);

#[derive(Clone, Default)]
pub(super) struct Directory {
    pub entries: BTreeMap<String, Entry>,
    durable: BTreeMap<String, Entry>,
    unsynced: Vec<DirChange>,
}

fn apply(entries: &mut BTreeMap<String, Entry>, (remove, add): DirChange) {
    if let Some(name) = remove {
        entries.remove(&name);
    }
    entries.extend(add);
}

impl Directory {
    pub fn change(&mut self, change: DirChange) {
        apply(&mut self.entries, change.clone());
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        self.durable.clone_from(&self.entries);
        self.unsynced.clear();
    }

    fn lose_power(&mut self, rng: &mut Rng) {
        for change in self.unsynced.drain(..).filter(|_| rng.bool()) {
            apply(&mut self.durable, change);
        }
        self.entries.clone_from(&self.durable);
    }
}

#[derive(Clone)]
pub(super) struct Plan {
    pub fault: Fault,
    pub only: Option<Call>,
    pub skip: u64,
}

#[derive(Clone)]
pub(super) struct Pause {
    pub call: Call,
    pub skip: u64,
    /// The call meets its test here twice: on arriving, and to go on.
    pub meeting: Arc<Barrier>,
}

impl Pause {
    /// Counts a call, and says whether it is the one.
    pub fn holds_up(&mut self, call: Call) -> bool {
        let is_due = call == self.call && self.skip == 0;
        self.skip = self.skip.saturating_sub((call == self.call).into());
        is_due
    }
}

#[derive(Clone)]
pub(super) struct Disk {
    pub rng: Rng,
    pub dirs: BTreeMap<PathBuf, Directory>,
    pub inodes: BTreeMap<u64, Inode>,
    pub next_inode: u64,
    /// How many handles each file has.
    pub handles: BTreeMap<u64, usize>,
    pub locks: Locks,
    pub has_marks: bool,
    /// Calls from any earlier process fail.
    pub process: u64,
    pub plan: Option<Plan>,
    pub pause: Option<Pause>,
    pub calls: BTreeMap<Call, u64>,
    pub faults: u64,
    pub failed_syncs: u64,
    pub capacity: Option<usize>,
    pub mapping: bool,
    pub bytes_moved: u64,
}

pub(super) fn stopped() -> io::Error {
    io::Error::other("the process has been killed")
}

impl Disk {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            mapping: rng.bool(),
            rng,
            dirs: [("/".into(), Directory::default())].into(),
            inodes: BTreeMap::new(),
            next_inode: 0,
            handles: BTreeMap::new(),
            locks: Locks::default(),
            has_marks: true,
            process: 0,
            plan: None,
            pause: None,
            calls: BTreeMap::new(),
            faults: 0,
            failed_syncs: 0,
            capacity: None,
            bytes_moved: 0,
        }
    }

    /// The fault that strikes this call, if any.
    pub fn strike(&mut self, call: Call) -> Option<Fault> {
        let plan = self.plan.as_mut().filter(|plan| plan.only.is_none_or(|only| only == call))?;
        let possible = match plan.fault {
            Fault::Kill => true,
            Fault::NoSpace => {
                matches!(call, Call::Write | Call::Allocate | Call::Sync | Call::SyncDir)
            }
            Fault::Error | Fault::Panic => call != Call::Store,
        };
        if !possible || plan.skip > 0 {
            plan.skip -= u64::from(possible);
            return None;
        }
        self.faults += 1;
        self.plan.take().map(|plan| plan.fault)
    }

    pub fn kill(&mut self) {
        self.process += 1;
        self.locks.clear();
        self.handles.clear();
    }

    pub fn lose_power(&mut self) {
        self.kill();
        self.dirs.values_mut().for_each(|dir| dir.lose_power(&mut self.rng));
        // Parents sort first, so a lost directory takes all below it along.
        for path in self.dirs.keys().skip(1).cloned().collect::<Vec<_>>() {
            if !self.entry(&path).is_ok_and(|entry| entry.is_none()) {
                self.dirs.remove(&path);
            }
        }
        self.forget_unreachable();
        self.inodes.values_mut().for_each(|inode| inode.lose_power(&mut self.rng));
    }

    /// Drops the files that no crash could bring back.
    pub fn forget_unreachable(&mut self) {
        let mut reachable: BTreeSet<u64> = self.handles.keys().copied().collect();
        for dir in self.dirs.values() {
            let added =
                dir.unsynced.iter().filter_map(|(_, add)| add.as_ref()).map(|(_, entry)| entry);
            reachable
                .extend(dir.entries.values().chain(dir.durable.values()).chain(added).flatten());
        }
        self.inodes.retain(|id, _| reachable.contains(id));
    }

    /// The directory that holds `path`, and its name there.
    pub fn parent(&mut self, path: &Path) -> io::Result<(&mut Directory, String)> {
        let name = path.file_name().ok_or(ErrorKind::AlreadyExists)?.to_string_lossy().into();
        Ok((self.dir(path.parent().expect("it has a name"))?, name))
    }

    pub fn dir(&mut self, path: &Path) -> io::Result<&mut Directory> {
        Ok(self.dirs.get_mut(path).ok_or(ErrorKind::NotFound)?)
    }

    pub fn entry(&mut self, path: &Path) -> io::Result<Entry> {
        let (dir, name) = self.parent(path)?;
        Ok(*dir.entries.get(&name).ok_or(ErrorKind::NotFound)?)
    }

    pub fn inode(&mut self, id: u64) -> &mut Inode {
        self.inodes.get_mut(&id).expect("an open file is kept")
    }

    /// The bytes of the files that have a name or a handle.
    pub fn used(&self) -> usize {
        let named = self.dirs.values().flat_map(|dir| dir.entries.values().flatten());
        let live: BTreeSet<_> = named.chain(self.handles.keys()).collect();
        live.into_iter().map(|id| self.inodes[id].cached.len()).sum()
    }

    /// Grows a file to `size`, or as far as there is room.
    pub fn grow(&mut self, id: u64, size: usize) -> io::Result<()> {
        let before = self.inode(id).cached.len();
        if size <= before {
            return Ok(());
        }
        let room =
            self.capacity.map_or(usize::MAX, |capacity| capacity.saturating_sub(self.used()));
        if size - before > room {
            self.faults += 1;
            self.inode(id).resize(before + room / 4096 * 4096);
            return Err(ErrorKind::StorageFull.into());
        }
        self.inode(id).resize(size);
        Ok(())
    }
}
