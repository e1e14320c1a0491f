//! An SSD: direct reads, and writes gathered in a window on one zone.
//!
//! The window is at least as new as the file, and no reader waits for the writer's I/O.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::helpers::Helpers;
use crate::geometry::PAGE;
use crate::hook::{Access, Hook, hooked};
use crate::os::locks::RwLock;
use crate::os::{Unshared, check_file_size_limit};

/// Reading over this many bytes between two entries costs less than a second request.
const WIDEST_GAP: u64 = 12 << 10;

pub(super) struct Direct {
    file: Arc<Unshared>,
    /// The least that can be read.
    pub sector: u64,
    /// Whether the kernel can be asked for a read that is then not waited for.
    is_direct: bool,
    in_memory: bool,
    window: RwLock<Window>,
    /// The window's start and end, so that reads of other zones need not lock it.
    bounds: [AtomicU64; 2],
    helpers: Helpers,
}

/// A copy of whole sectors of the file, aligned in memory as direct I/O requires.
#[derive(Default)]
struct Window {
    range: Range<u64>,
    buffer: Vec<u8>,
    /// Where the aligned part of `buffer` starts.
    skip: usize,
    /// One flag a page, or none before the first write.
    dirty: Vec<bool>,
}

impl Direct {
    pub fn new(file: Arc<Unshared>, in_memory: bool) -> io::Result<Self> {
        let sector = bypass_the_page_cache(file.get()?);
        let (window, bounds, helpers) = Default::default();
        let (is_direct, sector) = (sector.is_some(), sector.unwrap_or(PAGE as u64));
        Ok(Self { file, sector, is_direct, in_memory, window, bounds, helpers })
    }

    /// Returns false unless the bytes are in the window.
    pub fn read_window(&self, offset: u64, head: &mut [u8], body: &mut [u8]) -> bool {
        if !(self.bounds[0].load(SeqCst)..self.bounds[1].load(SeqCst)).contains(&offset) {
            return false;
        }
        let window = self.window.read();
        window.holds(offset, head.len() + body.len()) && {
            split(window.bytes(offset), head, body);
            true
        }
    }

    pub fn read(&self, offset: u64, head: &mut [u8], body: &mut [u8]) -> io::Result<()> {
        if !self.read_window(offset, head, body) {
            let sectors = cover(offset, head.len() + body.len(), self.sector);
            split(Window::whole(self.file.get()?, sectors)?.bytes(offset), head, body);
        }
        Ok(())
    }

    /// Reads the file itself, and fails with `TimedOut` once `patience` is over.
    pub fn read_within(
        &self,
        (offset, patience): (u64, Duration),
        head: &mut [u8],
        body: &mut [u8],
        hook: Option<&Hook>,
    ) -> io::Result<()> {
        if self.in_memory && hook.is_none() {
            return self.read(offset, head, body);
        }
        let len = head.len() + body.len();
        let sectors = cover(offset, len, self.sector);
        #[cfg(target_os = "linux")]
        if self.is_direct && hook.is_none() {
            let take =
                |bytes: &[u8]| split(&bytes[(offset - sectors.start) as usize..], head, body);
            match crate::os::aio::read_within(
                self.file.get()?,
                std::slice::from_ref(&sectors),
                patience,
                take,
            ) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
        }
        let (file, hook) = (Arc::clone(&self.file), hook.cloned());
        let read = move || {
            let mut copy = None;
            let load = || Window::whole(file.get()?, sectors.clone()).map(|it| copy = Some(it));
            hooked(hook.as_ref(), Access::Read { offset, len }, load).map(|()| copy)
        };
        if let Some(copy) = self.helpers.run(patience, read).ok_or(io::ErrorKind::TimedOut)?? {
            split(copy.bytes(offset), head, body);
        }
        Ok(())
    }

    /// Reads `ranges` of the file itself, which ascend, with one request for those that lie together.
    /// `take` gets the number and the bytes of each. `WouldBlock` means that they must be read singly.
    pub fn read_together(
        &self,
        ranges: &[Range<u64>],
        patience: Duration,
        mut take: impl FnMut(usize, &[u8]),
    ) -> io::Result<()> {
        let is_near =
            |a: &Range<u64>, b: &Range<u64>| (a.end..a.end + WIDEST_GAP).contains(&b.start);
        let sectors = |run: &[Range<u64>]| {
            cover(run[0].start, (run[run.len() - 1].end - run[0].start) as usize, self.sector)
        };
        let requests = Vec::from_iter(ranges.chunk_by(is_near).map(sectors));
        let hand_out = |mut bytes: &[u8]| {
            let mut numbers = 0..;
            for (run, request) in ranges.chunk_by(is_near).zip(&requests) {
                let at = |offset| (offset - request.start) as usize;
                let own = bytes.split_off(..at(request.end)).expect("each request has been read");
                run.iter()
                    .zip(&mut numbers)
                    .for_each(|(it, n)| take(n, &own[at(it.start)..at(it.end)]));
            }
        };
        #[cfg(target_os = "linux")]
        if self.is_direct && !self.in_memory {
            return crate::os::aio::read_within(self.file.get()?, &requests, patience, hand_out);
        }
        _ = (patience, hand_out);
        Err(io::ErrorKind::WouldBlock.into())
    }

    pub fn is_in_focus(&self, range: &Range<u64>) -> bool {
        self.window.read().range == *range
    }

    /// Moves the window to `range`, and reads it as far as `kept`. The rest counts as zeros.
    pub fn focus(&self, range: Range<u64>, kept: u64) -> io::Result<()> {
        self.write_back()?;
        let window = Window::load(self.file.get()?, range, kept.next_multiple_of(self.sector))?;
        self.replace(window);
        Ok(())
    }

    fn replace(&self, window: Window) {
        let mut old = self.window.write();
        self.bounds[0].store(window.range.start, SeqCst);
        self.bounds[1].store(window.range.end, SeqCst);
        let _freed_after_unlocking = std::mem::replace(&mut *old, window);
        drop(old);
    }

    /// A write outside the window reads and writes its own pages at once.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut window = self.window.write();
        if window.holds(offset, bytes.len()) {
            window.change(offset, bytes);
            return Ok(());
        }
        drop(window);
        let mut pages = Window::whole(self.file.get()?, cover(offset, bytes.len(), PAGE as u64))?;
        pages.change(offset, bytes);
        pages.store(self.file.get()?, &pages.dirty)
    }

    /// Writes each run of dirty pages once. After a failure the window is dropped, with all that
    /// it had yet to write.
    pub fn write_back(&self) -> io::Result<()> {
        if self.window.read().dirty.is_empty() {
            return Ok(());
        }
        let dirty = std::mem::take(&mut self.window.write().dirty);
        let stored = self.window.read().store(self.file.get()?, &dirty);
        stored.inspect_err(|_| self.replace(Window::default()))
    }

    pub fn flush(&self) -> io::Result<()> {
        self.write_back()?;
        self.file.get()?.sync_data()
    }
}

impl Drop for Direct {
    fn drop(&mut self) {
        // A failure only makes the next start colder.
        _ = self.write_back();
    }
}

/// Returns the sector size, unless the file system refuses. The tier then works through the cache.
#[cfg(target_os = "linux")]
fn bypass_the_page_cache(file: &File) -> Option<u64> {
    use rustix::fs::{AtFlags, OFlags, StatxFlags, fcntl_setfl, statx};

    // Noting the time of a read could wait for the journal of a disk that hangs.
    let set = |flags| fcntl_setfl(file, flags);
    set(OFlags::DIRECT | OFlags::NOATIME).or_else(|_| set(OFlags::DIRECT)).ok()?;
    let status = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN);
    let sector = status.map_or(0, |status| status.stx_dio_offset_align as usize);
    Some(if (512..PAGE).contains(&sector) { sector } else { PAGE } as u64)
}

#[cfg(not(target_os = "linux"))]
fn bypass_the_page_cache(_: &File) -> Option<u64> {
    None
}

/// The whole units that hold `len` bytes from `offset`.
fn cover(offset: u64, len: usize, unit: u64) -> Range<u64> {
    offset - offset % unit..(offset + len as u64).next_multiple_of(unit)
}

fn split(bytes: &[u8], head: &mut [u8], body: &mut [u8]) {
    head.copy_from_slice(&bytes[..head.len()]);
    body.copy_from_slice(&bytes[head.len()..][..body.len()]);
}

impl Window {
    fn whole(file: &File, range: Range<u64>) -> io::Result<Self> {
        Self::load(file, range.clone(), range.end)
    }

    fn load(file: &File, range: Range<u64>, kept: u64) -> io::Result<Self> {
        let mut buffer = vec![0; (range.end - range.start) as usize + PAGE];
        let skip = buffer.as_ptr().addr().wrapping_neg() % PAGE;
        file.read_exact_at(&mut buffer[skip..][..(kept - range.start) as usize], range.start)?;
        Ok(Self { range, buffer, skip, dirty: Vec::new() })
    }

    fn holds(&self, offset: u64, len: usize) -> bool {
        self.range.contains(&offset) && offset + len as u64 <= self.range.end
    }

    /// All its bytes from `offset` on.
    fn bytes(&self, offset: u64) -> &[u8] {
        &self.buffer[self.skip + (offset - self.range.start) as usize..]
    }

    fn change(&mut self, offset: u64, bytes: &[u8]) {
        let at = (offset - self.range.start) as usize;
        self.buffer[self.skip + at..][..bytes.len()].copy_from_slice(bytes);
        self.dirty.resize(self.buffer.len() / PAGE - 1, false);
        self.dirty[at / PAGE..(at + bytes.len()).div_ceil(PAGE)].fill(true);
    }

    fn store(&self, file: &File, dirty: &[bool]) -> io::Result<()> {
        let mut offset = self.range.start;
        for run in dirty.chunk_by(|a, b| a == b) {
            let len = run.len() * PAGE;
            if run[0] {
                check_file_size_limit(offset + len as u64)?;
                file.write_all_at(&self.bytes(offset)[..len], offset)?;
            }
            offset += len as u64;
        }
        Ok(())
    }
}
