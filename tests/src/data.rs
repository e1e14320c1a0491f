//! Rows that can be checked without being remembered.

use fastrand::Rng;

/// The `n`th key, in ascending order.
pub fn key(n: u64) -> String {
    format!("key{n:012}")
}

/// The `n`th key, in an order that looks random. No two are alike.
pub fn scattered_key(n: u64) -> [u8; 8] {
    let mixed = n.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).to_be_bytes()
}

/// Bytes that depend on `seed` alone, and do not compress.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
