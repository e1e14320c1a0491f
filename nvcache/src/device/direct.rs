//! An SSD: direct reads, and writes gathered in a window of one zone.
//!
//! The window is at least as new as the file, and no reader waits for the writer's I/O.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::geometry::PAGE;
use crate::os::locks::RwLock;
use crate::os::{Unshared, check_file_size_limit};

pub(super) struct Direct {
    file: Arc<Unshared>,
    window: RwLock<Window>,
    /// The window's start and end, so that reads of other zones need not lock it.
    bounds: [AtomicU64; 2],
}

/// A copy of whole pages of the file, aligned in memory as direct I/O requires.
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
    pub fn new(file: Arc<Unshared>) -> io::Result<Self> {
        // Where the file system refuses, the tier works through the page cache.
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fcntl_setfl(file.get()?, rustix::fs::OFlags::DIRECT);
        Ok(Self { file, window: RwLock::default(), bounds: Default::default() })
    }

    pub fn read(&self, offset: u64, head: &mut [u8], body: &mut [u8]) -> io::Result<()> {
        let end = offset + (head.len() + body.len()) as u64;
        if (self.bounds[0].load(SeqCst)..self.bounds[1].load(SeqCst)).contains(&offset) {
            let window = self.window.read();
            if window.range.contains(&offset) && end <= window.range.end {
                window.copy_out(offset, head, body);
                return Ok(());
            }
        }
        let pages = offset - offset % PAGE as u64..end.next_multiple_of(PAGE as u64);
        Window::load(self.file.get()?, pages)?.copy_out(offset, head, body);
        Ok(())
    }

    pub fn focus(&self, range: Range<u64>) -> io::Result<()> {
        if self.window.read().range != range {
            self.write_back()?;
            let window = Window::load(self.file.get()?, range)?;
            let mut old = self.window.write();
            self.bounds[0].store(window.range.start, SeqCst);
            self.bounds[1].store(window.range.end, SeqCst);
            *old = window;
        }
        Ok(())
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let window = &mut *self.window.write();
        let at = (offset - window.range.start) as usize;
        window.buffer[window.skip + at..][..bytes.len()].copy_from_slice(bytes);
        window.dirty.resize(window.buffer.len() / PAGE - 1, false);
        window.dirty[at / PAGE..(at + bytes.len()).div_ceil(PAGE)].fill(true);
    }

    /// Writes each run of dirty pages once. Pages that fail are not retried: their blocks miss.
    pub fn write_back(&self) -> io::Result<()> {
        let dirty = std::mem::take(&mut self.window.write().dirty);
        let window = self.window.read();
        let mut at = 0;
        for run in dirty.chunk_by(|a, b| a == b) {
            let len = run.len() * PAGE;
            if run[0] {
                let bytes = &window.buffer[window.skip + at..][..len];
                let offset = window.range.start + at as u64;
                check_file_size_limit(offset + len as u64)?;
                self.file.get()?.write_all_at(bytes, offset)?;
            }
            at += len;
        }
        Ok(())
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

impl Window {
    fn load(file: &File, range: Range<u64>) -> io::Result<Self> {
        let len = (range.end - range.start) as usize;
        let mut buffer = vec![0; len + PAGE];
        let skip = buffer.as_ptr().addr().wrapping_neg() % PAGE;
        file.read_exact_at(&mut buffer[skip..][..len], range.start)?;
        Ok(Self { range, buffer, skip, dirty: Vec::new() })
    }

    fn copy_out(&self, offset: u64, head: &mut [u8], body: &mut [u8]) {
        let bytes = &self.buffer[self.skip + (offset - self.range.start) as usize..];
        head.copy_from_slice(&bytes[..head.len()]);
        body.copy_from_slice(&bytes[head.len()..][..body.len()]);
    }
}
