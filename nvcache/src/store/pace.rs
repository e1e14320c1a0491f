//! The clock that cools blocks. It runs on use, not on time, so an idle tier forgets nothing.

use super::Store;
use super::heat::{HALF_LIFE, Tick};

/// A half-life passes in this many uses for each block that the tier can hold.
const USES_PER_BLOCK: f64 = 4.0;

#[derive(Default)]
pub(crate) struct Pace {
    uses: u64,
    /// The part of a tick that has passed.
    fraction: f64,
}

impl Pace {
    /// Moves the store's clock on, given all its uses since it was opened.
    pub fn advance(&mut self, store: &Store, uses: u64) {
        let new = uses.saturating_sub(self.uses);
        self.uses += new;
        let half_lives = new as f64 / (USES_PER_BLOCK * store.index.blocks_when_full());
        // A long run of hits is reported at once, and must not make its own blocks look cold.
        let ticks = self.fraction + half_lives.min(1.0) * f64::from(HALF_LIFE);
        self.fraction = ticks.fract();
        store.set_now(store.now().wrapping_add(ticks as Tick));
    }
}
