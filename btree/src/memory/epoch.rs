//! Pointers that readers follow without a lock or a reference count.
//!
//! A [`Slot`] owns one count of a [`Shared`]. When its content is replaced, that count goes to a
//! [`Garbage`], which drops it only after every thread pinned at the time has unpinned. This is
//! sound as long as a slot is used with one [`Epochs`] only; a tree has one, and refuses
//! another's snapshots and targets, the only ways to its nodes from outside.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

pub(crate) use crossbeam_epoch::Guard;
use crossbeam_epoch::{Collector, LocalHandle};
use tierstone_blockmgr::sync::{AtomicPtr, Ordering};

use super::heap::{Counted, Shared};
use super::prefetch::prefetch;

thread_local! {
    /// This thread's handle for each open tree, found by the address of its `alive`.
    static HANDLES: RefCell<Vec<(Weak<()>, LocalHandle)>> = const { RefCell::new(Vec::new()) };
}

/// One tree's collector, so that a reader of one database never holds up another's memory.
#[derive(Default)]
pub(crate) struct Epochs {
    collector: Collector,
    /// Never cloned. A handle keeps its garbage, so what garbage holds cannot tell when to drop it.
    alive: Arc<()>,
    retired: Arc<AtomicU64>,
}

impl Epochs {
    #[inline]
    pub fn pin(&self) -> Guard {
        let ours = Arc::as_ptr(&self.alive);
        let known = HANDLES.try_with(|handles| {
            let handles = handles.borrow();
            handles.iter().find(|(id, _)| id.as_ptr() == ours).map(|(_, handle)| handle.pin())
        });
        known.ok().flatten().unwrap_or_else(|| self.register())
    }

    #[cold]
    fn register(&self) -> Guard {
        let handle = self.collector.register();
        let guard = handle.pin();
        // While the thread exits there is nowhere to keep it, and the guard alone will do.
        let _ = HANDLES.try_with(|handles| {
            let mut handles = handles.borrow_mut();
            handles.retain(|(id, _)| id.strong_count() > 0);
            handles.push((Arc::downgrade(&self.alive), handle));
        });
        guard
    }

    /// Bytes that are unlinked but not yet freed.
    #[inline]
    pub fn retired(&self) -> u64 {
        self.retired.load(Relaxed)
    }

    /// Frees some of what no reader can hold any more.
    pub fn collect(&self) {
        self.pin().flush();
    }

    pub fn garbage(&self) -> Garbage<'_> {
        Garbage { epochs: self, unlinked: Vec::new(), bytes: 0 }
    }
}

/// A [`Shared`] of any type, which can only be dropped.
struct Erased {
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

/// What one operation has unlinked. Dropping it hands all of that to the collector.
pub(crate) struct Garbage<'a> {
    epochs: &'a Epochs,
    unlinked: Vec<Erased>,
    /// The memory that it keeps alive.
    pub bytes: u64,
}

impl Drop for Garbage<'_> {
    fn drop(&mut self) {
        if self.unlinked.is_empty() {
            return;
        }
        let (unlinked, bytes) = (std::mem::take(&mut self.unlinked), self.bytes);
        let retired = self.epochs.retired.clone();
        retired.fetch_add(bytes, Relaxed);
        let guard = self.epochs.pin();
        guard.defer(move || {
            drop(unlinked);
            retired.fetch_sub(bytes, Relaxed);
        });
        // Or it would wait in this thread's bag for as long as the thread is idle.
        guard.flush();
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
        let pointer = NonNull::new(self.pointer.load(Ordering::Acquire))?;
        Some(Ref { pointer, pinned: PhantomData })
    }

    pub fn get(&self, guard: &Guard) -> Option<Shared<T>> {
        self.load(guard).map(Ref::share)
    }

    /// Starts fetching the content's first `lines` cache lines.
    #[inline]
    pub fn prefetch(&self, lines: usize) {
        prefetch(self.pointer.load(Ordering::Relaxed).addr(), lines);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pointer.load(Ordering::Acquire).is_null()
    }

    pub fn replace(&self, content: Option<Shared<T>>, garbage: &mut Garbage) {
        let old = self.pointer.swap(into_raw(content), Ordering::AcqRel);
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
        // slot nor the collector drops it before `'g` ends.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_lets_go_of_a_dropped_collector_that_still_has_garbage() {
        let content = Arc::new(());
        for _ in 0..100 {
            let slot = Slot::new(Some(Shared::new(content.clone())));
            slot.replace(None, &mut Epochs::default().garbage());
        }
        assert_eq!(HANDLES.with_borrow(Vec::len), 1);
        assert!(Arc::strong_count(&content) <= 2);
    }
}
