//! Telling the user when an SSD's write budget, and not its size, is what limits hits.

use std::path::PathBuf;
use std::time::Duration;

use crate::counters::Event;
use crate::store::Store;

/// The lookups that one judgement covers.
const LOOKUPS: u64 = 2048;

/// It is limited if this share of lookups both missed a block that was offered before, and had
/// their offer dropped for the budget.
const SHARE: f64 = 0.02;

const BETWEEN_WARNINGS: Duration = Duration::from_secs(3600);

pub(super) struct Shortfall {
    path: PathBuf,
    seen: [u64; 3],
    warned: Option<Duration>,
}

impl Shortfall {
    pub fn new(path: PathBuf) -> Self {
        Self { path, seen: [0; 3], warned: None }
    }

    /// Whether the budget is the limit, once there have been enough lookups to tell anew.
    pub fn judge(&mut self, store: &Store, bytes_per_day: u64, now: Duration) -> Option<bool> {
        let total = |event| store.counters.total(event);
        let seen =
            [store.counters.lookups(), total(Event::RepeatedMiss), total(Event::DroppedBudget)];
        let [lookups, repeated, dropped] = std::array::from_fn(|i| seen[i] - self.seen[i]);
        if lookups < LOOKUPS {
            return None;
        }
        self.seen = seen;
        let lost = repeated.min(dropped) as f64 / lookups as f64;
        if lost >= SHARE && self.warned.is_none_or(|then| now >= then + BETWEEN_WARNINGS) {
            self.warned = Some(now);
            tracing::warn!(
                tier = %self.path.display(),
                bytes_per_day,
                lost_percent = (100.0 * lost) as u32,
                "the tier's write budget is limiting its hits: raise `bytes_per_day` if the drive can bear it",
            );
        }
        Some(lost >= SHARE)
    }
}
