//! Zipf's distribution with exponent 0.99, drawn as YCSB draws it.
//!
//! The method is that of Gray et al., "Quickly Generating Billion-Record Synthetic Databases":
//! exact for the first two ranks and an approximation after them. An exact sampler would not match
//! YCSB.

use rand::RngExt;

use super::Random;

pub const THETA: f64 = 0.99;

/// `1 / (1 - THETA)`. It is whole, which saves a call to `pow` on every draw.
const ALPHA: u32 = 100;

#[derive(Clone, Debug)]
pub struct Zipf {
    items: u64,
    /// The probability of rank 0, and of ranks 0 and 1 together.
    first: f64,
    first_two: f64,
    eta: f64,
}

impl Zipf {
    pub fn new(items: u64) -> Self {
        let (first, first_two) = (zeta(1) / zeta(items), zeta(2) / zeta(items));
        let eta = (1.0 - (2.0 / items as f64).powf(1.0 - THETA)) / (1.0 - first_two);
        Self { items, first, first_two, eta }
    }

    pub fn items(&self) -> u64 {
        self.items
    }

    /// A rank below `items`. Zero is the most likely.
    pub fn draw(&self, random: &mut Random) -> u64 {
        let u: f64 = random.random();
        if u < self.first_two {
            return (u >= self.first).into();
        }
        let fraction = (1.0 - self.eta * (1.0 - u)).powi(ALPHA as i32);
        ((self.items as f64 * fraction) as u64).min(self.items - 1)
    }
}

/// The sum of `i^-THETA` for `i` from 1 to `n`: its first terms, and Euler-Maclaurin for the rest.
pub fn zeta(n: u64) -> f64 {
    let summed = n.min(64);
    let head: f64 = (1..=summed).map(|i| (i as f64).powf(-THETA)).sum();
    let tail_to = |x: f64| {
        x.powf(1.0 - THETA) / (1.0 - THETA) + x.powf(-THETA) / 2.0
            - THETA * x.powf(-THETA - 1.0) / 12.0
    };
    head + (tail_to(n as f64) - tail_to(summed as f64))
}
