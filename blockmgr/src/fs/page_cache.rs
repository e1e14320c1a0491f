//! Reading a file only as far as the kernel has it cached, and having it fetch the rest behind the
//! reader's back. It lets a tier on an SSD stand between the kernel's cache and the disk.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZero;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nvcache::os::Unshared;
use nvcache::os::locks::Mutex;
use nvcache::os::memory::memory_limit;
use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// A read that may not wait can still start a request, and then waits if the disk's queue is full.
/// So after a miss a thread asks first, until it has had so many hits in a row.
const WARY_READS: u32 = 64;

/// Where every read may wait, a thread that is not wary asks before one in so many.
const SAMPLED: u32 = 32;

/// The most fetches under way. They never fill the disk's queue, and so never wait.
const FETCHES: usize = 8;

/// A fetch that has not arrived by then is taken to have come and gone.
const LONGEST_FETCH: Duration = Duration::from_millis(500);

/// What one fetch takes, once the whole file is to be brought in.
const STRETCH: u64 = 256 << 10;

/// Linux 6.5 added it, under one number on all the usual processors.
const SYS_CACHESTAT: libc::c_long = 451;

thread_local! {
    /// The reads since this thread's last miss.
    static HITS: Cell<u32> = const { Cell::new(0) };
    static FETCH: Cell<Option<usize>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(super) struct PageCache {
    /// Set once the file system has refused a read that may not wait. Such file systems are also
    /// those that keep their pages under another file, where `cachestat` does not look.
    always_waits: AtomicBool,
    lacks_cachestat: AtomicBool,
    /// The largest file that the kernel can easily hold, and the bytes asked for by `fetch`.
    small: u64,
    asked: AtomicU64,
    /// The file, opened again. A child that is forked while the first is mapped would keep its locks.
    without_locks: OnceLock<Unshared>,
    /// The last byte of each fetch, and when it began.
    fetches: [Mutex<Option<(u64, Instant)>>; FETCHES],
}

impl PageCache {
    /// Finds out what the file system can do.
    pub fn new(file: &File) -> Self {
        let cache = Self { small: memory_limit("/".as_ref()) / 2, ..Self::default() };
        cache.read_at_once(file, &mut [0], 0);
        cache
    }

    /// Fills `buf` and returns true if that needs no request to the disk.
    pub fn read(&self, file: &File, buf: &mut [u8], offset: u64) -> bool {
        let (hits, always_waits) = (HITS.get(), self.always_waits.load(Relaxed));
        let asks = hits < WARY_READS || always_waits && hits.is_multiple_of(SAMPLED);
        let is_hit = (!asks || self.has(file, offset..offset + buf.len() as u64))
            && self
                .read_at_once(file, buf, offset)
                .unwrap_or_else(|| file.read_exact_at(buf, offset).is_ok());
        HITS.set(if is_hit { hits.checked_add(1).unwrap_or(WARY_READS) } else { 0 });
        is_hit
    }

    /// Starts to read `range` into the cache, unless this thread's last fetch is still under way.
    /// That is as many requests as the thread would make if it waited for each.
    pub fn fetch(&self, file: &File, range: Range<u64>) {
        let has_arrived = |&(last, start): &(u64, Instant)| {
            let arrived = self.read_at_once(file, &mut [0], last);
            arrived.unwrap_or_else(|| self.has(file, last..last + 1))
                || start.elapsed() > LONGEST_FETCH
        };
        let asked = self.asked.fetch_add(range.end - range.start, Relaxed);
        let own = FETCH.get().unwrap_or((range.start / 512) as usize % FETCHES);
        FETCH.set(Some(own));
        if let Some(mut last) = self.fetches[own].try_lock()
            && last.as_ref().is_none_or(has_arrived)
        {
            // Once reading elsewhere has moved half as many bytes as the file has, it is time to
            // bring in all that fits, as the kernel's own reading ahead would have.
            let size = file.metadata().map_or(u64::MAX, |metadata| metadata.len());
            let range = match size <= self.small.min(2 * asked) {
                true => {
                    range.start / STRETCH * STRETCH..range.end.next_multiple_of(STRETCH).min(size)
                }
                false => range,
            };
            *last = Some((range.end.saturating_sub(1), Instant::now()));
            let len = NonZero::new(range.end - range.start);
            _ = rustix::fs::fadvise(file, range.start, len, rustix::fs::Advice::WillNeed);
        }
    }

    /// Whether it could fill `buf` without waiting, unless the file system cannot tell.
    fn read_at_once(&self, file: &File, buf: &mut [u8], offset: u64) -> Option<bool> {
        if self.always_waits.load(Relaxed) {
            return None;
        }
        let len = buf.len();
        match preadv2(file, &mut [IoSliceMut::new(buf)], offset, ReadWriteFlags::NOWAIT) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {
                self.always_waits.store(true, Relaxed);
                None
            }
            outcome => Some(outcome == Ok(len)),
        }
    }

    /// Whether all of `range` is cached. It starts no request.
    fn has(&self, file: &File, range: Range<u64>) -> bool {
        let page = rustix::param::page_size() as u64;
        let pages = range.start / page * page..range.end.next_multiple_of(page);
        let count = (pages.end - pages.start) / page;
        if !self.always_waits.load(Relaxed) && !self.lacks_cachestat.load(Relaxed) {
            let (range, mut counts) = ([pages.start, pages.end - pages.start], [0u64; 5]);
            // SAFETY: the call reads two words and writes five, the first being the cached pages.
            let result = unsafe {
                libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &range, &raw mut counts, 0)
            };
            if result == 0 {
                return counts[0] == count;
            }
            self.lacks_cachestat.store(true, Relaxed);
        }
        let mut options = memmap2::MmapOptions::new();
        let options = options.offset(pages.start).len((count * page) as usize);
        let reopen = || File::open(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let first =
            || Unshared::open(reopen).ok().map(|file| self.without_locks.get_or_init(|| file));
        let map = self
            .without_locks
            .get()
            .or_else(first)
            .map(|file| options.map_raw_read_only(file.get()?));
        let Some(Ok(map)) = map else { return true };
        let mut flags = vec![0; count as usize];
        // SAFETY: the range is our own mapping, which is not accessed, and `flags` has a byte for
        // each of its pages.
        let result =
            unsafe { libc::mincore(map.as_mut_ptr().cast(), map.len(), flags.as_mut_ptr()) };
        result != 0 || flags.iter().all(|flag| flag & 1 == 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_kernel_has_is_read_and_a_fetch_brings_the_rest_on_any_kernel() {
        for [always_waits, lacks_cachestat] in [[false; 2], [false, true], [true, false]] {
            let file =
                tempfile::tempfile_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
            if nvcache::os::FileSystemKind::of(&file).unwrap().is_in_memory() {
                return eprintln!("skipped: nothing can be evicted here");
            }
            file.write_all_at(&[7; 1 << 20], 0).and_then(|()| file.sync_all()).unwrap();
            let [always_waits, lacks_cachestat] =
                [always_waits, lacks_cachestat].map(AtomicBool::new);
            let (cache, mut block) =
                (PageCache { always_waits, lacks_cachestat, ..PageCache::default() }, [0; 5000]);
            assert!(cache.read(&file, &mut block, 100_000) && block == [7; 5000]);

            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            HITS.set(0);
            assert!((0..100).all(|_| !cache.read(&file, &mut block, 100_000)));
            cache.fetch(&file, 100_000..105_000);
            let start = Instant::now();
            while !cache.read(&file, &mut block, 100_000) {
                assert!(start.elapsed() < Duration::from_secs(60), "the fetch never arrived");
            }
        }
    }
}
