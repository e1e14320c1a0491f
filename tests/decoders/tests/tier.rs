//! The tier's decoders are private, so they are reached by opening a file that has been changed.

use std::fs;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tierstone::nvcache::{Admission, Backing, Cache, Key, Medium, Tier};

const SIZE: u64 = 64 << 10;
const BLOCKS: u8 = 20;
const HEADER: usize = 32;
const PAGE: usize = 4096;

fn block(id: u8) -> Vec<u8> {
    vec![id + 1; 100 + usize::from(id)]
}

fn open(tier: &Tier) -> Cache {
    let cache = tier.open(Backing::Direct).unwrap();
    cache.settle();
    cache
}

/// How many blocks it has. Each must be right.
fn hits(cache: &Cache) -> usize {
    let has = |&id: &u8| {
        let mut found = vec![0; block(id).len()];
        let hit = cache.lookup(Key(id.into()), &mut found);
        assert!(!hit || found == block(id), "block {id} came back wrong");
        hit
    };
    (0..BLOCKS).filter(has).count()
}

fn fill(cache: &Cache) {
    for id in 0..BLOCKS {
        cache.admit(Key(id.into()), &block(id));
        cache.settle();
    }
}

/// Makes the header at `offset` pass its check, in a tier with this `salt`.
fn reseal(header: &mut [u8], offset: usize, salt: u64) {
    let mix = |mut x: u64| {
        x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ x >> 31
    };
    header[28..].fill(0);
    let words = header.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    let check = words.fold(mix(salt ^ offset as u64), |sum, word| mix(sum ^ word));
    header[28..].copy_from_slice(&(check as u32).to_le_bytes());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_tier_with_changed_headers_that_pass_their_checks_gives_no_wrong_block(
        edits in vec((any::<prop::sample::Index>(), 0..28usize, any::<u8>(), any::<bool>()), 1..12),
    ) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("tier");
        let tier = Tier::new(&path, SIZE).medium(Medium::Memory).admission(Admission::Always);
        fill(&open(&tier));
        assert_eq!(hits(&open(&tier)), BLOCKS.into());

        let mut bytes = fs::read(&path).unwrap();
        let salt = u64::from_le_bytes(bytes[16..24].try_into().unwrap());
        let is_header = |&at: &usize| {
            let mut header = bytes[at..at + HEADER].to_vec();
            reseal(&mut header, at, salt);
            header == bytes[at..at + HEADER]
        };
        let headers: Vec<_> = (PAGE..bytes.len()).step_by(HEADER).filter(is_header).collect();
        assert!(headers.len() > BLOCKS.into(), "one for each block, and one for their zone");
        for (which, at, byte, in_zone_header) in edits {
            let offset = if in_zone_header { headers[0] } else { *which.get(&headers) };
            bytes[offset + at] = byte;
            reseal(&mut bytes[offset..offset + HEADER], offset, salt);
        }
        fs::write(&path, bytes).unwrap();

        let cache = open(&tier);
        hits(&cache);
        fill(&cache);
        assert!(hits(&cache) > 0, "the tier no longer takes blocks");
    }
}
