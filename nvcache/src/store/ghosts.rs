//! One shard's memory of blocks that are not cached, in four bytes each.

use super::heat::{Class, HALF_LIFE, Heat, Ranking, Tick};
use super::table::scale;

const WAYS: usize = 8;

/// A new ghost displaces the coldest of so many, picked at random. Were it the coldest of all, no
/// ghost of a long loop would last until its block came round again.
const RIVALS: usize = 3;

const STAMP_BITS: u32 = Ranking::Learned.stamp_bits();
const HEAT_BITS: u32 = STAMP_BITS + Class::BITS;

/// Part of the tag, which is never zero, above the class and the stamp.
#[derive(Clone, Copy, Default, PartialEq)]
struct Ghost(u32);

impl Ghost {
    fn new(mark: u32, heat: Heat) -> Self {
        let stamp = u32::from(heat.stamp) % (1 << STAMP_BITS);
        Self(mark << HEAT_BITS | u32::from(heat.class.0) << STAMP_BITS | stamp)
    }

    fn mark(self) -> u32 {
        self.0 >> HEAT_BITS
    }

    fn heat(self) -> Heat {
        let class = Class((self.0 >> STAMP_BITS) as u8 % Class::ALL as u8);
        Heat::new(class, (self.0 % (1 << STAMP_BITS)) as Tick)
    }
}

#[derive(Default)]
pub(super) struct Ghosts(Box<[[Ghost; WAYS]]>);

impl Ghosts {
    pub const BYTES_EACH: usize = size_of::<Ghost>();

    pub fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Takes nearly `bytes` of memory, and no more. Ghosts keep too little of their tags to be
    /// moved, so a change forgets them, and is made only when it is large or a must.
    pub fn fit(&mut self, bytes: usize) {
        let most = (bytes / size_of::<[Ghost; WAYS]>()).max(1);
        if !(most - most / 4..=most).contains(&self.0.len()) {
            self.0 = vec![Default::default(); most - most / 24].into();
        }
    }

    /// It must have been fitted. `dice` is any random number.
    pub fn remember(&mut self, tag: u32, heat: Heat, now: Tick, dice: usize) {
        let set = &mut self.0[scale(tag, self.0.len())];
        let worth = |at: &usize| {
            let heat = set[*at].heat();
            let age = Ranking::Learned.age(heat, now) as f32 / HALF_LIFE;
            ((f32::from(heat.class.warmth()) - age) * 1e4) as i32
        };
        let with_mark = |mark| set.iter().position(|ghost| ghost.mark() == mark);
        let coldest = || (dice..dice + RIVALS).map(|at| at % WAYS).min_by_key(worth);
        let at = with_mark(mark(tag)).or_else(|| with_mark(0)).or_else(coldest);
        set[at.expect("there are rivals")] = Ghost::new(mark(tag), heat);
    }

    /// What was remembered. It is forgotten if `take`.
    pub fn recall(&mut self, tag: u32, take: bool) -> Option<Heat> {
        let set = self.0.get_mut(scale(tag, self.0.len()))?;
        let ghost = set.iter_mut().find(|ghost| ghost.mark() == mark(tag))?;
        Some(if take { std::mem::take(ghost) } else { *ghost }.heat())
    }

    pub fn revise(&mut self, mut revise: impl FnMut(Heat) -> Heat) {
        for ghost in self.0.as_flattened_mut().iter_mut().filter(|ghost| ghost.mark() != 0) {
            *ghost = Ghost::new(ghost.mark(), revise(ghost.heat()));
        }
    }
}

fn mark(tag: u32) -> u32 {
    (tag % (1 << (32 - HEAT_BITS))).max(1)
}
