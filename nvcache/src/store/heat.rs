//! How much a block has been used, in four bytes.
//!
//! A block's heat is a time on a wrapping clock. Under [`Ranking::Frequency`] each use counts for
//! half as much with every half-life that passes, and the heat is the time at which one single use
//! would count for as much as all of them. Heats therefore compare without ever being aged.

/// A time on the clock that heat is measured by.
pub(crate) type Tick = u16;

/// A heat in ticks from now. Zero is one use just now, and more is hotter.
pub(crate) type Level = i32;

/// The ticks in which a use loses half its weight.
pub(crate) const HALF_LIFE: Level = 256;

/// Further uses add nothing to this, so that a block that falls out of use soon cools.
const HOTTEST: Level = 8 * HALF_LIFE;

/// What makes a block hot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ranking {
    /// Its last use.
    Recency,
    /// All its uses, the recent ones most.
    Frequency,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Heat {
    pub stamp: Tick,
    /// Hits on the medium, saturating.
    pub hits: u8,
    /// It has been read only once, as far as is known.
    pub newcomer: bool,
}

impl Heat {
    pub fn at(level: Level, now: Tick) -> Self {
        Self { stamp: now.wrapping_add(level as Tick), hits: 0, newcomer: false }
    }

    /// A stamp too far ahead to be real is taken for an old one that the clock has lapped.
    pub fn level(self, now: Tick) -> Level {
        const HORIZON: Level = HOTTEST + HALF_LIFE;
        HORIZON - Level::from(now.wrapping_add(HORIZON as Tick).wrapping_sub(self.stamp))
    }

    /// The heat after one more use.
    pub fn used(self, ranking: Ranking, now: Tick) -> Self {
        let level = match ranking {
            Ranking::Recency => 0,
            Ranking::Frequency => {
                let uses = (self.level(now) as f32 / HALF_LIFE as f32).exp2() + 1.0;
                ((uses.log2() * HALF_LIFE as f32) as Level).min(HOTTEST)
            }
        };
        Self { hits: self.hits, ..Self::at(level, now) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_uses_a_half_life_ago_weigh_as_one_now_even_when_the_clock_wraps() {
        for then in [0, 30_000, Tick::MAX - 5] {
            let twice = Heat::at(0, then).used(Ranking::Frequency, then);
            assert_eq!(twice.level(then.wrapping_add(HALF_LIFE as Tick)), 0);
            assert_eq!(twice.level(then.wrapping_add(50_000)), HALF_LIFE - 50_000);
        }
    }
}
