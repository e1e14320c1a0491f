//! Telling when a run has warmed up: its caches are no longer filling, nor their hits rising.

use super::shard::Shard;

/// A share must beat its best by this much to count as rising.
const RISE: f64 = 0.01;

#[derive(Default)]
pub struct Steadiness {
    /// The hits and the lookups so far, of the cache and of the tier.
    counts: [(u64, u64); 2],
    /// The best that a slice of time has shown: both hit ratios, and the bytes in the tier.
    best: Option<[f64; 3]>,
}

impl Steadiness {
    /// Ends a slice of time, and returns whether it was no better than those before.
    pub fn is_reached(&mut self, shards: &[Shard]) -> bool {
        let stats = Vec::from_iter(shards.iter().map(|shard| shard.db.stats()));
        let cache = stats.iter().map(|it| (it.cache.hits, it.cache.hits + it.cache.misses));
        let cache = cache.fold((0, 0), |sum, each| (sum.0 + each.0, sum.1 + each.1));
        // They share one tier.
        let tier = &stats[0].tier;
        self.note([cache, (tier.hits, tier.lookups)], tier.used_bytes)
    }

    fn note(&mut self, counts: [(u64, u64); 2], used: u64) -> bool {
        let before = std::mem::replace(&mut self.counts, counts);
        let ratio = |n: usize| {
            (counts[n].0 - before[n].0) as f64 / (counts[n].1 - before[n].1).max(1) as f64
        };
        // The logarithm makes growth by a hundredth of what is there count as a rise.
        let now = [ratio(0), ratio(1), (used as f64).ln_1p()];
        let steady = self.best.is_some_and(|best| (0..3).all(|n| now[n] < best[n] + RISE));
        self.best = Some(std::array::from_fn(|n| self.best.map_or(now[n], |it| it[n].max(now[n]))));
        steady
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_steady_once_neither_hits_nor_the_tier_have_grown() {
        let mut steadiness = Steadiness::default();
        let slices = [(10, 1000), (30, 2000), (60, 2000), (90, 2500), (115, 2510)];
        let steady = (1..)
            .zip(slices)
            .map(|(n, (hits, used))| steadiness.note([(0, 0), (hits, 100 * n)], used));
        assert_eq!(Vec::from_iter(steady), [false, false, false, false, true]);
    }
}
