//! A block cache on NVRAM, CXL memory or a local SSD that limits its own writes.

mod cache;
mod error;
mod medium;
mod policy;
mod stats;
mod tier;

pub use cache::{Cache, Key};
pub use error::{Error, Result};
pub use medium::Medium;
pub use policy::Admission;
pub use stats::Stats;
pub use tier::{Backing, Tier};
