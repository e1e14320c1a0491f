//! Telling at the cost of one cache miss that a hash is not among many.

/// Each hash sets three bits of one word.
#[derive(Default)]
pub(super) struct Filter(Box<[u64]>);

impl Filter {
    /// It takes about so many `bits` for each hash.
    pub fn of(hashes: impl ExactSizeIterator<Item = u64>, bits: usize) -> Self {
        let mut filter = Self(vec![0; (hashes.len() * bits / 64).max(1)].into());
        for hash in hashes {
            let (word, bits) = filter.place(hash);
            filter.0[word] |= bits;
        }
        filter
    }

    #[inline]
    fn place(&self, hash: u64) -> (usize, u64) {
        let word = ((hash >> 32) * self.0.len() as u64) >> 32;
        (word as usize, 1 << (hash & 63) | 1 << (hash >> 6 & 63) | 1 << (hash >> 12 & 63))
    }

    /// The default filter may have any.
    #[inline]
    pub fn may_have(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        self.0.get(word).is_none_or(|word| word & bits == bits)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
