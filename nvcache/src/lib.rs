#![doc = include_str!("../README.md")]
//!
//! The feature `serde` implements `Serialize` for [`Stats`].
//!
//! # Modules
//!
//! | Module | Job |
//! | --- | --- |
//! | `tier`, `cache` | The settings, and the four calls of a store. |
//! | `shared`, `backlog`, `dram` | What the users of a tier share: its writer and DRAM level. |
//! | `policy`, `demand` | Which blocks get in, which leave, and whether to ask for more. |
//! | `lookaside` | The cache of values under byte keys. |
//! | `store` | Entries in zones: the format, the index, cleaning and recovery. |
//! | `device`, `medium` | The bytes underneath. |
//! | `os` | Locks and open files that are safe across `fork`. All `unsafe` code is here or in `device`. |
//! | `stats`, `counters`, `error`, `names` | What a tier reports, and in which words. |
//!
//! Locks are taken in this order: a tier's users, the store's writer, the admission gate (or a
//! look-aside cache's clock), and then one at a time of the rest: a shard, the backlog, the write
//! cache, an SSD's window.

mod backlog;
mod cache;
mod counters;
mod demand;
mod device;
mod dram;
mod error;
#[cfg(feature = "internal-testing")]
#[doc(hidden)]
pub mod lab;
mod lookaside;
mod medium;
mod names;
#[doc(hidden)]
pub mod os;
mod policy;
mod shared;
mod stats;
mod store;
mod tier;

pub use cache::{Backing, Cache, Key};
pub use demand::Demand;
pub use dram::Placement;
pub use error::{Error, Result};
pub use lookaside::LookAside;
pub use medium::Medium;
pub use policy::{Admission, Eviction};
pub use stats::Stats;
pub use tier::Tier;
