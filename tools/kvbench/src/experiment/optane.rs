//! A model of Optane memory: it delays each access to a tier for as long as the medium would take.
//!
//! Its bandwidths are those that "Writes Hurt" publishes of the device, times one factor. Reads
//! queue for one bandwidth and writes for another, and both depend on how many threads
//! are writing. Its latencies are the published ones, and are not scaled.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nvcache::lab::{self, Access};
use parking_lot::Mutex;
use tierstone::{Medium, Tier};

use super::delay::stall_until;

/// Bytes a second that are read with no writer, one and eight (Figure 2).
const READS: (f64, f64, f64) = (12e9, 3.4e9, 0.8e9);

/// Bytes a second that a DIMM writes. The best is taken for one writer and the worst for eight,
/// since writes scale negatively (Figure 1).
const WRITES: (f64, f64) = (2.3e9, 0.6e9);

/// The cores of the paper's machine.
pub const CORES: usize = 16;

/// How much longer than DRAM it takes to start a read: 170 ns against 75, in Kassa et al.'s Table 1.
/// A write starts as soon as in DRAM ("Writes Hurt", section 1).
const READ_LATENCY: Duration = Duration::from_nanos(170 - 75);

pub struct Optane {
    factor: f64,
    writers: AtomicU32,
    queues: Mutex<Queues>,
}

/// When each queue will be empty.
struct Queues {
    reads: Instant,
    writes: Instant,
}

/// A straight line on logarithmic axes from one writer to eight, and level beyond.
fn between((one, eight): (f64, f64), writers: u32) -> f64 {
    one * (eight / one).powf(f64::from(writers.clamp(1, 8)).log(8.0))
}

fn read_rate(writers: u32) -> f64 {
    if writers == 0 { READS.0 } else { between((READS.1, READS.2), writers) }
}

impl Optane {
    /// Puts `tier` on a modelled medium of its own, which has `factor` of the real bandwidths.
    pub fn under(tier: Tier, factor: f64) -> Tier {
        let model = Arc::new(Self::new(factor));
        lab::hooked(tier.medium(Medium::Optane), move |access, perform| {
            let writing = matches!(access, Access::Write { .. });
            model.writers.fetch_add(writing.into(), Relaxed);
            let end = model.enqueue(access, Instant::now());
            let result = perform();
            stall_until(if writing { end } else { end + READ_LATENCY });
            model.writers.fetch_sub(writing.into(), Relaxed);
            result
        })
    }

    fn new(factor: f64) -> Self {
        let now = Instant::now();
        Self {
            factor,
            writers: AtomicU32::new(0),
            queues: Mutex::new(Queues { reads: now, writes: now }),
        }
    }

    /// When an access that comes `now` will end.
    fn enqueue(&self, access: Access, now: Instant) -> Instant {
        let (writers, queues) = (self.writers.load(Relaxed), &mut *self.queues.lock());
        let (queue, len, rate) = match access {
            // A writer that has been preempted since its write ended slows nobody.
            Access::Read { len, .. } if queues.writes <= now => {
                (&mut queues.reads, len, read_rate(0))
            }
            Access::Read { len, .. } => (&mut queues.reads, len, read_rate(writers.max(1))),
            Access::Write { bytes, .. } => {
                (&mut queues.writes, bytes.len(), between(WRITES, writers))
            }
            Access::Flush { .. } => return now,
        };
        *queue = now.max(*queue) + Duration::from_secs_f64(len as f64 / (rate * self.factor));
        *queue
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_the_published_bandwidths_times_its_factor() {
        let block = vec![0; 1 << 20];
        let gigabytes = |start: Instant, end: Instant| {
            2.0 * block.len() as f64 / (end - start).as_secs_f64() / 1e9
        };
        for (writers, reads, writes) in
            [(0, 12.0, 0.0), (1, 3.4, 2.3), (8, 0.8, 0.6), (20, 0.8, 0.6)]
        {
            let (model, now) = (Optane::new(0.5), Instant::now());
            model.writers.store(writers, Relaxed);
            if writers > 0 {
                let end = model.enqueue(Access::Write { offset: 0, bytes: &block }, now);
                assert!((gigabytes(now, end) - writes).abs() < 0.01, "{writers} writers");
            }
            let read = Access::Read { offset: 0, len: block.len() };
            let [first, second] = [(); 2].map(|()| model.enqueue(read, now));
            assert!((gigabytes(now, first) - reads).abs() < 0.01, "{writers} writers");
            assert_eq!(second - first, first - now, "readers share the bandwidth");
        }
    }
}
