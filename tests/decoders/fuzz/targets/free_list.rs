#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tierstone_decoder_tests::free_list::check(input));
