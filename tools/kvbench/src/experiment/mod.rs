//! The three papers' experiments and two on SSDs, on the real engine at this machine's scale.
//!
//! - [`lab`] scales a workload and runs it, with its tier on the real medium or on [`optane`],
//!   and its data on a real disk or on [`disk`]. Both models wait through [`delay`].
//! - [`results`] is what an experiment gives: figures, and verdicts computed from them, by [`interval`].
//! - Each other module is one experiment.

mod cloud;
mod cost;
mod days;
mod delay;
mod device;
mod disk;
mod eviction;
mod hybrid;
pub mod interval;
mod lab;
mod large;
mod obp;
mod optane;
mod overhead;
mod restart;
pub mod results;
mod ycsb;

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

pub use self::cost::Purchase;
pub use self::lab::{Conditions, Interrupted, Lab, Plan};
use self::results::Report;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Name {
    /// Every one of the eleven
    All,
    /// How much do writers slow readers on this medium?
    Device,
    /// What does each admission policy cost small workloads?
    Overhead,
    /// Does eager eviction raise the hit ratio and still lower throughput?
    Eviction,
    /// Which large workloads gain?
    Large,
    /// How does the overhead threshold matter?
    Obp,
    /// YCSB A to E under three policies and three tier sizes
    Ycsb,
    /// Throughput per dollar as DRAM is traded for tier
    Cost,
    /// The three placements of a DRAM level
    Hybrid,
    /// Miss ratios around a crash, and flushes
    Restart,
    /// An SSD tier in front of a network volume
    Cloud,
    /// What an SSD tier saves on the second day, within its write budget
    Days,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("none is hidden").get_name())
    }
}

pub type Experiment = fn(&mut Lab) -> Result<Report>;

impl Name {
    pub fn experiments(self) -> impl Iterator<Item = Experiment> {
        let all: [(Self, Experiment); 11] = [
            (Self::Device, device::run),
            (Self::Overhead, overhead::run),
            (Self::Eviction, eviction::run),
            (Self::Large, large::run),
            (Self::Obp, obp::run),
            (Self::Ycsb, ycsb::run),
            (Self::Cost, cost::run),
            (Self::Hybrid, hybrid::run),
            (Self::Restart, restart::run),
            (Self::Cloud, cloud::run),
            (Self::Days, days::run),
        ];
        all.into_iter()
            .filter(move |(name, _)| [*name, Self::All].contains(&self))
            .map(|(_, run)| run)
    }
}
