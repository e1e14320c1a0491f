//! Watching the process's anonymous memory, and what it writes.

use std::time::Duration;

/// The number after `field` in a file of `/proc/self`.
fn read_number(file: &str, field: &str) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/self/{file}")).expect("this is Linux");
    let (_, rest) = text.split_once(field).expect("the kernel reports it");
    rest.split_whitespace().next().and_then(|number| number.parse().ok()).expect("a number")
}

pub fn anonymous_mib() -> f64 {
    read_number("status", "RssAnon:") / 1024.0
}

/// What the process has sent to the disk, or left in the page cache to be sent.
pub fn bytes_written() -> f64 {
    read_number("io", "\nwrite_bytes:")
}

/// Returns what `work` does, and the most that the process held meanwhile.
pub fn with_peak<R: Send>(work: impl FnOnce() -> R + Send) -> (R, f64) {
    std::thread::scope(|scope| {
        let (worker, mut peak) = (scope.spawn(work), anonymous_mib());
        while !worker.is_finished() {
            std::thread::sleep(Duration::from_millis(20));
            peak = peak.max(anonymous_mib());
        }
        (worker.join().unwrap(), peak)
    })
}
