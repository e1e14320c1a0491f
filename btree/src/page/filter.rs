//! A Bloom filter of a spill's keys, which lets a get pass over the spill without reading it.

use tierstone_blockmgr::Buffer;

use crate::memory::Slice;

/// With so many probes, one key in 120 that the spill lacks gets through.
const BITS_PER_KEY: usize = 10;
const PROBES: u32 = 7;

/// Never empty.
pub(crate) struct Filter(Slice<u8>);

/// The bits, among so many bytes, of the key that has `hash`.
#[inline]
fn bits(hash: u64, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    let (first, step) = (hash as u32, (hash >> 32) as u32);
    (0..PROBES).map(move |probe| {
        let point = first.wrapping_add(step.wrapping_mul(probe));
        let bit = (u64::from(point) * 8 * bytes as u64) >> 32;
        (bit as usize / 8, 1 << (bit % 8))
    })
}

impl Filter {
    /// The bytes that a filter of so many keys takes.
    pub fn size_for(keys: usize) -> usize {
        (keys * BITS_PER_KEY).div_ceil(8).max(8)
    }

    pub fn build(hashes: &[u64]) -> Self {
        let mut bytes = Slice::zeroed(Self::size_for(hashes.len()));
        for (byte, bit) in hashes.iter().flat_map(|&hash| bits(hash, Self::size_for(hashes.len())))
        {
            bytes[byte] |= bit;
        }
        Self(bytes)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        (!bytes.is_empty()).then(|| Self(bytes.into()))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// False only if the spill lacks the key that has `hash`.
    #[inline]
    pub fn may_have(&self, hash: u64) -> bool {
        bits(hash, self.0.len()).all(|(byte, bit)| self.0[byte] & bit != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::page::key::hash;

    #[test]
    fn a_filter_has_all_its_keys_and_few_others_whatever_they_look_like() {
        let shapes: [fn(u32) -> Vec<u8>; 3] = [
            |n| n.to_be_bytes().into(),
            |n| format!("user{n:020}").into(),
            |n| format!("{n:08}/the/same/long/ending").into(),
        ];
        for (shape, keys) in shapes.into_iter().flat_map(|shape| [(shape, 50), (shape, 5000)]) {
            let hashes: Vec<_> = (0..keys).map(|n| hash(&shape(2 * n))).collect();
            let filter = Filter::build(&hashes);
            assert!(hashes.iter().all(|&hash| filter.may_have(hash)));
            let wrong = (0..20_000).filter(|n| filter.may_have(hash(&shape(2 * n + 1)))).count();
            assert!(wrong < 400, "{wrong} of 20,000 got through a filter of {keys}");
        }
    }
}
