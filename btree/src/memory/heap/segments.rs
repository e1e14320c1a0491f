//! The mappings that the heap grows by.
//!
//! The first touch of a huge page clears 2 MiB. Were that left to a commit that has its number, every
//! later commit would wait for it, so a growing heap has its next segment touched beforehand.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use dlmalloc::Allocator;
use memmap2::MmapMut;

const HUGE_PAGE: usize = 2 << 20;

/// A heap of fewer segments keeps no spare, which would be much of a small cache's allowance.
const SPARE_FROM: usize = 16;

/// The most of a spare that is touched, since one caller pays for it.
const MOST_TOUCHED: usize = 4 * HUGE_PAGE;

/// The size of the spare that nobody has begun to make yet, or zero.
static WANTED: AtomicUsize = AtomicUsize::new(0);

/// What the open caches together allow the heap to take.
pub(super) static ALLOWANCE: AtomicI64 = AtomicI64::new(0);

/// All that it has grown by beyond that, while much of it was free.
pub(super) static WASTEFUL_GROWTH: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));

/// Much is this share, and at least so many bytes.
const MUCH_FREE: (usize, usize) = (6, 16 << 20);

/// Segments grow, so that a cache of 32 GiB has about a thousand.
fn usual_size(segments: usize) -> usize {
    segments * HUGE_PAGE / 32
}

pub(super) struct Segment {
    map: MmapMut,
    /// The bytes before its first huge page.
    skip: usize,
    size: usize,
}

impl Segment {
    fn map(least: usize) -> Option<Self> {
        let size = least.next_multiple_of(HUGE_PAGE);
        let map = MmapMut::map_anon(size + HUGE_PAGE).ok()?;
        let skip = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        #[cfg(target_os = "linux")]
        let _ = map.advise_range(memmap2::Advice::HugePage, skip, size);
        Some(Self { map, skip, size })
    }

    /// A touched spare, if one is wanted.
    #[inline]
    pub fn wanted() -> Option<Self> {
        if WANTED.load(Relaxed) == 0 {
            return None;
        }
        let spare = Some(WANTED.swap(0, Relaxed)).filter(|&size| size > 0).and_then(Self::map)?;
        #[cfg(target_os = "linux")]
        let _ = (spare.map).advise_range(
            memmap2::Advice::PopulateWrite,
            spare.skip,
            spare.size.min(MOST_TOUCHED),
        );
        Some(spare)
    }
}

pub(super) struct Segments {
    /// Anonymous mappings, by the address that the heap knows each by.
    maps: RefCell<BTreeMap<usize, MmapMut>>,
    spare: RefCell<Option<Segment>>,
    pub may_grow: bool,
    /// The bytes that the heap has handed out.
    pub in_use: usize,
}

impl Segments {
    pub const fn new() -> Self {
        Self {
            maps: RefCell::new(BTreeMap::new()),
            spare: RefCell::new(None),
            may_grow: true,
            in_use: 0,
        }
    }

    pub fn keep_spare(&mut self, spare: Segment) {
        *self.spare.get_mut() = Some(spare);
    }

    /// Ends the use of huge pages in the segments that these holes, each an address and a size, are
    /// much of. The kernel would in time fill every huge page that has one survivor again.
    pub fn forgo_huge_pages(&mut self, holes: impl Iterator<Item = (usize, usize)>) {
        let mut free = BTreeMap::new();
        for (address, size) in holes {
            let Some((start, map)) = self.maps.get_mut().range(..=address).next_back() else {
                continue;
            };
            let (share, before) = ((map.len() - HUGE_PAGE) / 8, *free.entry(*start).or_insert(0));
            free.insert(*start, before + size);
            if before < share && before + size >= share {
                #[cfg(target_os = "linux")]
                let _ = map.advise(memmap2::Advice::NoHugePage);
            }
        }
    }
}

// SAFETY: each segment is a fresh, zeroed mapping that nothing else refers to, and it stays mapped
// until the heap frees it whole. Its unused end keeps the heap from joining it to the next.
unsafe impl Allocator for Segments {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let mut maps = self.maps.borrow_mut();
        let fresh = || Segment::map(size.max(usual_size(maps.len())));
        let spare = || self.spare.borrow_mut().take_if(|spare| spare.size >= size);
        let Some(mut segment) = self.may_grow.then(|| spare().or_else(fresh)).flatten() else {
            return (ptr::null_mut(), 0, 0);
        };
        let (start, size) = (segment.map.as_mut_ptr().wrapping_add(segment.skip), segment.size);
        let mapped: usize = maps.values().map(|map| map.len() - HUGE_PAGE).sum();
        if mapped.saturating_sub(self.in_use) > (mapped / MUCH_FREE.0).max(MUCH_FREE.1)
            && (mapped + size) as i64 > ALLOWANCE.load(Relaxed)
        {
            WASTEFUL_GROWTH.fetch_add(size as u64, Relaxed);
        }
        maps.insert(start.addr(), segment.map);
        if maps.len() >= SPARE_FROM {
            WANTED.store(usual_size(maps.len()), Relaxed);
        }
        (start, size, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, start: *mut u8, _: usize) -> bool {
        // A heap that shrinks needs no spare.
        self.spare.take();
        self.maps.borrow_mut().remove(&start.addr()).is_some()
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        4096
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    fn may_have_huge_pages(address: usize) -> bool {
        let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let holds_it = |line: &str| {
            let (start, end) = line.split(' ').next()?.split_once('-')?;
            let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
            Some((start?..end?).contains(&address))
        };
        let mut lines = maps.lines().skip_while(|line| holds_it(line) != Some(true));
        lines.find(|line| line.starts_with("VmFlags:")).unwrap().contains(" hg")
    }

    #[test]
    fn only_a_segment_with_many_holes_stops_using_huge_pages() {
        let mut segments = Segments::new();
        let [sparse, dense] = [0; 2].map(|_| segments.alloc(HUGE_PAGE).0.addr());
        let kernel_has_them = may_have_huge_pages(dense);
        let holes = (0..8).map(|n| (sparse + (n << 17), 64 << 10)).chain([(dense, 64 << 10)]);
        segments.forgo_huge_pages(holes);
        assert_eq!([sparse, dense].map(may_have_huge_pages), [false, kernel_has_them]);
    }
}
