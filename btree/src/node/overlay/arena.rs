//! An overlay's memory: handed out piece by piece, and freed all at once.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use tierstone_blockmgr::sync::{Mutex, MutexGuard};

use crate::memory::{ALLOCATION_OVERHEAD, Charge};

/// Every piece is aligned to this.
pub(super) const ALIGN: usize = 8;

/// The most that is allocated ahead of need. It fits the holes that a large commit leaves in the heap
/// as its rows become versions.
const MOST_SPARE: usize = 3 << 10;

/// Starts each allocation.
#[repr(C, align(8))]
struct Chunk {
    previous: *mut Chunk,
    size: usize,
}

struct Chunks {
    newest: *mut Chunk,
    /// The `left` bytes from here on are unused.
    next: *mut u8,
    left: usize,
}

// SAFETY: it owns the chunks, which hold plain bytes and atomics.
unsafe impl Send for Chunks {}

pub(super) struct Arena {
    chunks: Mutex<Chunks>,
    pub charge: Charge,
}

/// The right to take from an arena, which makes its holder the overlay's one writer.
pub(super) struct Space<'a> {
    chunks: MutexGuard<'a, Chunks>,
    charge: &'a Charge,
    /// The bytes that a new chunk should have to spare.
    expected: usize,
}

fn chunk_layout(size: usize) -> Layout {
    Layout::from_size_align(size, ALIGN).expect("a piece is far below isize::MAX")
}

impl Arena {
    pub fn new(charge: Charge) -> Self {
        let chunks = Chunks { newest: ptr::null_mut(), next: ptr::null_mut(), left: 0 };
        Self { chunks: Mutex::new(chunks), charge }
    }

    #[inline]
    pub fn lock(&self) -> Space<'_> {
        Space { chunks: self.chunks.lock(), charge: &self.charge, expected: 0 }
    }
}

impl Space<'_> {
    /// Says that `size` more bytes will be taken after the next piece.
    #[inline]
    pub fn expect(&mut self, size: usize) {
        self.expected = size;
    }

    /// Returns `size` uninitialised bytes that nothing else refers to, valid as long as the arena.
    #[inline]
    pub fn take(&mut self, size: usize) -> NonNull<u8> {
        let (chunks, size) = (&mut *self.chunks, size.next_multiple_of(ALIGN));
        match NonNull::new(chunks.next).filter(|_| size <= chunks.left) {
            Some(start) => {
                (chunks.next, chunks.left) = (chunks.next.wrapping_add(size), chunks.left - size);
                start
            }
            None => chunks.take_from_new_chunk(size, self.expected, self.charge),
        }
    }
}

impl Chunks {
    fn take_from_new_chunk(
        &mut self,
        size: usize,
        least_spare: usize,
        charge: &Charge,
    ) -> NonNull<u8> {
        // While memory is short, a cold leaf gets just its one version.
        let held = charge.bytes() as usize;
        let spare = if charge.is_plentiful() { held.max(512) } else { held / 4 };
        let spare = (spare.min(MOST_SPARE) / size * size).max(least_spare) / ALIGN * ALIGN;
        let layout = chunk_layout(size_of::<Chunk>() + size + spare);
        let chunk = crate::memory::heap::allocate(layout).cast::<Chunk>();
        // SAFETY: the allocation is aligned for a `Chunk`, and larger than one.
        let start = unsafe {
            chunk.write(Chunk { previous: self.newest, size: layout.size() });
            chunk.add(1).cast::<u8>()
        };
        self.newest = chunk.as_ptr();
        charge.add(layout.size() + ALLOCATION_OVERHEAD);
        if spare > self.left {
            (self.next, self.left) = (start.as_ptr().wrapping_add(size), spare);
        }
        start
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        while let Some(chunk) = NonNull::new(self.newest) {
            // SAFETY: each chunk was allocated with this layout, and its pieces end with the arena.
            unsafe {
                let Chunk { previous, size } = chunk.read();
                crate::memory::heap::free(chunk.cast(), chunk_layout(size));
                self.newest = previous;
            }
        }
    }
}
