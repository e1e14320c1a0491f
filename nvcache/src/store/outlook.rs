//! What becomes of blocks of each class and age: the tally that the policy learns from, and the
//! forecast that it publishes for cleaning to go by. Neither takes a lock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::heat::{AGES, Class, Level, age_group};
use crate::counters::{Published, STRIPES, thread_number};

/// One for each class and age group.
pub(crate) const STATES: usize = Class::ALL * AGES;

/// The low bits of a level, which rank the younger of two blocks in one state higher.
const YOUTH: u32 = 0xfff;

/// How a block's wait ends.
#[derive(Clone, Copy)]
pub(crate) enum Fate {
    Read,
    Freed,
}

pub(crate) fn state(class: Class, age: u32) -> usize {
    usize::from(class.0) * AGES + age_group(age)
}

#[derive(Default)]
struct Forecast {
    /// The most hits that its place can earn in a lap.
    rate: Published,
    /// The hits that it will earn beyond those of whatever could have its place.
    value: Published,
}

pub(crate) struct Outlook {
    /// Striped by thread, and made when first used.
    tallies: [OnceLock<Box<[[AtomicU32; 2]]>>; STRIPES],
    forecasts: Box<[Forecast]>,
    /// By class: the share of the expected reads that have lately come, up to one.
    pub trust: Box<[Published]>,
    /// The hits that writing a block of the usual size must earn.
    pub price: Published,
}

impl Outlook {
    pub fn new() -> Self {
        let forecasts = (0..STATES).map(|_| Forecast::default()).collect();
        let trust = (0..Class::ALL).map(|_| Published::default()).collect();
        Self { tallies: Default::default(), forecasts, trust, price: Published::default() }
    }

    pub fn note(&self, state: usize, fate: Fate) {
        let new = || (0..STATES).map(|_| Default::default()).collect();
        let tally = self.tallies[thread_number() % STRIPES].get_or_init(new);
        tally[state][fate as usize].fetch_add(1, Relaxed);
    }

    /// Hands over what has been noted since the last call, as counts of each [`Fate`] in a state.
    pub fn collect(&self, mut take: impl FnMut(usize, [f32; 2])) {
        for tally in self.tallies.iter().filter_map(OnceLock::get) {
            for (state, counts) in tally.iter().enumerate() {
                if counts.iter().any(|count| count.load(Relaxed) > 0) {
                    take(state, counts.each_ref().map(|count| count.swap(0, Relaxed) as f32));
                }
            }
        }
    }

    pub fn publish(&self, state: usize, rate: f32, value: f32) {
        self.forecasts[state].rate.set(rate);
        self.forecasts[state].value.set(value);
    }

    pub fn value(&self, class: Class, age: u32) -> f32 {
        self.forecasts[state(class, age)].value.get()
    }

    /// The bits of a positive float are in the order of its value.
    pub fn level(&self, class: Class, age: u32) -> Level {
        let rate = self.forecasts[state(class, age)].rate.get();
        (rate.to_bits() & !YOUTH | YOUTH.saturating_sub(age)) as Level
    }

    /// The hits a lap that a level stands for.
    pub fn rate_at(level: Level) -> f32 {
        f32::from_bits(level as u32 & !YOUTH)
    }
}
