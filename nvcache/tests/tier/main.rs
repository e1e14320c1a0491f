//! The crate's promises, through its public interface. Every test is seeded.

mod admission;
mod baselines;
mod budget;
mod damage;
mod dax;
mod fixture;
mod look_aside;
mod opening;
mod placement;
mod restart;
mod scale;
mod sickness;
mod space;
mod threads;
