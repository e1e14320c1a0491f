//! The three papers' experiments, on the real engine at this machine's scale.
//!
//! - [`lab`] scales a workload and runs it, with its tier on the real medium or on [`optane`].
//! - [`results`] is what an experiment gives: figures, and verdicts computed from them.
//! - Each other module is one experiment.

mod cost;
mod device;
mod eviction;
mod hybrid;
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
    /// Every one of the nine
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
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("none is hidden").get_name())
    }
}

pub type Experiment = fn(&mut Lab) -> Result<Report>;

impl Name {
    pub fn experiments(self) -> impl Iterator<Item = Experiment> {
        let all: [(Self, Experiment); 9] = [
            (Self::Device, device::run),
            (Self::Overhead, overhead::run),
            (Self::Eviction, eviction::run),
            (Self::Large, large::run),
            (Self::Obp, obp::run),
            (Self::Ycsb, ycsb::run),
            (Self::Cost, cost::run),
            (Self::Hybrid, hybrid::run),
            (Self::Restart, restart::run),
        ];
        all.into_iter()
            .filter(move |(name, _)| [*name, Self::All].contains(&self))
            .map(|(_, run)| run)
    }
}
