//! Noticing a disk on which every request is slow, as on a network volume.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// Unless it is busy, a local drive writes in less than this and so much for each byte.
const QUICK: Duration = Duration::from_micros(400);
const EACH_BYTE: Duration = Duration::from_nanos(2);

/// A disk is slow once so many writes in a row have not been quick.
const IN_A_ROW: u32 = 64;

#[derive(Default)]
pub(crate) struct Latency {
    slow_writes: AtomicU32,
}

impl Latency {
    pub fn note_write(&self, bytes: usize, time: Duration) {
        let count = if time < QUICK + EACH_BYTE * bytes as u32 {
            0
        } else {
            self.slow_writes.load(Relaxed) + 1
        };
        self.slow_writes.store(count.min(IN_A_ROW), Relaxed);
    }

    pub fn is_slow(&self) -> bool {
        self.slow_writes.load(Relaxed) == IN_A_ROW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_quick_write_shows_that_a_disk_was_only_busy() {
        let latency = Latency::default();
        for _ in 0..2 {
            (1..IN_A_ROW).for_each(|_| latency.note_write(4096, 3 * QUICK));
            assert!(!latency.is_slow());
            (0..IN_A_ROW).for_each(|_| latency.note_write(4096, 3 * QUICK));
            assert!(latency.is_slow());
            latency.note_write(1 << 20, 3 * QUICK);
        }
    }
}
