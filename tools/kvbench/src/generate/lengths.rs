//! Distributions of lengths: of a field in bytes, of a scan in rows. A length is never zero.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::Random;
use super::zipf::Zipf;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Lengths {
    Constant(u32),
    Uniform {
        min: u32,
        max: u32,
    },
    /// The shortest is the most likely.
    Zipfian {
        min: u32,
        max: u32,
    },
    /// The generalised Pareto distribution, without its tail beyond `max`, rounded up.
    Pareto {
        k: f64,
        sigma: f64,
        max: u32,
    },
}

impl Lengths {
    pub fn min(&self) -> u32 {
        match *self {
            Self::Constant(min) | Self::Uniform { min, .. } | Self::Zipfian { min, .. } => min,
            Self::Pareto { .. } => 1,
        }
    }

    pub fn max(&self) -> u32 {
        match *self {
            Self::Constant(max)
            | Self::Uniform { max, .. }
            | Self::Zipfian { max, .. }
            | Self::Pareto { max, .. } => max,
        }
    }

    pub fn sampler(self) -> LengthSampler {
        match self {
            Self::Constant(length) => LengthSampler::Constant(length),
            Self::Uniform { min, max } => LengthSampler::Uniform { min, max },
            Self::Zipfian { min, max } => {
                LengthSampler::Zipfian { min, ranks: Zipf::new(u64::from(max - min) + 1) }
            }
            Self::Pareto { k, sigma, max } => {
                let kept = 1.0 - (1.0 + k * f64::from(max) / sigma).powf(-1.0 / k);
                LengthSampler::Pareto { k, sigma, max, kept }
            }
        }
    }
}

/// [`Lengths`], with its constants worked out.
#[derive(Clone, Debug)]
pub enum LengthSampler {
    Constant(u32),
    Uniform { min: u32, max: u32 },
    Zipfian { min: u32, ranks: Zipf },
    Pareto { k: f64, sigma: f64, max: u32, kept: f64 },
}

impl LengthSampler {
    pub fn draw(&self, random: &mut Random) -> usize {
        let length = match *self {
            Self::Constant(length) => length,
            Self::Uniform { min, max } => random.random_range(min..=max),
            Self::Zipfian { min, ref ranks } => min + ranks.draw(random) as u32,
            Self::Pareto { k, sigma, max, kept } => {
                let u = random.random::<f64>() * kept;
                ((sigma * ((1.0 - u).powf(-k) - 1.0) / k).ceil() as u32).clamp(1, max)
            }
        };
        length as usize
    }
}
