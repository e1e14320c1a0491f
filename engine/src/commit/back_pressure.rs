//! Making a writer help to reconcile, or wait, when unwritten changes fill the cache.
//!
//! Helping writes blocks, so any of these calls may find the disk full.

use std::sync::Arc;

use tierstone_btree::Tree;

use crate::error::{Lift, Lifted, Result, tolerate_full_disk};
use crate::health::Health;
use crate::log::Batch;
use crate::options::Options;

pub(super) struct BackPressure {
    tree: Arc<Tree>,
    health: Arc<Health>,
    page_size: u64,
    /// A batch that weighs more than this is held back after its commit too.
    heavy: u64,
}

impl BackPressure {
    pub fn new(options: &Options, tree: Arc<Tree>, health: Arc<Health>) -> Self {
        Self { tree, health, page_size: options.page_size.into(), heavy: options.cache_size / 16 }
    }

    /// The most that a batch adds to the cache: each row may start an overlay, and keep an inner
    /// page in memory. A range takes less.
    #[inline]
    pub fn weight(&self, batch: Batch) -> u64 {
        batch.size() + batch.len() as u64 * self.page_size
    }

    /// Makes room for a batch of this `weight`.
    #[inline]
    pub fn before_commit(&self, weight: u64) -> Result<()> {
        self.tree.throttle(weight, || self.health.check_running().map_err(Lifted)).lift()
    }

    #[inline]
    pub fn is_heavy(&self, weight: u64) -> bool {
        weight > self.heavy
    }

    /// A heavy batch counts against the cache from here on, so its writer makes room again.
    #[inline]
    pub fn after_commit(&self, weight: u64) -> Result<()> {
        if self.is_heavy(weight) { self.before_commit(weight) } else { Ok(()) }
    }

    /// What cannot be written during recovery stays in memory, where it can be read.
    pub fn after_recovered(&self, weight: u64) -> Result<()> {
        tolerate_full_disk(self.tree.throttle(weight, || Ok::<_, Lifted>(())).lift())
    }
}
