#![doc = include_str!("../README.md")]
//!
//! The feature `serde` implements `Serialize` for [`Stats`].
//!
//! # Modules
//!
//! Each uses only those after it in this table.
//!
//! | Module | Job |
//! | --- | --- |
//! | `tier` | The builder, which opens either kind of cache. |
//! | `lookaside` | The cache of values under byte keys. |
//! | `cache` | The cache of blocks: the four calls of a store. |
//! | `users` | Opening a tier for its first user, and closing it after its last. |
//! | `shared`, `alarm`, `dram` | What the users of a tier share: its thread and DRAM level. |
//! | `demand`, `policy` | Whether to ask for more, which blocks get in, and which leave. |
//! | `backlog` | Blocks that wait for the writer. |
//! | `stats` | What a tier reports. |
//! | `store` | Entries in zones: the format, the index, cleaning and recovery. |
//! | `health` | Whether the medium is worth using. |
//! | `device` | The bytes underneath. |
//! | `settings`, `geometry`, `hook`, `medium`, `devdax` | What was asked for, and the shape that follows. |
//! | `os` | What the system offers, with locks and open files that are safe across `fork`. All `unsafe` code is here or in `device`. |
//! | `counters`, `names`, `error` | Counts of events, the names of settings, and what can go wrong. |
//!
//! Locks are taken in this order: a tier's users, the backlog's turn, one of the store's writers, the
//! policy's review (or a look-aside cache's clock), and then one at a time of the rest: a shard, a
//! queue of the backlog, the write cache, an SSD's window. No lookup or offer waits for a lock that
//! all keys share.

mod alarm;
mod backlog;
mod cache;
mod counters;
mod demand;
mod devdax;
mod device;
mod dram;
mod error;
mod geometry;
mod health;
mod hook;
#[cfg(feature = "internal-testing")]
#[doc(hidden)]
pub mod lab;
mod lookaside;
mod medium;
mod names;
#[doc(hidden)]
pub mod os;
mod policy;
mod settings;
mod shared;
mod stats;
mod store;
mod tier;
mod users;

pub use cache::{Backing, Cache, Key};
pub use demand::Demand;
pub use error::{Error, Result};
pub use health::Condition;
pub use lookaside::LookAside;
pub use medium::Medium;
pub use settings::{Admission, Eviction, Placement};
pub use stats::Stats;
pub use tier::Tier;
