//! Learning what a block is worth, from what has lately become of others like it.
//!
//! For each class and age it counts the blocks that were read, those that were freed, and the time
//! that blocks spent waiting there. That gives the chance of either fate in each moment, whether or
//! not the blocks were cached, so learning costs no writes. Two figures follow by working backwards
//! from the oldest age:
//!
//! - a block's *rate*: the most hits in a lap that its place can earn, if it is given up at the best
//!   moment. Eviction takes the lowest.
//! - its *value*: the hits that it will earn, less the *rent* of its place, which is the rate of the
//!   blocks next in line for eviction. A block is written if that is more than a write's price.
//!
//! A hit is worth one, and also what it would take to get the block back had it been a miss.

use crate::store::Store;
use crate::store::heat::{AGES, Class, HALF_LIFE, Heat, LAP, Ranking, Tick, least_age};
use crate::store::outlook::{STATES, state};

/// The laps in which what was seen loses half its weight.
const MEMORY: f32 = 16.0;

/// The same for telling that new blocks have stopped being read, as in a scan, or have started.
const SHORT_MEMORY: f32 = 0.5;

/// The reads that a surprise must outweigh.
const DOUBT: f32 = 2.0;

/// The reads that the presumption about a class weighs as.
const PRESUMPTION: f32 = 0.3;

/// A hit so many laps away counts for a third, since the work may have changed by then.
const HORIZON: f32 = 128.0;

/// The census visits each shard at least once in so many ticks, to keep old stamps from wrapping.
const ROUND: f64 = 128.0;

#[derive(Clone, Copy, Default)]
struct Seen {
    reads: f32,
    frees: f32,
    /// In blocks times laps.
    waiting: f32,
}

pub(super) struct Forecast {
    /// By state: over the long memory, and since the last revision.
    seen: Box<[Seen]>,
    fresh: Box<[Seen]>,
    /// By state: the reads and the frees of a block in a lap.
    hazards: Box<[(f32, f32)]>,
    /// By class, over the short memory: the reads that came, and those that were expected.
    surprise: [(f32, f32); Class::ALL],
    /// By state: the presumed rate of reads, and the class that a read leads to.
    presumed: Box<[(f32, Class)]>,
    /// The value of a block that has just entered each class.
    entering: [f32; Class::ALL],
    /// The laps since the last revision.
    laps: f32,
    next_shard: usize,
    /// The part of a shard that the census is behind.
    owed: f64,
}

impl Forecast {
    pub fn new() -> Self {
        let presumed = |state: usize| {
            let (class, age) = (Class((state / AGES) as u8), least_age(state % AGES));
            let reads = class.presumed_reads() * (-(age as f32) / HALF_LIFE).exp2();
            (reads * LAP as f32 / HALF_LIFE, class.after_read(age, 0.5))
        };
        Self {
            seen: vec![Seen::default(); STATES].into(),
            fresh: vec![Seen::default(); STATES].into(),
            hazards: vec![(0.0, 0.0); STATES].into(),
            surprise: [(0.0, 0.0); Class::ALL],
            presumed: (0..STATES).map(presumed).collect(),
            entering: [0.0; Class::ALL],
            laps: 0.0,
            next_shard: 0,
            owed: 0.0,
        }
    }

    /// The laps since the last revision.
    pub fn staleness(&self) -> f32 {
        self.laps
    }

    /// Counts the blocks that wait in each state, in as many shards as `ticks` call for.
    pub fn take_census(&mut self, store: &Store, ticks: f64) {
        let (shards, now) = (store.index.shards(), store.now());
        let round = ROUND.min(shards as f64);
        let (weight, oldest) = (round as f32 / LAP as f32, least_age(AGES - 1));
        self.laps += ticks as f32 / LAP as f32;
        self.owed += ticks * shards as f64 / round;
        while self.owed >= 1.0 {
            self.owed -= 1.0;
            self.next_shard = (self.next_shard + 1) % shards;
            store.index.revise_heats(self.next_shard, |heat| {
                let age = Ranking::Learned.age(heat, now);
                self.fresh[state(heat.class, age)].waiting += weight;
                Heat { stamp: now.wrapping_sub(age.min(oldest) as Tick), ..heat }
            });
        }
    }

    /// Takes in what has been seen, and publishes every state's rate and value.
    pub fn revise(&mut self, store: &Store, price: f32, rent: f32) {
        store.outlook.collect(|state, [reads, frees]| {
            self.fresh[state].reads += reads;
            self.fresh[state].frees += frees;
        });
        let laps = std::mem::take(&mut self.laps);
        let fading = [MEMORY, SHORT_MEMORY].map(|memory| (-laps / memory).exp2());
        (0..Class::ALL).for_each(|class| self.absorb(class, fading));
        (0..Class::ALL).rev().for_each(|class| self.solve(store, class, price, rent));
    }

    /// The reads and the frees of a block in this state, in a lap. Where little has been seen, it
    /// is presumed to be read as often as one of a cooler class.
    fn estimate(&self, state: usize) -> (f32, f32) {
        let Seen { reads, frees, waiting } = self.seen[state];
        let cooler = Class((state / AGES) as u8).cooler();
        let like = |class: Class| self.hazards[usize::from(class.0) * AGES + state % AGES].0;
        let presumed = self.presumed[state].0.max(cooler.map_or(0.0, like));
        let doubt = PRESUMPTION / presumed.max(0.01);
        ((reads + presumed * doubt) / (waiting + doubt), frees / (waiting + doubt))
    }

    fn absorb(&mut self, class: usize, [long, short]: [f32; 2]) {
        // Or a count that only ever fades would end among the slow, subnormal numbers.
        let faded = |count: f32, by: f32| if count > 1e-6 { count * by } else { 0.0 };
        let (came, expected) = self.surprise[class];
        let (mut came, mut expected) = (faded(came, short), faded(expected, short));
        for state in class * AGES..(class + 1) * AGES {
            let (fresh, seen) = (std::mem::take(&mut self.fresh[state]), &mut self.seen[state]);
            seen.reads = faded(seen.reads, long) + fresh.reads;
            seen.frees = faded(seen.frees, long) + fresh.frees;
            seen.waiting = faded(seen.waiting, long) + fresh.waiting;
            came += fresh.reads;
            self.hazards[state] = self.estimate(state);
            expected += fresh.waiting * self.hazards[state].0;
        }
        self.surprise[class] = (came, expected);
    }

    fn solve(&mut self, store: &Store, class: usize, price: f32, rent: f32) {
        let (came, expected) = self.surprise[class];
        let surprise = (came + DOUBT) / (expected + DOUBT);
        // The reads of a loop's blocks come in bursts, so a lull must not get them displaced. It
        // only keeps cleaning from moving them, once other blocks have proved worth their place.
        let is_new = Class(class as u8).is_new();
        store.outlook.trust[class].set(if is_new { 1.0 } else { surprise.min(1.0) });
        let surprise = if is_new { surprise } else { 1.0 };
        // For a block that reaches each age: what it earns there, how long it stays, and the
        // chance that it reaches the next.
        let steps: [(f32, f32, f32); AGES] = std::array::from_fn(|age| {
            let state = class * AGES + age;
            let (reads, frees) = self.hazards[state];
            let ending = reads * surprise + frees + 1.0 / HORIZON;
            let laps = (least_age(age + 1) - least_age(age)) as f32 / LAP as f32;
            let ends = -(-ending * laps).exp_m1();
            let hit = 1.0 + self.entering[usize::from(self.presumed[state].1.0)].min(price);
            (hit * reads * surprise * ends / ending, ends / ending, 1.0 - ends)
        });
        let mut value = 0.0;
        for (age, &(hits, laps, lasts)) in steps.iter().enumerate().rev() {
            value = (hits - rent * laps + lasts * value).max(0.0);
            let (mut rate, mut sums, mut chance) = (0f32, (0.0, 0.0), 1.0);
            for &(hits, laps, lasts) in &steps[age..] {
                sums = (sums.0 + chance * hits, sums.1 + chance * laps);
                rate = rate.max(sums.0 / sums.1);
                chance *= lasts;
                if chance < 1e-4 {
                    break;
                }
            }
            store.outlook.publish(class * AGES + age, rate, value);
        }
        self.entering[class] = value;
    }
}
