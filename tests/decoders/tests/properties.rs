//! Runs each check on seeded bytes. A failure prints the smallest input that shows it.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tierstone_decoder_tests::{block, free_list, header, log_record, page};

/// Short inputs are likeliest to decode as they are, and long ones make rich recipes.
fn input() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![1 => vec(0..8u8, 0..24), 3 => vec(any::<u8>(), 0..3000)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn blocks_round_trip_and_no_bytes_decode_past_the_limit(input in input()) {
        block::check(&input);
    }

    #[test]
    fn pages_round_trip_and_any_that_decodes_can_be_searched(input in input()) {
        page::check(&input);
    }

    #[test]
    fn log_records_round_trip_and_any_that_decodes_is_sorted_and_bounded(input in input()) {
        log_record::check(&input);
    }

    #[test]
    fn headers_round_trip_and_any_sector_is_classified_rightly(input in input()) {
        header::check(&input);
    }

    #[test]
    fn free_lists_round_trip_and_any_that_decodes_lies_inside_the_file(input in input()) {
        free_list::check(&input);
    }
}
