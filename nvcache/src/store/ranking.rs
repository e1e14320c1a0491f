//! Keeping and comparing the heat of blocks, under either ranking.

use super::heat::{Heat, Level, Ranking};
use super::layout::mix;
use super::outlook::{Fate, Outlook, state};
use super::table::Place;
use super::{Hash, Store};
use crate::counters::Event;
use crate::medium::Medium;

impl Store {
    /// Counts a use of the key's block. Returns where it is, and its heat before this use.
    pub fn find(&self, key: u128) -> Option<(Place, Heat)> {
        let hit =
            |heat: Heat| Heat { hits: heat.hits.saturating_add(1), ..self.heat_after_read(heat) };
        let slot = self.index.reheat(Hash::of(key), hit)?;
        (slot.place != Place::NOWHERE).then_some((slot.place, slot.heat))
    }

    /// Warms the key's block as a use would, without counting a hit. Returns whether it is cached.
    pub fn refresh(&self, key: u128) -> bool {
        self.index.reheat(Hash::of(key), |heat| self.heat_after_read(heat)).is_some()
    }

    /// Notes that a block has been read, cached or not.
    pub fn heat_after_read(&self, heat: Heat) -> Heat {
        let mut class = heat.class;
        if self.rules.ranking == Ranking::Learned {
            let dice = f32::from(mix(self.counters.count_own(Event::Dice)) as u16) / 65_536.0;
            self.outlook.note(state(class, self.age(heat)), Fate::Read);
            class = class.after_read(self.age(heat), dice);
        }
        Heat { stamp: self.now(), class, ..heat }
    }

    pub(super) fn note_free(&self, heat: Heat) {
        if self.rules.ranking == Ranking::Learned {
            self.outlook.note(state(heat.class, self.age(heat)), Fate::Freed);
        }
    }

    pub(super) fn evict(&self, hash: Hash) {
        let Some(slot) = self.index.remove_if(hash, |_| true) else { return };
        if self.rules.ranking == Ranking::Learned {
            self.index.remember(hash, slot.heat, self.now());
        }
        self.counters.count(Event::Eviction);
    }

    /// In ticks.
    pub fn age(&self, heat: Heat) -> u32 {
        self.rules.ranking.age(heat, self.now())
    }

    pub(super) fn level(&self, heat: Heat) -> Level {
        match self.rules.ranking {
            Ranking::Recency => -(self.age(heat) as Level),
            Ranking::Learned => self.outlook.level(heat.class, self.age(heat)),
        }
    }

    /// The hits that a block's place is forecast to earn in a lap.
    pub(super) fn rate(&self, heat: Heat) -> f32 {
        Outlook::rate_at(self.level(heat))
    }

    /// Estimates the level that the coldest `percent` of blocks do not exceed.
    pub fn percentile(&self, percent: usize) -> Level {
        self.index.percentile(percent, |heat| self.level(heat))
    }

    /// The hits that writing a block of `len` bytes must earn. An SSD's budget is in bytes.
    pub fn price(&self, len: usize) -> f32 {
        let price = self.outlook.price.get();
        match self.device.medium {
            // Far above the usual size, a block would be shut out while there is plenty.
            Medium::Ssd => {
                price
                    * (f64::from(self.geometry.span(len)) / self.index.usual_span()).min(4.0) as f32
            }
            _ => price,
        }
    }
}
