//! A value with several owners, in the cache's heap.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering, fence};

use super::{allocate, free};
use crate::memory::Lines;

/// What a [`Shared`] points to. The count comes last, away from the fields that readers use.
#[repr(C)]
pub(crate) struct Counted<T> {
    pub value: T,
    count: AtomicUsize,
}

/// An `Arc<T>` in this heap, without weak references.
pub struct Shared<T>(NonNull<Counted<T>>);

// SAFETY: as for `Arc`: any thread may read the value, and any may be the one to drop it.
unsafe impl<T: Send + Sync> Send for Shared<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync> Sync for Shared<T> {}

impl<T> Shared<T> {
    /// The first owner of `value`.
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

    /// How many owners it has.
    pub fn count(this: &Self) -> usize {
        this.counted().count.load(Ordering::Relaxed)
    }

    /// The value, which is first copied if it has other owners. Unlike an `Arc`'s, this takes no
    /// locked instruction, which would wait for all earlier writes to reach the cache.
    #[inline]
    pub fn make_mut(this: &mut Self) -> &mut T
    where
        T: Clone,
    {
        if this.counted().count.load(Ordering::Acquire) > 1 {
            *this = Self::new(T::clone(this));
        }
        // SAFETY: ours is the only count, and it is borrowed exclusively. Every reader has a count or
        // borrows one, and the load orders those that have ended before this.
        unsafe { &mut this.0.as_mut().value }
    }

    /// Starts fetching all of the value.
    #[inline]
    pub fn prefetch(this: &Self) {
        Lines::of(this.0.addr().get(), size_of::<Counted<T>>()).prefetch();
    }

    pub(crate) fn ptr_eq(this: &Self, other: &Self) -> bool {
        this.0 == other.0
    }

    /// Leaks the count.
    pub(crate) fn into_raw(this: Self) -> NonNull<Counted<T>> {
        std::mem::ManuallyDrop::new(this).0
    }

    /// # Safety
    ///
    /// `pointer` came from [`Shared::into_raw`], and its count is the caller's to take back.
    pub(crate) unsafe fn from_raw(pointer: NonNull<Counted<T>>) -> Self {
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
