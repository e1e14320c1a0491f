//! An owned array in the cache's heap.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use tierstone_blockmgr::Buffer;

use super::{allocate, free};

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
