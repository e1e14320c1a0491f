//! The clock that cools blocks. It runs on use, not on time, so an idle tier forgets nothing.

use super::Store;
use super::heat::{HALF_LIFE, Level, Tick};
use crate::medium::Medium;

pub(crate) struct Pace {
    /// The ticks in a lap: as many uses as the tier can hold blocks.
    pub lap: Level,
    uses: u64,
    /// The part of a tick that has passed.
    fraction: f64,
}

impl Pace {
    pub fn new(medium: Medium) -> Self {
        // Where replacing blocks is slow, only lasting popularity repays it.
        let laps_in_a_half_life = if medium == Medium::Memory { 2 } else { 8 };
        Self { lap: HALF_LIFE / laps_in_a_half_life, uses: 0, fraction: 0.0 }
    }

    /// Moves the store's clock on, given all its uses since it was opened.
    pub fn advance(&mut self, store: &Store, uses: u64) {
        let new = uses.saturating_sub(self.uses);
        self.uses += new;
        let ticks = f64::from(self.lap) * new as f64 / store.index.blocks_when_full();
        // A long run of hits is reported at once, and must not make its own blocks look cold.
        let ticks = self.fraction + ticks.min(HALF_LIFE.into());
        self.fraction = ticks.fract();
        store.set_now(store.now().wrapping_add(ticks as Tick));
    }
}
