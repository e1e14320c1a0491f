//! The memory that all caches of the process live in.
//!
//! The system allocator gives each thread an arena of its own. Pages are allocated by one thread
//! and freed by another, so each arena in turn grows to the size of the whole cache, and none
//! shrinks. One heap for all threads keeps the budget real, and can use huge pages.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering, fence};

use dlmalloc::{Allocator, Dlmalloc};
use memmap2::MmapMut;
use parking_lot::Mutex;
use tierstone_blockmgr::Buffer;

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
pub(crate) fn allocate(layout: Layout) -> NonNull<u8> {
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
pub(crate) unsafe fn free(start: NonNull<u8>, layout: Layout) {
    // SAFETY: the same layout picks the same allocator as it did in `allocate`.
    unsafe {
        match layout.size() >= LARGE {
            true => alloc::dealloc(start.as_ptr(), layout),
            false => HEAP.lock().free(start.as_ptr(), layout.size(), layout.align()),
        }
    }
}

/// Unmaps the segments that have fallen empty.
pub(crate) fn trim() {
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

/// A `Box<[T]>` in this heap.
pub struct Slice<T>(NonNull<[T]>);

// SAFETY: it owns its items, as a `Box` does.
unsafe impl<T: Send> Send for Slice<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync> Sync for Slice<T> {}

fn array_layout<T>(len: usize) -> Layout {
    Layout::array::<T>(len).expect("a page is far below isize::MAX")
}

impl<T> Slice<T> {
    /// A panic in `item` leaks the items so far.
    pub(crate) fn from_fn(len: usize, mut item: impl FnMut(usize) -> T) -> Self {
        let start = allocate(array_layout::<T>(len)).cast::<T>();
        for i in 0..len {
            // SAFETY: the allocation is aligned, and has room for `len` items.
            unsafe { start.add(i).write(item(i)) };
        }
        Self(NonNull::slice_from_raw_parts(start, len))
    }
}

impl Buffer for Slice<u8> {
    fn zeroed(len: usize) -> Self {
        Self::from_fn(len, |_| 0)
    }

    fn adopt(bytes: Vec<u8>) -> Self {
        bytes[..].into()
    }
}

impl From<&[u8]> for Slice<u8> {
    fn from(bytes: &[u8]) -> Self {
        Self::from_fn(bytes.len(), |i| bytes[i])
    }
}

impl<T> Deref for Slice<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `from_fn` initialised every item, and `self` owns them.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for Slice<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for Slice<T> {
    fn drop(&mut self) {
        // SAFETY: the items are initialised and ours, in memory allocated with this layout.
        unsafe {
            self.0.drop_in_place();
            free(self.0.cast(), array_layout::<T>(self.0.len()));
        }
    }
}

/// What a [`Shared`] points to. The count comes last, away from the fields that readers use.
#[repr(C)]
pub(crate) struct Counted<T> {
    pub value: T,
    count: AtomicUsize,
}

/// An `Arc<T>` in this heap, without weak references.
pub(crate) struct Shared<T>(NonNull<Counted<T>>);

// SAFETY: as for `Arc`: any thread may read the value, and any may be the one to drop it.
unsafe impl<T: Send + Sync> Send for Shared<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync> Sync for Shared<T> {}

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        let pointer = allocate(Layout::new::<Counted<T>>()).cast();
        // SAFETY: the allocation has the size and alignment of a `Counted<T>`.
        unsafe { pointer.write(Counted { value, count: AtomicUsize::new(1) }) };
        Self(pointer)
    }

    #[inline]
    fn counted(&self) -> &Counted<T> {
        // SAFETY: our count keeps it alive, and nobody has a mutable reference to it.
        unsafe { self.0.as_ref() }
    }

    pub fn count(this: &Self) -> usize {
        this.counted().count.load(Ordering::Relaxed)
    }

    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        this.0 == other.0
    }

    /// Leaks the count.
    pub fn into_raw(this: Self) -> NonNull<Counted<T>> {
        std::mem::ManuallyDrop::new(this).0
    }

    /// # Safety
    ///
    /// `pointer` came from [`Shared::into_raw`], and its count is the caller's to take back.
    pub unsafe fn from_raw(pointer: NonNull<Counted<T>>) -> Self {
        Self(pointer)
    }
}

impl<T> Clone for Shared<T> {
    #[inline]
    fn clone(&self) -> Self {
        // Every count is held by something in memory, so it cannot overflow.
        self.counted().count.fetch_add(1, Ordering::Relaxed);
        Self(self.0)
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T> Drop for Shared<T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: our count keeps it alive until this very operation. Only the count is borrowed.
        let before = unsafe { (*self.0.as_ptr()).count.fetch_sub(1, Ordering::Release) };
        if before == 1 {
            fence(Ordering::Acquire);
            // SAFETY: that was the last count, and the fence orders every other owner's use of the
            // value before this. `new` allocated it with this layout.
            unsafe {
                self.0.drop_in_place();
                free(self.0.cast(), Layout::new::<Counted<T>>());
            }
        }
    }
}
