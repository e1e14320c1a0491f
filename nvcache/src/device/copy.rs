//! Copies to and from memory that another thread may be writing.
//!
//! A `memcpy` that races is undefined behaviour, so every access to a mapping comes through here.
//! On x86-64 the copies are assembly that behaves as relaxed atomic accesses to single bytes.
//! Elsewhere they are relaxed atomic accesses to aligned words.
#![allow(unsafe_code)]

#[cfg(not(target_arch = "x86_64"))]
pub(super) use portable::{load, store, store as stream};
#[cfg(target_arch = "x86_64")]
pub(super) use x86::{load, store, stream};

/// The alignment of every copy's shared address, and of every store's length.
pub(super) const ALIGN: usize = 32;

/// Whether `stream` leaves nothing in the CPU's caches.
pub(super) const STREAM_BYPASSES_CACHES: bool = cfg!(target_arch = "x86_64");

/// Starts fetching up to a page from `address`, which a copy would ask for a few lines at a time.
#[inline]
pub(super) fn prefetch(address: *const u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    for at in (0..len.min(4096)).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: SSE is part of x86-64, and a prefetch reads nothing that the program can see.
        unsafe { _mm_prefetch(address.wrapping_add(at).cast(), _MM_HINT_T1) };
    }
    let _ = (address, len);
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::asm;

    /// # Safety
    /// `from` is aligned, and valid for `to.len()` bytes rounded up to the alignment. Those bytes
    /// are accessed only through this module.
    pub unsafe fn load(from: *const u8, to: &mut [u8]) {
        // SAFETY: the caller vouches for `from`, and `to` is exclusive.
        unsafe { move_bytes(from, to.as_mut_ptr(), to.len()) }
    }

    /// # Safety
    /// `to` and `from.len()` are aligned, and `to` is valid for that many bytes. Those bytes are
    /// accessed only through this module.
    pub unsafe fn store(from: &[u8], to: *mut u8) {
        // SAFETY: the caller vouches for `to`, and `from` is a live slice.
        unsafe { move_bytes(from.as_ptr(), to, from.len()) }
    }

    /// Stores past the CPU's caches, which would send lines to Optane in a random order.
    ///
    /// # Safety
    /// As for [`store`].
    pub unsafe fn stream(from: &[u8], to: *mut u8) {
        if from.is_empty() {
            return;
        }
        // SAFETY: the length is a positive multiple of 16, so the loop stays inside both ranges,
        // and `to` has the alignment that `movntdq` needs. The fence orders the stores before
        // anything that follows the block, as Rust's memory model requires.
        unsafe {
            asm!(
                "2:",
                "movdqu {chunk}, [{from} + {done}]",
                "movntdq [{to} + {done}], {chunk}",
                "add {done}, 16",
                "cmp {done}, {len}",
                "jb 2b",
                "sfence",
                from = in(reg) from.as_ptr(),
                to = in(reg) to,
                len = in(reg) from.len(),
                done = inout(reg) 0usize => _,
                chunk = out(xmm_reg) _,
                options(nostack),
            );
        }
    }

    /// # Safety
    /// Both pointers are valid for `len` bytes.
    unsafe fn move_bytes(from: *const u8, to: *mut u8, len: usize) {
        // SAFETY: the direction flag is clear on entry to `asm!`, so this touches exactly `len`
        // bytes upwards from each pointer.
        unsafe {
            asm!(
                "rep movsb",
                inout("rsi") from => _,
                inout("rdi") to => _,
                inout("rcx") len => _,
                options(nostack, preserves_flags),
            );
        }
    }
}

#[cfg(any(test, not(target_arch = "x86_64")))]
mod portable {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    /// # Safety
    /// `from` is aligned, and valid for `to.len()` bytes rounded up to the alignment. Those bytes
    /// are accessed only through this module.
    pub unsafe fn load(from: *const u8, to: &mut [u8]) {
        // SAFETY: the caller vouches for the words, and all access to them is atomic.
        let words: &[AtomicU64] =
            unsafe { std::slice::from_raw_parts(from.cast(), to.len().div_ceil(8)) };
        let (whole, rest) = to.as_chunks_mut::<8>();
        for (chunk, word) in whole.iter_mut().zip(words) {
            *chunk = word.load(Relaxed).to_ne_bytes();
        }
        if let Some(last) = words.get(whole.len()) {
            rest.copy_from_slice(&last.load(Relaxed).to_ne_bytes()[..rest.len()]);
        }
    }

    /// # Safety
    /// `to` and `from.len()` are aligned, and `to` is valid for that many bytes. Those bytes are
    /// accessed only through this module.
    pub unsafe fn store(from: &[u8], to: *mut u8) {
        // SAFETY: the caller vouches for the words, and all access to them is atomic.
        let words: &[AtomicU64] = unsafe { std::slice::from_raw_parts(to.cast(), from.len() / 8) };
        for (chunk, word) in from.as_chunks().0.iter().zip(words) {
            word.store(u64::from_ne_bytes(*chunk), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[repr(align(32))]
    struct Shared([u8; 128]);

    #[test]
    fn every_kind_of_copy_moves_exactly_its_bytes() {
        let bytes: Vec<u8> = (1..=64).collect();
        for store in [store, stream, portable::store] {
            let mut shared = Shared([0; 128]);
            // SAFETY: bytes 32..96 of an aligned, exclusive array.
            unsafe { store(&bytes, shared.0.as_mut_ptr().add(32)) };
            assert_eq!(shared.0[..], [&[0; 32], &bytes[..], &[0; 32]].concat());

            for load in [load, portable::load] {
                let mut copy = [0; 61];
                // SAFETY: the same bytes, which nobody else accesses.
                unsafe { load(shared.0.as_mut_ptr().add(32), &mut copy) };
                assert_eq!(copy, bytes[..61]);
            }
        }
    }
}
