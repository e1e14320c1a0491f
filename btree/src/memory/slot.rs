//! Pointers that readers follow without a lock or a reference count.
//!
//! A [`Slot`] owns one count of a [`Shared`]. When its content is replaced, that count goes to a
//! [`Garbage`], and is dropped only after every thread pinned at the time has unpinned. This is
//! sound as long as a slot is used with one [`Epochs`] only; a tree has one, and refuses
//! another's snapshots and targets, the only ways to its nodes from outside.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::{self, NonNull};

use tierstone_blockmgr::sync::{AtomicPtr, Ordering};

use super::epoch::{Epochs, Guard};
use super::heap::{Counted, Shared};
use super::prefetch::prefetch;

/// A [`Shared`] of any type, which can only be dropped.
pub(super) struct Erased {
    pointer: NonNull<()>,
    drop: unsafe fn(NonNull<()>),
}

// SAFETY: `new` takes only what may be dropped on any thread.
unsafe impl Send for Erased {}

impl Erased {
    fn new<T: Send + Sync + 'static>(shared: Shared<T>) -> Self {
        // SAFETY: it is called once, with the pointer that is stored beside it.
        let drop = |pointer: NonNull<()>| drop(unsafe { Shared::<T>::from_raw(pointer.cast()) });
        Self { pointer: Shared::into_raw(shared).cast(), drop }
    }
}

impl Drop for Erased {
    fn drop(&mut self) {
        // SAFETY: `new` paired the two, and this is their only use.
        unsafe { (self.drop)(self.pointer) }
    }
}

/// What one operation has unlinked. Dropping it retires all of that.
pub(crate) struct Garbage<'a> {
    epochs: &'a Epochs<Vec<Erased>>,
    unlinked: Vec<Erased>,
    /// The memory that it keeps alive.
    pub bytes: u64,
}

impl<'a> Garbage<'a> {
    pub(super) fn new(epochs: &'a Epochs<Vec<Erased>>) -> Self {
        Self { epochs, unlinked: Vec::new(), bytes: 0 }
    }
}

impl Drop for Garbage<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.unlinked.is_empty() {
            self.epochs.retire(std::mem::take(&mut self.unlinked), self.bytes);
        }
    }
}

/// An atomic `Option<Shared<T>>`.
pub(crate) struct Slot<T> {
    pointer: AtomicPtr<Counted<T>>,
    owns: PhantomData<Shared<T>>,
}

/// A slot's content, for as long as the thread stays pinned.
pub(crate) struct Ref<'g, T> {
    pointer: NonNull<Counted<T>>,
    pinned: PhantomData<&'g T>,
}

impl<T: Send + Sync + 'static> Slot<T> {
    pub fn new(content: Option<Shared<T>>) -> Self {
        Self { pointer: AtomicPtr::new(into_raw(content)), owns: PhantomData }
    }

    #[inline]
    pub fn load<'g>(&'g self, _: &'g Guard) -> Option<Ref<'g, T>> {
        let pointer = NonNull::new(self.pointer.load(Ordering::SeqCst))?;
        Some(Ref { pointer, pinned: PhantomData })
    }

    pub fn get(&self, guard: &Guard) -> Option<Shared<T>> {
        self.load(guard).map(Ref::share)
    }

    /// Where the content was a moment ago, or zero.
    #[inline]
    pub fn address(&self) -> usize {
        self.pointer.load(Ordering::Relaxed).addr()
    }

    /// Starts fetching the content's first `lines` cache lines.
    #[inline]
    pub fn prefetch(&self, lines: usize) {
        prefetch(self.address(), lines);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pointer.load(Ordering::SeqCst).is_null()
    }

    pub fn replace(&self, content: Option<Shared<T>>, garbage: &mut Garbage) {
        let old = self.pointer.swap(into_raw(content), Ordering::SeqCst);
        if let Some(old) = NonNull::new(old) {
            // SAFETY: it came from `into_raw`, and the swap gave the slot's count to us alone.
            garbage.unlinked.push(Erased::new(unsafe { Shared::from_raw(old) }));
        }
    }
}

fn into_raw<T>(content: Option<Shared<T>>) -> *mut Counted<T> {
    content.map_or(ptr::null_mut(), |shared| Shared::into_raw(shared).as_ptr())
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        if let Some(pointer) = NonNull::new(*self.pointer.get_mut()) {
            // SAFETY: it came from `into_raw` and the slot still owns that count. Every `Ref`
            // borrows its slot, so none is left.
            drop(unsafe { Shared::from_raw(pointer) });
        }
    }
}

impl<'g, T> Ref<'g, T> {
    #[inline]
    pub fn get(self) -> &'g T {
        // SAFETY: the slot's count was alive when it was loaded under the guard, and neither the
        // slot nor the epochs drop it before `'g` ends.
        unsafe { &self.pointer.as_ref().value }
    }

    pub fn share(self) -> Shared<T> {
        // SAFETY: it came from `into_raw`, and a count is alive, as in `get`. That count
        // is only borrowed, never dropped.
        Shared::clone(&ManuallyDrop::new(unsafe { Shared::from_raw(self.pointer) }))
    }
}

impl<T> Clone for Ref<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ref<'_, T> {}

impl<T> Deref for Ref<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.get()
    }
}
