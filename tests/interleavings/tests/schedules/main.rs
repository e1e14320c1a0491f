//! The real engine on the simulated disk, with shuttle choosing which thread runs at every lock
//! and atomic of `tierstone_blockmgr::sync`. Without the flag below this is empty.
//!
//! ```text
//! RUSTFLAGS="--cfg shuttle" cargo test -p tierstone-interleavings --target-dir target/shuttle
//! ```
//!
//! Schedules are seeded, and a deadlock or an endless wait fails too. Two things are out of reach:
//! shuttle treats every atomic as sequentially consistent, and it does not switch threads inside
//! the epochs that say when memory may be freed.

#![cfg(shuttle)]

mod checkpoints;
mod commits;
mod reads;
mod spills;
mod stage;
