//! The clock that cools blocks. It runs on use, not on time, so an idle tier forgets nothing.

use super::Store;
use super::heat::{LAP, Ranking, Tick};
use crate::medium::Medium;

#[derive(Default)]
pub(crate) struct Pace {
    uses: u64,
    /// The part of a tick that has passed.
    fraction: f64,
}

impl Pace {
    /// Moves the store's clock on, given all its uses since it was opened. `first` is told by how
    /// many ticks, before it moves.
    pub fn advance(&mut self, store: &Store, uses: u64, first: impl FnOnce(f64)) {
        let new = uses.saturating_sub(self.uses);
        self.uses += new;
        let (index, lap) = (&store.index, f64::from(LAP));
        let ticks_a_use = match store.rules.ranking {
            // A large tier with little in it must not take as long to learn as a full one.
            Ranking::Learned => {
                let known =
                    (index.blocks() + index.ghosts()).max(256.max(4 * index.shards() as u64));
                lap / index.blocks_when_full().min(known as f64)
            }
            Ranking::Recency if store.device.medium == Medium::Memory => {
                4.0 * lap / index.blocks_when_full()
            }
            Ranking::Recency => lap / index.blocks_when_full(),
        };
        // A long run of hits may be reported at once, and must not make its own blocks look cold.
        let ticks = (new as f64 * ticks_a_use).min(2.0 * lap);
        first(ticks);
        let ticks = self.fraction + ticks;
        self.fraction = ticks.fract();
        store.set_now(store.now().wrapping_add(ticks as Tick));
    }
}
