//! Counting how often a run reached the paths that spills take.

use tierstone::Db;

/// Sums of the engine's statistics.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spilling {
    /// Spills written.
    pub written: u64,
    /// Spills taken into a newer one.
    pub combined: u64,
    /// Spills merged into their leaves.
    pub merged: u64,
    /// Their blocks that were read.
    pub read: u64,
}

impl Spilling {
    /// What `db` has done since it was opened.
    pub fn of(db: &Db) -> Self {
        let stats = db.stats();
        Self {
            written: stats.reconcile.spills,
            combined: stats.reconcile.spills_combined,
            merged: stats.reconcile.spills_merged,
            read: stats.cache.spill_reads,
        }
    }

    /// The least of the counts.
    pub fn least(self) -> u64 {
        self.written.min(self.combined).min(self.merged).min(self.read)
    }
}

impl std::ops::AddAssign for Spilling {
    fn add_assign(&mut self, other: Self) {
        self.written += other.written;
        self.combined += other.combined;
        self.merged += other.merged;
        self.read += other.read;
    }
}
