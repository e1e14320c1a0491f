//! When each operation of a throttled thread is due.
//!
//! The timetable does not depend on when operations really ran. A thread that is held up catches
//! up, and the wait of every operation queued behind the stall counts as its latency.

use std::f64::consts::TAU;
use std::time::{Duration, Instant};

use crate::workload::Throttle;

pub struct Pace {
    throttle: Throttle,
    start: Instant,
    /// Seconds from the start to the next operation.
    next: f64,
}

impl Pace {
    /// `stagger`, below 1, delays the timetable by that part of a step, so that the threads of a
    /// group do not all wake together.
    pub fn new(throttle: Throttle, start: Instant, stagger: f64) -> Self {
        Self { throttle, start, next: stagger / throttle.per_sec }
    }

    pub fn next_due(&mut self) -> Instant {
        let due = self.next;
        let swing = self
            .throttle
            .sine
            .map_or(0.0, |sine| sine.amplitude * (TAU * due / sine.period_seconds).sin());
        self.next += 1.0 / (self.throttle.per_sec * (1.0 + swing));
        self.start + Duration::from_secs_f64(due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::Sine;

    /// The operations due in each of the first `N` seconds.
    fn per_second<const N: usize>(throttle: Throttle) -> [u32; N] {
        let start = Instant::now();
        let mut pace = Pace::new(throttle, start, 0.5);
        let mut counts = [0; N];
        while let Some(count) = counts.get_mut((pace.next_due() - start).as_secs() as usize) {
            *count += 1;
        }
        counts
    }

    #[test]
    fn a_steady_timetable_has_its_rate_in_every_second() {
        assert_eq!(per_second(Throttle::steady(250.0)), [250; 4]);
    }

    #[test]
    fn a_sine_timetable_follows_the_integral_of_its_rate() {
        let sine = Some(Sine { amplitude: 0.5, period_seconds: 8.0 });
        let integral = |t: f64| 1000.0 * (t - 0.5 * 8.0 / TAU * (TAU * t / 8.0).cos());
        for (count, second) in
            per_second::<8>(Throttle { per_sec: 1000.0, sine }).into_iter().zip(0..)
        {
            let expected = integral(f64::from(second + 1)) - integral(f64::from(second));
            assert!((f64::from(count) - expected).abs() < 2.0, "{count} in second {second}");
        }
    }
}
