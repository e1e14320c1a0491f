//! A file system in memory that is as unkind as a real one may be.
//!
//! When power is lost, each unsynced sector has any of the contents that it has had since its last
//! sync, each file any of its sizes, and each unsynced change to a directory may be forgotten. A
//! killed process leaves all that for a later power loss. A failed sync loses data that reads go
//! on showing. Everything follows from the seed.

mod disk;
mod inode;
mod locks;
mod process;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::{Arc, Barrier};

use parking_lot::Mutex;
use tierstone::{Options, testing};
use tierstone_blockmgr::fs::FileSystem;

use self::disk::{Disk, Pause, Plan};
use self::inode::Inode;
use self::process::Process;

/// What goes wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The process stops before, during or after the call.
    Kill,
    /// The call fails.
    Error,
    /// The call finds the disk full, even if it overwrites, as on a copy-on-write file system.
    NoSpace,
    /// The call panics.
    Panic,
}

/// A kind of call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    /// Reading a file.
    Read,
    /// Writing by a system call.
    Write,
    /// Writing through a mapping, which only a kill can interrupt.
    Store,
    /// Creating or growing a file.
    Allocate,
    /// Syncing a file.
    Sync,
    /// Syncing a directory.
    SyncDir,
    /// Any other.
    Other,
}

/// A simulated machine.
#[derive(Clone)]
pub struct Sim(Arc<Mutex<Disk>>);

impl Sim {
    /// An empty disk.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Disk::new(seed))))
    }

    /// Decides whether files can be mapped, which is otherwise up to the seed.
    pub fn with_mapping(self, mapping: bool) -> Self {
        self.0.lock().mapping = mapping;
        self
    }

    /// A separate machine in the same state, with no process running.
    pub fn fork(&self, seed: u64) -> Self {
        let mut disk = self.0.lock().clone();
        disk.kill();
        disk.rng.seed(seed);
        Self(Arc::new(Mutex::new(disk)))
    }

    /// The file system of the present process.
    pub fn process(&self) -> Arc<dyn FileSystem> {
        Arc::new(Process { disk: self.0.clone(), id: self.process_id() })
    }

    /// Changes whenever the process dies.
    pub fn process_id(&self) -> u64 {
        self.0.lock().process
    }

    /// `options`, for the present process, with no background threads.
    pub fn options(&self, options: Options) -> Options {
        testing::without_background(testing::with_file_system(options, self.process()))
    }

    /// Lets `skip` calls of a kind, or of any, succeed, and strikes the next.
    pub fn inject(&self, fault: Fault, only: Option<Call>, skip: u64) {
        self.0.lock().plan = Some(Plan { fault, only, skip });
    }

    /// Runs `slow` on another thread, lets `skip` calls of a kind pass, and holds up the next for as
    /// long as `meanwhile` runs.
    pub fn pause<R>(
        &self,
        (call, skip): (Call, u64),
        slow: impl FnOnce() + Send,
        meanwhile: impl FnOnce() -> R,
    ) -> R {
        let meeting = Arc::new(Barrier::new(2));
        self.0.lock().pause = Some(Pause { call, skip, meeting: meeting.clone() });
        std::thread::scope(|scope| {
            scope.spawn(slow);
            meeting.wait();
            let result = catch_unwind(AssertUnwindSafe(meanwhile));
            meeting.wait();
            result.unwrap_or_else(|panic| resume_unwind(panic))
        })
    }

    /// Calls off the fault, if it has yet to strike.
    pub fn disarm(&self) {
        self.0.lock().plan = None;
    }

    /// How many calls of a kind there have been.
    pub fn calls(&self, call: Call) -> u64 {
        self.0.lock().calls.get(&call).copied().unwrap_or(0)
    }

    /// How many calls have been made to fail.
    pub fn faults(&self) -> u64 {
        self.0.lock().faults
    }

    /// How many of them were syncs of a file.
    pub fn failed_syncs(&self) -> u64 {
        self.0.lock().failed_syncs
    }

    /// Makes this a file system that has no marks.
    pub fn refuse_marks(&self) {
        self.0.lock().has_marks = false;
    }

    /// Stops the process. What it wrote stays in the page cache.
    pub fn kill(&self) {
        self.0.lock().kill();
    }

    /// Stops the process, and loses some of what is not synced.
    pub fn lose_power(&self) {
        self.0.lock().lose_power();
    }

    /// Leaves `room` bytes free on the disk, or no limit.
    pub fn limit_space(&self, room: Option<usize>) {
        let mut disk = self.0.lock();
        disk.capacity = room.map(|room| disk.used() + room);
    }

    /// The bytes in all files.
    pub fn used(&self) -> usize {
        self.0.lock().used()
    }

    /// The bytes read and written so far.
    pub fn bytes_moved(&self) -> u64 {
        self.0.lock().bytes_moved
    }

    /// The files of a directory, as reads show them.
    pub fn files(&self, dir: &str) -> BTreeMap<String, Vec<u8>> {
        let mut disk = self.0.lock();
        let entries = disk.dir(Path::new(dir)).map(|dir| dir.entries.clone()).unwrap_or_default();
        entries
            .into_iter()
            .filter_map(|(name, id)| Some((name, disk.inode(id?).cached.clone())))
            .collect()
    }

    /// Replaces a file behind the engine's back, durably, or removes it.
    pub fn tamper(&self, dir: &str, name: &str, content: Option<Vec<u8>>) {
        let mut disk = self.0.lock();
        disk.next_inode += 1;
        let id = disk.next_inode;
        let add = content.map(|content| {
            disk.inodes.insert(id, Inode::durable(content));
            (name.to_owned(), Some(id))
        });
        let dir = disk.dir(Path::new(dir)).expect("the directory exists");
        dir.change((Some(name.into()), add));
        dir.sync();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use tierstone_blockmgr::fs::{Access, Directory, File};

    use super::*;

    fn root(sim: &Sim) -> Box<dyn Directory> {
        sim.process().open_dir(Path::new("/")).unwrap()
    }

    fn synced_file(sim: &Sim) -> Box<dyn File> {
        let file = root(sim).open("file", Access::Create(None), false).unwrap();
        file.write_at(&[1; 1024], 0).unwrap();
        file.sync().unwrap();
        root(sim).sync().unwrap();
        file
    }

    /// The first byte of each sector of each file, after each of many power losses.
    fn outcomes(sim: &Sim) -> BTreeSet<Vec<Vec<u8>>> {
        let outcome = |seed| {
            let sim = sim.fork(seed);
            sim.lose_power();
            sim.files("/")
                .into_values()
                .map(|bytes| bytes.into_iter().step_by(512).collect())
                .collect()
        };
        (0..500).map(outcome).collect()
    }

    #[test]
    fn unsynced_sectors_are_dropped_and_reordered_each_by_itself() {
        let sim = Sim::new(0);
        synced_file(&sim).write_at(&[2; 1024], 0).unwrap();
        assert_eq!(
            outcomes(&sim),
            [[1, 1], [1, 2], [2, 1], [2, 2]].map(|o| vec![o.to_vec()]).into()
        );
    }

    #[test]
    fn unsynced_sizes_and_names_are_forgotten() {
        let sim = Sim::new(0);
        synced_file(&sim).allocate(0, 1536).unwrap();
        root(&sim).remove("file").unwrap();
        assert_eq!(outcomes(&sim), [vec![], vec![vec![1, 1]], vec![vec![1, 1, 0]]].into());
    }

    #[test]
    fn a_failed_sync_loses_what_reads_still_show_and_a_second_does_not_help() {
        let lost = (0..20).filter(|&seed| {
            let sim = Sim::new(seed);
            let file = synced_file(&sim);
            file.write_at(&[2; 512], 0).unwrap();
            sim.inject(Fault::Error, Some(Call::Sync), 0);
            assert!(file.sync().is_err() && file.sync().is_ok());
            assert_eq!(sim.files("/")["file"][0], 2);
            outcomes(&sim) == [vec![vec![1, 1]]].into()
        });
        assert!(lost.count() > 0);
    }
}
