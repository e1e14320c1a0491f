//! Writes without a system call: a copy into a shared mapping survives `kill -9`.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use nvcache::os::FileSystemKind;

/// Past this, one system call is cheaper than a fault for each page.
const LARGEST_WRITE: usize = 16 << 10;

const PAGE: usize = 4 << 10;

/// Fewer pages than this are not worth a system call to unmap.
const FEWEST_UNMAPPED: usize = 3;

pub(super) struct Mapping {
    map: MmapRaw,
    /// The pages that may have been written since the last sync.
    written: Range<AtomicUsize>,
    /// The end of the pages that have been prepared since then, or zero.
    prepared: AtomicUsize,
}

impl Mapping {
    /// Maps a fully allocated file, unless a store to it could raise SIGBUS on a full disk.
    pub fn new(file: &File) -> Option<Self> {
        if !overwrites_in_place(file) {
            return None;
        }
        let map = MmapOptions::new().map_raw(file).ok()?;
        // Or one writer's fault would clear megabytes of pages while all the others wait.
        let _ = map.advise(Advice::Random);
        // A child's copy would keep the file's space after it is deleted.
        #[cfg(target_os = "linux")]
        let _ = map.advise(Advice::DontFork);
        Some(Self { map, written: 0.into()..0.into(), prepared: 0.into() })
    }

    /// Whether the write was small enough, and in range.
    pub fn try_write(&self, buf: &[u8], offset: u64) -> bool {
        if buf.len() > LARGEST_WRITE
            || offset.saturating_add(buf.len() as u64) > self.map.len() as u64
        {
            return false;
        }
        let start = offset as usize;
        // SAFETY: the range is within the mapping, whose file refuses to be truncated.
        // No reference into the mapping is ever made and nothing reads through it, so as with
        // `pwrite`, writers whose ranges overlapped would only mix their bytes in the file.
        unsafe {
            self.map.as_mut_ptr().add(start).copy_from_nonoverlapping(buf.as_ptr(), buf.len())
        };
        let end = (start + buf.len()).div_ceil(PAGE);
        if end > self.written.end.load(Relaxed) {
            self.written.end.fetch_max(end, Relaxed);
        }
        true
    }

    /// Takes the faults of writing a range now, and all at once.
    pub fn prepare(&self, range: Range<u64>) {
        let [start, end] =
            [range.start, range.end].map(|at| at.min(self.map.len() as u64) as usize);
        self.prepared.fetch_max(end.div_ceil(PAGE), Relaxed);
        let _ = self.map.advise_range(Advice::WillNeed, start, end - start);
        #[cfg(target_os = "linux")]
        let _ = self.map.advise_range(Advice::PopulateWrite, start, end - start);
    }

    /// Unmaps the dirty pages. A sync would otherwise protect them one by one,
    /// and interrupt every other processor for each.
    pub fn release_written(&self) {
        let written = self.written.end.load(Relaxed);
        let first = self.written.start.fetch_max(written.saturating_sub(1), Relaxed);
        let last = written.max(self.prepared.swap(0, Relaxed));
        if first + FEWEST_UNMAPPED <= last {
            let [start, end] = [first, last].map(|page| self.map.len().min(page * PAGE));
            // SAFETY: the mapping is shared, so its contents stay in the file's pages, still dirty,
            // and a later write maps them again.
            let _ = unsafe {
                self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start)
            };
        }
    }
}

fn overwrites_in_place(file: &File) -> bool {
    use FileSystemKind::{Ext4, Tmpfs, Xfs};
    matches!(FileSystemKind::of(file), Ok(Ext4 | Xfs | Tmpfs))
}
