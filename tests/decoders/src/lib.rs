//! One check for each stored format. The property tests in `tests/` feed them seeded bytes, and
//! the targets in `fuzz/` feed them libFuzzer's.
//!
//! A check uses its input twice. First it decodes the bytes as they are. Then it reads them as a
//! recipe for a valid encoding, which must round-trip, and for damage to it, after which any
//! checksum is made valid again. No decoder may panic or allocate out of proportion, and what one
//! accepts must keep the promises that its callers rely on.
//!
//! ```text
//! cargo test -p tierstone-decoder-tests
//! cd tests/decoders && cargo +nightly fuzz run page -- -max_total_time=300 -timeout=10
//! ```

pub mod block;
pub mod free_list;
pub mod header;
pub mod log_record;
pub mod page;
mod recipe;

pub use recipe::Recipe;

/// Runs a decoder, and fails if it ever holds more than `limit` bytes of the global allocator's.
fn within_memory<T>(limit: usize, decode: impl FnOnce() -> T) -> T {
    let mut decoded = None;
    let peak = allocation_counter::measure(|| decoded = Some(decode())).bytes_max;
    assert!(peak <= limit as u64, "the decoder held {peak} bytes, and may hold {limit}");
    decoded.expect("the closure has run")
}

/// What a decoder may hold for `input`: an entry of two bytes can become a row of a collection.
fn in_proportion_to(input: &[u8]) -> usize {
    4096 + 128 * input.len()
}
