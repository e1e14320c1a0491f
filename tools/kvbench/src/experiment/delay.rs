//! Making a thread wait for a modelled device.

use std::time::{Duration, Instant};

/// A sleep overshoots by about this much, so the end of a wait is not spent asleep.
const LONGEST_AWAKE: Duration = Duration::from_micros(100);

/// Waits as for memory, which stalls the processor.
pub fn stall_until(end: Instant) {
    wait_until(end, 3 * LONGEST_AWAKE, std::hint::spin_loop);
}

/// Waits as for a disk, which leaves the processor to other threads.
pub fn yield_until(end: Instant) {
    wait_until(end, LONGEST_AWAKE, std::thread::yield_now);
}

fn wait_until(end: Instant, awake: Duration, pause: fn()) {
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        left.checked_sub(awake).map_or_else(pause, std::thread::sleep);
    }
}
