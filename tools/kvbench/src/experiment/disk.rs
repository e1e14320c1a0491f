//! A model of a disk. The files are ordinary ones that the OS caches and that are never synced, and
//! each request that would reach a device is delayed for as long as the modelled one would take.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tierstone::{Options, testing};
use tierstone_blockmgr::fs::{Access, Directory, File, FileSystem, Lock, OsFileSystem, Status};

use super::delay::yield_until;

/// A longer transfer counts as several requests.
const LONGEST_REQUEST: u64 = 256 << 10;

/// Rates are for a second. Reads and writes share one queue.
#[derive(Clone, Copy, Debug)]
pub struct Speeds {
    latency: Duration,
    requests: f64,
    read_bytes: f64,
    written_bytes: f64,
}

impl Speeds {
    /// For what is counted and not timed.
    pub const INSTANT: Self = Self {
        latency: Duration::ZERO,
        requests: f64::INFINITY,
        read_bytes: f64::INFINITY,
        written_bytes: f64::INFINITY,
    };

    /// A default network volume.
    pub const CLOUD: Self = Self {
        latency: Duration::from_millis(1),
        requests: 3000.0,
        read_bytes: (125 << 20) as f64,
        written_bytes: (125 << 20) as f64,
    };

    /// The Optane SSD of "Writes Hurt", with `factor` of the bandwidths that the paper gives. The
    /// latency is the drive's nominal one.
    pub fn of_the_paper(factor: f64) -> Self {
        let (read_bytes, written_bytes) = (2.5e9 * factor, 2.2e9 * factor);
        Self { latency: Duration::from_micros(10), read_bytes, written_bytes, ..Self::INSTANT }
    }

    /// Puts the database on a disk of its own with these speeds.
    pub fn under(self, options: Options) -> Options {
        let device = Device { speeds: self, free_at: Mutex::new(Instant::now()) };
        testing::with_file_system(options, Arc::new(Modelled((), Arc::new(device))))
    }
}

#[derive(Debug)]
struct Device {
    speeds: Speeds,
    free_at: Mutex<Instant>,
}

impl Device {
    /// When transfers of these lengths that come `now` will all have ended.
    fn enqueue(&self, lens: impl Iterator<Item = u64>, writes: bool, now: Instant) -> Instant {
        let Speeds { latency, requests, read_bytes, written_bytes } = self.speeds;
        let bandwidth = if writes { written_bytes } else { read_bytes };
        let turn = |len: u64| len.div_ceil(LONGEST_REQUEST).max(1) as f64 / requests;
        let busy: f64 = lens.map(|len| turn(len).max(len as f64 / bandwidth)).sum();
        let mut free_at = self.free_at.lock();
        *free_at = now.max(*free_at) + Duration::from_secs_f64(busy);
        *free_at + latency
    }

    fn serve<T>(&self, lens: &[u64], writes: bool, perform: impl FnOnce() -> T) -> T {
        let end = self.enqueue(lens.iter().copied(), writes, Instant::now());
        let outcome = perform();
        yield_until(end);
        outcome
    }
}

/// The file system, or a directory of it.
#[derive(Debug)]
struct Modelled<T>(T, Arc<Device>);

impl FileSystem for Modelled<()> {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsFileSystem.create_dir(path)
    }

    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Directory>> {
        Ok(Box::new(Modelled(OsFileSystem.open_dir(path)?, self.1.clone())))
    }
}

impl Directory for Modelled<Box<dyn Directory>> {
    fn open(&self, name: &str, access: Access, direct: bool) -> io::Result<Box<dyn File>> {
        let (file, device) = (self.0.open(name, access, false)?, self.1.clone());
        Ok(Box::new(ModelledFile { file, device, direct, unsynced: AtomicU64::new(0) }))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn status(&self, name: &str) -> io::Result<Status> {
        self.0.status(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.serve(&[0], true, || Ok(()))
    }

    fn lock(&self, kind: Lock) -> io::Result<()> {
        self.0.lock(kind)
    }

    fn parent(&self) -> io::Result<Option<Box<dyn Directory>>> {
        Ok(None)
    }
}

struct ModelledFile {
    file: Box<dyn File>,
    device: Arc<Device>,
    direct: bool,
    /// The buffered bytes that the next sync has to write.
    unsynced: AtomicU64,
}

impl ModelledFile {
    /// The OS cache is taken to hold the whole of a buffered file.
    fn transfer<T>(&self, lens: &[u64], writes: bool, perform: impl FnOnce() -> T) -> T {
        if self.direct {
            return self.device.serve(lens, writes, perform);
        } else if writes {
            self.unsynced.fetch_add(lens.iter().sum(), Relaxed);
        }
        perform()
    }
}

impl File for ModelledFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.transfer(&[buf.len() as u64], false, || self.file.read_at(buf, offset))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.transfer(&[buf.len() as u64], true, || self.file.write_at(buf, offset))
    }

    fn read_many(&self, parts: &mut [(&mut [u8], u64)]) -> io::Result<()> {
        let lens = Vec::from_iter(parts.iter().map(|(buf, _)| buf.len() as u64));
        self.transfer(&lens, false, || self.file.read_many(parts))
    }

    fn write_many(&self, parts: &[(&[u8], u64)]) -> io::Result<()> {
        let lens = Vec::from_iter(parts.iter().map(|(buf, _)| buf.len() as u64));
        self.transfer(&lens, true, || self.file.write_many(parts))
    }

    fn sync(&self) -> io::Result<()> {
        self.device.serve(&[self.unsynced.swap(0, Relaxed)], true, || Ok(()))
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn status(&self) -> io::Result<Status> {
        self.file.status()
    }

    fn lock(&self) -> io::Result<()> {
        self.file.lock()
    }

    fn mark(&self, mark: u64) -> io::Result<()> {
        self.file.mark(mark)
    }

    fn find_mark(&self, marks: Range<u64>) -> io::Result<Option<u64>> {
        self.file.find_mark(marks)
    }

    fn allocate(&self, from: u64, to: u64) -> io::Result<()> {
        self.file.allocate(from, to)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.truncate(size)
    }

    fn map(&mut self) {
        self.file.map();
    }

    fn prepare(&self, range: Range<u64>) {
        self.file.prepare(range);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cloud_volume_is_limited_by_its_requests_or_its_bandwidth_and_adds_its_latency() {
        for (len, count) in [(4096, 3000), (1 << 20, 125)] {
            let now = Instant::now();
            let device = Device { speeds: Speeds::CLOUD, free_at: Mutex::new(now) };
            let end = (0..count).map(|_| device.enqueue([len].into_iter(), false, now)).last();
            assert!(((end.unwrap() - now).as_secs_f64() - 1.001).abs() < 1e-5, "{len}");
        }
    }
}
