//! Guessing how far a scan will go, to read that far ahead.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The most leaves that are read in one go.
const MOST_LEAVES_AHEAD: u64 = 32;

/// How many leaves the scans that miss the cache have lately read. A scan does not say how far it
/// will go, so this is the guess for the next.
#[derive(Default)]
pub(super) struct ScanLength(AtomicU64);

impl ScanLength {
    /// The moving average is over about this many scans, and is kept multiplied by it.
    const WEIGHT: u64 = 16;

    pub fn note(&self, leaves: u64) {
        let old = self.0.load(Relaxed);
        self.0.store(old - old / Self::WEIGHT + leaves.min(MOST_LEAVES_AHEAD), Relaxed);
    }

    /// How many leaves to read with the `nth` of a scan: the usual rest, or as many again.
    pub fn ahead_of(&self, nth: u64) -> usize {
        let usual = self.0.load(Relaxed) / Self::WEIGHT;
        usual.saturating_sub(nth).max(nth / 2).min(MOST_LEAVES_AHEAD - 1) as usize
    }
}
