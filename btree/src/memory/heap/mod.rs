//! The memory that all caches of the process live in.
//!
//! The system allocator gives each thread an arena of its own. Pages are allocated by one thread
//! and freed by another, so each arena in turn grows to the size of the whole cache, and none
//! shrinks. One heap for all threads keeps the budget real, and can use huge pages.

#![allow(unsafe_code)]

mod fork;
mod segments;
mod shared;
mod shelves;
mod slice;

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use dlmalloc::Dlmalloc;
use nvcache::os::locks::Mutex;

use self::segments::{Segment, Segments};
pub(crate) use self::shared::Counted;
pub use self::shared::Shared;
use self::shelves::Class;
pub use self::slice::Slice;

/// From here on the system allocator is as good: it maps and unmaps each one.
const LARGE: usize = 1 << 20;

static HEAP: Mutex<Dlmalloc<Segments>> = Mutex::new(Dlmalloc::new_with_allocator(Segments::new()));

/// Uninitialised memory for `layout`.
#[inline]
pub(crate) fn allocate(layout: Layout) -> NonNull<u8> {
    fork::guard();
    let class = Class::of(layout);
    if let Some(start) = class.and_then(shelves::take) {
        return start;
    }
    let layout = class.map_or(layout, Class::layout);
    // SAFETY: a large layout is not empty, and the heap takes any.
    let start = unsafe {
        match layout.size() >= LARGE {
            true => alloc::alloc(layout),
            false => {
                let mut heap = HEAP.lock();
                heap.allocator_mut().in_use += layout.size();
                heap.malloc(layout.size(), layout.align())
            }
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
            None => {
                let mut heap = HEAP.lock();
                heap.allocator_mut().in_use -= layout.size();
                heap.free(start.as_ptr(), layout.size(), layout.align());
            }
        }
    }
}

#[inline]
fn free_shelved(pieces: Vec<shelves::Piece>) {
    if !pieces.is_empty() {
        let mut heap = HEAP.lock();
        for (start, layout) in pieces.into_iter().map(shelves::Piece::into_parts) {
            heap.allocator_mut().in_use -= layout.size();
            // SAFETY: a piece owns an allocation of this heap, with its class's layout.
            unsafe { heap.free(start.as_ptr(), layout.size(), layout.align()) };
        }
    }
}

/// Gets the next segment ready if the heap has just grown. Call it while nobody waits for you.
#[inline]
pub(crate) fn look_ahead() {
    if let Some(segment) = Segment::wanted() {
        HEAP.lock().allocator_mut().keep_spare(segment);
    }
}

/// Changes what the heap may take before its growth can count as wasteful.
pub(super) fn allow(bytes: i64) {
    segments::ALLOWANCE.fetch_add(bytes, Relaxed);
}

/// All that it has grown by beyond that, while much of it was free.
#[inline]
pub(super) fn wasteful_growth() -> u64 {
    segments::WASTEFUL_GROWTH.load(Relaxed)
}

/// Whether it could hand out so many `bytes` of pages without growing.
pub(super) fn has_room_for_pages(bytes: u64) -> bool {
    const PAGE: usize = 8 << 10;
    fork::guard();
    let mut heap = HEAP.lock();
    heap.allocator_mut().may_grow = false;
    // SAFETY: the heap takes any size.
    let pages = std::iter::from_fn(|| NonNull::new(unsafe { heap.malloc(PAGE, 8) }));
    let pages = Vec::from_iter(pages.take(bytes as usize / PAGE));
    heap.allocator_mut().may_grow = true;
    // SAFETY: each has just been allocated with this size, and is ours.
    pages.iter().for_each(|page| unsafe { heap.free(page.as_ptr(), PAGE, 8) });
    pages.len() == bytes as usize / PAGE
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
    heap.allocator_mut().forgo_huge_pages(holes.iter().map(|(at, size)| (at.addr().get(), *size)));
    // The holes are ours, so nobody need wait for the system calls.
    drop(heap);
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
            HEAP.lock().free(start.as_ptr(), size, 8);
        }
    }

    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: this is glibc's own declaration, and any thread may call it at any time.
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
