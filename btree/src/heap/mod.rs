//! The memory that all caches of the process live in.
//!
//! The system allocator gives each thread an arena of its own. Pages are allocated by one thread
//! and freed by another, so each arena in turn grows to the size of the whole cache, and none
//! shrinks. One heap for all threads keeps the budget real, and can use huge pages.

#![allow(unsafe_code)]

mod shared;
mod shelves;
mod slice;

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr::{self, NonNull};

use dlmalloc::{Allocator, Dlmalloc};
use memmap2::MmapMut;
use parking_lot::Mutex;

pub(crate) use self::shared::{Counted, Shared};
use self::shelves::Class;
pub use self::slice::Slice;

const HUGE_PAGE: usize = 2 << 20;

/// From here on the system allocator is as good: it maps and unmaps each one.
const LARGE: usize = 1 << 20;

static HEAP: Mutex<Dlmalloc<Segments>> = Mutex::new(Dlmalloc::new_with_allocator(Segments {
    maps: RefCell::new(BTreeMap::new()),
    may_grow: true,
}));

struct Segments {
    /// Anonymous mappings, by the address that the heap knows each by.
    maps: RefCell<BTreeMap<usize, MmapMut>>,
    may_grow: bool,
}

// SAFETY: each segment is a fresh, zeroed mapping that nothing else refers to, and it stays mapped
// until the heap frees it whole. Its unused end keeps the heap from joining it to the next.
unsafe impl Allocator for Segments {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let mut segments = self.maps.borrow_mut();
        // They grow, so that a cache of any size has only hundreds.
        let size = size.max(segments.len() * HUGE_PAGE / 32).next_multiple_of(HUGE_PAGE);
        let Some(Ok(mut map)) = self.may_grow.then(|| MmapMut::map_anon(size + HUGE_PAGE)) else {
            return (ptr::null_mut(), 0, 0);
        };
        let skip = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        #[cfg(target_os = "linux")]
        let _ = map.advise_range(memmap2::Advice::HugePage, skip, size);
        let start = map.as_mut_ptr().wrapping_add(skip);
        segments.insert(start.addr(), map);
        (start, size, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, start: *mut u8, _: usize) -> bool {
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

/// Uninitialised memory for `layout`.
#[inline]
pub(crate) fn allocate(layout: Layout) -> NonNull<u8> {
    let class = Class::of(layout);
    if let Some(start) = class.and_then(shelves::take) {
        return start;
    }
    let layout = class.map_or(layout, Class::layout);
    // SAFETY: a large layout is not empty, and the heap takes any.
    let start = unsafe {
        match layout.size() >= LARGE {
            true => alloc::alloc(layout),
            false => HEAP.lock().malloc(layout.size(), layout.align()),
        }
    };
    NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout))
}

/// # Safety
///
/// `start` came from [`allocate`] with this `layout`, and is not used again.
#[inline]
pub(crate) unsafe fn free(start: NonNull<u8>, layout: Layout) {
    // SAFETY: the same layout picks the same class and allocator as it did in `allocate`.
    unsafe {
        match Class::of(layout) {
            Some(class) => free_shelved(shelves::put(class, start)),
            None if layout.size() >= LARGE => alloc::dealloc(start.as_ptr(), layout),
            None => HEAP.lock().free(start.as_ptr(), layout.size(), layout.align()),
        }
    }
}

#[inline]
fn free_shelved(pieces: Vec<shelves::Piece>) {
    if !pieces.is_empty() {
        let mut heap = HEAP.lock();
        for (start, layout) in pieces.into_iter().map(shelves::Piece::into_parts) {
            // SAFETY: a piece owns an allocation of this heap, with its class's layout.
            unsafe { heap.free(start.as_ptr(), layout.size(), layout.align()) };
        }
    }
}

/// Unmaps the segments that have fallen empty.
pub(crate) fn trim() {
    free_shelved(shelves::clear());
    // SAFETY: it releases only segments in which nothing is allocated.
    unsafe { HEAP.lock().trim(0) };
}

/// Gives the free pages of both heaps back to the system. It is slow, and meant for after a commit
/// that was far larger than the cache, whose memory a few survivors would otherwise keep.
pub(crate) fn release_free_pages() {
    trim();
    let mut heap = HEAP.lock();
    // The heap cannot list its holes, but it hands them out while it may not grow.
    heap.allocator_mut().may_grow = false;
    let mut holes = Vec::new();
    for size in [1 << 20, 256 << 10, 64 << 10, 16 << 10] {
        // SAFETY: the heap takes any size.
        let mut take = || NonNull::new(unsafe { heap.malloc(size, 8) });
        holes.extend(std::iter::from_fn(|| Some((take()?, size))));
    }
    heap.allocator_mut().may_grow = true;
    let page = rustix::param::page_size();
    for (start, size) in holes {
        let skip = start.as_ptr().addr().wrapping_neg() % page;
        let len = size.saturating_sub(skip) / page * page;
        // SAFETY: the pages that lose their contents lie within an allocation of our own, which is
        // then freed with its own size.
        unsafe {
            #[cfg(target_os = "linux")]
            let _ = rustix::mm::madvise(
                start.as_ptr().add(skip).cast(),
                len,
                rustix::mm::Advice::LinuxDontNeed,
            );
            heap.free(start.as_ptr(), size, 8);
        }
    }
    drop(heap);

    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: this is glibc's own declaration, and any thread may call it at any time.
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
