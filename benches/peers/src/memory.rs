//! Watching the process's anonymous memory.

use std::time::Duration;

pub fn anonymous_mib() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("this is Linux");
    let (_, rest) = status.split_once("RssAnon:").expect("the kernel reports it");
    rest.split_whitespace().next().and_then(|kib| kib.parse::<f64>().ok()).expect("a number")
        / 1024.0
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
