//! The crate's promises, through its public interface. Every test is seeded.

mod admission;
mod baselines;
mod damage;
mod fixture;
mod look_aside;
mod opening;
mod placement;
mod restart;
mod space;
mod threads;
