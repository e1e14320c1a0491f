//! What is known of a block's past, in a few bits.

/// A time on the clock that heat is measured by. It wraps.
pub(crate) type Tick = u16;

/// How much a block deserves its place. More is hotter.
pub(crate) type Level = i32;

/// Under [`Ranking::Learned`], the ticks in a lap: as many uses as the tier has blocks.
pub(crate) const LAP: u32 = 32;

/// Under [`Ranking::Recency`], the age given to a block that has shown no sign of use.
pub(crate) const UNUSED: Tick = 256;

/// The ages that [`Ranking::Learned`] tells apart, two for each doubling.
pub(crate) const AGES: usize = 24;

/// The ticks in which a read loses half its weight in a block's count.
pub(crate) const HALF_LIFE: f32 = 64.0 * LAP as f32;

/// A stamp up to this far ahead of the clock was made by a thread that read the clock later.
const AHEAD: Tick = 128;

/// What makes a block hot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ranking {
    /// Its last use.
    Recency,
    /// How soon blocks of its class and age have lately been read again.
    Learned,
}

impl Ranking {
    /// The bits of a stamp that the index keeps.
    pub const fn stamp_bits(self) -> u32 {
        match self {
            Self::Recency => 16,
            Self::Learned => 12,
        }
    }

    /// The ticks since the block was last used.
    pub fn age(self, heat: Heat, now: Tick) -> u32 {
        let mask = Tick::MAX >> (16 - self.stamp_bits());
        (now.wrapping_add(AHEAD).wrapping_sub(heat.stamp) & mask).saturating_sub(AHEAD).into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Heat {
    /// When it was last used.
    pub stamp: Tick,
    pub class: Class,
    /// Hits on the medium, saturating.
    pub hits: u8,
}

impl Heat {
    pub fn new(class: Class, stamp: Tick) -> Self {
        Self { stamp, class, hits: 0 }
    }
}

/// Which of the [`AGES`] an age is.
pub(crate) fn age_group(age: u32) -> usize {
    let Some(log) = age.checked_ilog2().filter(|&log| log >= 2) else { return age as usize };
    ((2 * log + (age >> (log - 1) & 1)) as usize).min(AGES - 1)
}

/// The least age of a group. One past the last is where the clock wraps.
pub(crate) fn least_age(group: usize) -> u32 {
    if group < 4 { group as u32 } else { (2 + group as u32 % 2) << (group / 2 - 1) }
}

/// Blocks with a like past, whose futures are learned together.
///
/// Once a block has been read again, its class is a count of its reads (3 bits), the gap before the
/// last of them (2 bits, never zero), and whether the block that it replaced was hardly read (1 bit).
/// Before that the gap is zero, the last bit says whether the block was written, and the count
/// says what else is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Class(pub u8);

/// The reads that each count stands for.
const READS: [f32; 8] = [1.0, 2.0, 3.0, 5.0, 8.0, 16.0, 32.0, 64.0];

const COUNT: u8 = 0b111;
const GAP: u8 = 0b11_000;
const FLAG: u8 = 0b100_000;

impl Class {
    pub const BITS: u32 = 6;
    pub const ALL: usize = 1 << Self::BITS;

    /// Read once, as far as is known.
    pub const FIRST_READ: Self = Self(0);

    /// Found on the medium after a restart.
    pub fn restored(warmth: u8) -> Self {
        Self(1 + warmth.min(6))
    }

    /// Just written, in place of a block of class `old` that was or was not cached.
    pub fn written(old: Option<(Self, bool)>) -> Self {
        Self(match old {
            None => FLAG,
            Some((old, cached)) if old.is_unread() => FLAG + 1 + u8::from(cached),
            Some((old, _)) => FLAG + 3 + old.warmth().min(4),
        })
    }

    /// Whether it has yet to be read again, or for the first time since it was written or restored.
    pub fn is_new(self) -> bool {
        self.0 & GAP == 0
    }

    fn is_unread(self) -> bool {
        self.is_new() && self.0 & FLAG != 0
    }

    /// How often it has been read, from 0 to 7.
    pub fn warmth(self) -> u8 {
        match self.0 & COUNT {
            _ if self.is_unread() => 0,
            count if self.is_new() => count.saturating_sub(1),
            count => count,
        }
    }

    pub fn reads(self) -> f32 {
        if self.is_unread() { 0.0 } else { READS[usize::from(self.warmth())] }
    }

    /// The reads to expect in a half-life, until something has been learned.
    pub fn presumed_reads(self) -> f32 {
        match usize::from(self.0 & COUNT) {
            0 | 1 if self.is_unread() => 0.001,
            count if self.is_unread() => READS[count.saturating_sub(3)],
            _ if self == Self::FIRST_READ => 0.5,
            _ => self.reads(),
        }
    }

    /// A class with a lower number whose blocks are read about as soon, or later.
    pub fn cooler(self) -> Option<Self> {
        match self.0 & COUNT {
            _ if self.is_new() => None,
            0 => Some(Self::FIRST_READ),
            _ => Some(Self(self.0 - 1)),
        }
    }

    /// The class after a read at `age`. A count between two steps is rounded by `dice`, from 0 to 1.
    pub fn after_read(self, age: u32, dice: f32) -> Self {
        let reads = self.reads() * (-(age as f32) / HALF_LIFE).exp2() + 1.0;
        let below = READS.iter().rposition(|&step| step <= reads).unwrap_or(0);
        let rises = |above: &f32| dice * (above - READS[below]) < reads - READS[below];
        let count = below as u8 + u8::from(READS.get(below + 1).is_some_and(rises));
        let gap = 1 + u8::from(age >= LAP / 8) + u8::from(age >= 2 * LAP);
        let fleeting = if self.is_unread() { self.0 & COUNT <= 3 } else { self.0 & FLAG != 0 };
        Self(count | gap << 3 | if fleeting { FLAG } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_survives_the_wrapping_of_the_clock_and_a_stamp_from_just_ahead_is_new() {
        for ranking in [Ranking::Recency, Ranking::Learned] {
            for then in [0, 30_000, Tick::MAX - 5] {
                let heat = Heat::new(Class::FIRST_READ, then);
                assert_eq!(ranking.age(heat, then.wrapping_add(3000)), 3000);
                assert_eq!(ranking.age(heat, then.wrapping_sub(3)), 0);
            }
        }
    }

    #[test]
    fn the_age_groups_cover_every_age_in_order() {
        assert_eq!(least_age(AGES), 1 << Ranking::Learned.stamp_bits());
        for age in 0..least_age(AGES) {
            let group = age_group(age);
            assert!((least_age(group)..least_age(group + 1)).contains(&age), "{age}");
        }
    }

    #[test]
    fn a_class_counts_reads_and_a_rewrite_starts_afresh() {
        let thrice = Class::FIRST_READ.after_read(0, 0.5).after_read(0, 0.5);
        assert_eq!(thrice.reads(), 3.0);
        assert_eq!([0.4, 0.6].map(|dice| thrice.after_read(0, dice).reads()), [5.0, 3.0]);
        let rewritten = Class::written(Some((thrice, true)));
        assert_eq!((rewritten.reads(), rewritten.presumed_reads()), (0.0, 3.0));
        assert_eq!(rewritten.after_read(9, 0.0).reads(), 1.0);
    }
}
