//! Memory that a thread has freed, kept for it to use again without the heap's lock.
//!
//! A miss frees and takes the same few sizes again and again. Threads share a fixed number of
//! shelves of a fixed size, so what lies idle here is bounded however many threads there are.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ptr::NonNull;

use crossbeam_utils::CachePadded;
use nvcache::os::locks::Mutex;
use tierstone_blockmgr::striped::{processors, thread_number};

/// The most shelves. A machine with few processors uses eight.
const SHELVES: usize = 32;

/// The bytes on one shelf: as many as one pass of eviction frees.
const SHELF_SIZE: usize = 256 << 10;

/// Sizes are rounded up to this step. With the heap's own word, a piece is then a multiple of it.
const STEP: usize = 32;
const HEAP_WORD: usize = size_of::<usize>();
const ALIGN: usize = 16;

/// Up to a page of the default size, and its hints.
const CLASSES: usize = (8 << 10) / STEP + 8;

static ALL: [CachePadded<Mutex<Shelf>>; SHELVES] = [const {
    CachePadded::new(Mutex::new(Shelf { bytes: 0, classes: [const { Vec::new() }; CLASSES] }))
}; SHELVES];

/// Allocations of nearly one size, which can stand in for each other.
#[derive(Clone, Copy)]
pub(super) struct Class(usize);

impl Class {
    #[inline]
    pub fn of(layout: Layout) -> Option<Self> {
        let class = (layout.size() + HEAP_WORD - 1) / STEP;
        (class < CLASSES && layout.align() <= ALIGN).then_some(Self(class))
    }

    /// What every allocation of the class is made with.
    #[inline]
    pub fn layout(self) -> Layout {
        Layout::from_size_align((self.0 + 1) * STEP - HEAP_WORD, ALIGN).expect("it is small")
    }
}

/// An allocation that nothing uses.
pub(super) struct Piece(NonNull<u8>, Class);

// SAFETY: it is the only pointer to plain memory.
unsafe impl Send for Piece {}

impl Piece {
    pub fn into_parts(self) -> (NonNull<u8>, Layout) {
        (self.0, self.1.layout())
    }
}

struct Shelf {
    bytes: usize,
    classes: [Vec<Piece>; CLASSES],
}

impl Shelf {
    fn clear(&mut self) -> Vec<Piece> {
        self.bytes = 0;
        self.classes.iter_mut().flat_map(std::mem::take).collect()
    }
}

#[inline]
fn own() -> &'static Mutex<Shelf> {
    &ALL[thread_number() & (processors().next_power_of_two().clamp(8, SHELVES) - 1)]
}

#[inline]
pub(super) fn take(class: Class) -> Option<NonNull<u8>> {
    let mut shelf = own().try_lock()?;
    let piece = shelf.classes[class.0].pop()?;
    shelf.bytes -= class.layout().size();
    Some(piece.0)
}

/// Returns the pieces that have to go back to the heap instead.
///
/// # Safety
///
/// `start` is an allocation of the heap with the class's layout, and is not used again.
#[inline]
pub(super) unsafe fn put(class: Class, start: NonNull<u8>) -> Vec<Piece> {
    let Some(mut shelf) = own().try_lock() else {
        return vec![Piece(start, class)];
    };
    let full = if shelf.bytes >= SHELF_SIZE { shelf.clear() } else { Vec::new() };
    shelf.classes[class.0].push(Piece(start, class));
    shelf.bytes += class.layout().size();
    full
}

/// Keeps every other thread off the shelves while the result lives.
pub(super) fn lock_all() -> impl Sized {
    ALL.each_ref().map(|shelf| shelf.lock())
}

/// Empties every shelf.
pub(super) fn clear() -> Vec<Piece> {
    ALL.iter().flat_map(|shelf| shelf.lock().clear()).collect()
}
