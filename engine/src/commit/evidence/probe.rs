//! Asking of many written keys whether one transaction has them.

use tierstone_btree::{Commit, hash};

use super::filter::Filter;
use crate::commit::footprint::Footprint;

pub(super) struct Probe<'a> {
    pub footprint: Footprint<'a>,
    /// The transaction has seen the commits up to this.
    pub since: Commit,
    /// How many more keys are looked up before hashing all its own pays.
    lookups_left: usize,
    hashes: Option<Hashes>,
}

/// The hashes of its single keys, sorted, behind a filter.
struct Hashes {
    filter: Filter,
    sorted: Vec<u64>,
}

impl Hashes {
    fn of(footprint: Footprint) -> Self {
        let mut sorted = Vec::from_iter(footprint.keys().map(hash));
        sorted.sort_unstable();
        Self { filter: Filter::of(sorted.iter().copied(), 32), sorted }
    }

    #[inline]
    fn contains(&self, hash: u64) -> bool {
        self.filter.may_have(hash) && self.sorted.binary_search(&hash).is_ok()
    }
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn new(footprint: Footprint<'a>, since: Commit) -> Self {
        Self { footprint, since, lookups_left: 4 + footprint.len() / 8, hashes: None }
    }

    /// Whether one of its single keys has this hash.
    #[inline]
    pub fn has_hash(&mut self, hash: u64) -> bool {
        self.hashes.get_or_insert_with(|| Hashes::of(self.footprint)).contains(hash)
    }

    #[inline]
    pub fn has_key(&mut self, key: &[u8]) -> bool {
        match self.lookups_left.checked_sub(1) {
            Some(left) => self.lookups_left = left,
            None if !self.has_hash(hash(key)) => return self.footprint.has_range_around(key),
            None => {}
        }
        self.footprint.contains(key)
    }
}
