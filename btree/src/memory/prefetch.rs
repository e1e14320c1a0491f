//! Asking the processor for memory before it is needed.

#![allow(unsafe_code)]

/// Starts fetching `lines` cache lines. Any address will do: a prefetch never faults.
#[inline]
pub(crate) fn prefetch(address: usize, lines: usize) {
    // Null would cost a walk of the page tables.
    #[cfg(target_arch = "x86_64")]
    for line in (0..lines).take_while(|_| address != 0) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: SSE is part of x86-64, and a prefetch reads nothing that the program can see.
        unsafe {
            _mm_prefetch(std::ptr::without_provenance(address.wrapping_add(64 * line)), _MM_HINT_T0)
        };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (address, lines);
}
