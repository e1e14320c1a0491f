//! What opening a tier accepts, rebuilds and refuses.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use nvcache::{Admission, Backing, Error, Medium, Tier};

use crate::fixture::*;

fn refusal(tier: Tier) -> Error {
    tier.open(Backing::Direct).unwrap_err()
}

#[test]
fn a_file_that_is_not_a_tier_is_refused_untouched() {
    for contents in [b"x".to_vec(), b"NVCACHED".to_vec(), block(1, 100_000), vec![0; 1 << 20]] {
        let scratch = Scratch::new();
        fs::write(&scratch.path, &contents).unwrap();
        let error = refusal(Tier::new(&scratch.path, MIB));
        assert!(matches!(error, Error::NotATier { .. }), "{error}");
        assert!(error.to_string().contains(scratch.path.to_str().unwrap()));
        assert!(fs::read(&scratch.path).unwrap() == contents);
    }
}

#[test]
fn a_path_that_cannot_be_a_file_is_refused_with_the_cause() {
    let scratch = Scratch::new();
    let message = |path| refusal(Tier::new(path, MIB)).to_string();
    assert!(message(scratch.path.join("below")).contains("No such file"));
    fs::create_dir(&scratch.path).unwrap();
    assert!(message(scratch.path.clone()).contains("Is a directory"));
}

#[test]
fn too_little_space_is_an_error_at_open_and_takes_none() {
    let scratch = Scratch::new();
    let error = refusal(Tier::new(&scratch.path, 16 << 40));
    assert!(matches!(error, Error::NoSpace { .. }), "{error}");
    assert_eq!(fs::metadata(&scratch.path).unwrap().len(), 0);
    open(&Tier::new(&scratch.path, MIB));
}

#[test]
fn every_byte_is_allocated_before_it_is_mapped_even_in_a_sparse_copy() {
    let scratch = Scratch::on_disk();
    let tier = scratch.tier(Medium::Memory, 4 * MIB);
    drop(open(&tier));
    let file = fs::File::options().write(true).open(&scratch.path).unwrap();
    file.set_len(4096).and_then(|()| file.set_len(4 * MIB)).unwrap();
    drop(open(&tier));
    assert!(file.metadata().unwrap().blocks() * 512 >= 4 * MIB);
}

#[test]
fn a_setting_out_of_range_is_named_before_the_file_is_made() {
    let scratch = Scratch::new();
    let tier = |size| Tier::new(&scratch.path, size);
    for (tier, cause) in [
        (tier(100), "size"),
        (tier(u64::MAX), "size"),
        (tier(MIB).overhead_limit(f64::NAN), "overhead limit"),
        (tier(MIB).idle_time(Duration::MAX), "idle time"),
    ] {
        assert!(refusal(tier).to_string().contains(cause));
    }
    assert!(!scratch.path.exists());
    assert!("floppy".parse::<Medium>().unwrap_err().to_string().contains("optane, memory, ssd"));
    assert!("".parse::<Admission>().unwrap_err().to_string().contains("adaptive, paper"));
}

#[test]
fn a_tier_of_another_size_format_or_kind_is_rebuilt_empty() {
    let scratch = Scratch::new();
    let blocks_found_then_filled = |size| {
        let cache = open(&scratch.tier(Medium::Memory, size));
        let found = cache.stats().blocks;
        assert_eq!(replay(&cache, (0..20).chain(0..20)), if found > 0 { 1.0 } else { 0.5 });
        assert_eq!(fs::metadata(&scratch.path).unwrap().len(), size / 4096 * 4096);
        found
    };
    assert_eq!([MIB, MIB, 2 * MIB + 5, 32 << 10].map(blocks_found_then_filled), [0, 20, 0, 0]);

    let mut newer = fs::read(&scratch.path).unwrap();
    newer[8] += 1;
    fs::write(&scratch.path, newer).unwrap();
    assert_eq!(blocks_found_then_filled(32 << 10), 0);

    let values = scratch.tier(Medium::Memory, 32 << 10).open_look_aside().unwrap();
    assert_eq!(values.stats().blocks, 0);
}

#[test]
fn clones_share_one_cache_until_the_last_closes_and_others_are_locked_out() {
    let scratch = Scratch::new();
    let tier = scratch.tier(Medium::Memory, MIB);
    let (first, second) = (open(&tier), open(&tier.clone()));
    replay(&first, [1]);
    drop(first);
    assert!(has(&second, 1, LEN));
    assert!(matches!(refusal(scratch.tier(Medium::Memory, MIB)), Error::Locked { .. }));
    drop(second);
    assert!(has(&open(&scratch.tier(Medium::Memory, MIB)), 1, LEN));
}

#[test]
fn the_statistics_name_the_medium_found_and_the_one_used() {
    let scratch = Scratch::on_disk();
    let found = open(&Tier::new(&scratch.path, MIB)).stats();
    assert!(found.medium.is_some() && found.medium == found.detected_medium);
    let forced = open(&scratch.tier(Medium::Optane, MIB)).stats();
    assert_eq!((forced.medium, forced.detected_medium), (Some(Medium::Optane), found.medium));
}

#[test]
#[cfg(target_os = "linux")]
fn a_tier_binds_to_a_numa_node_that_exists() {
    assert!(refusal(Tier::on_numa_node(60_000, MIB)).to_string().contains("no such node"));
    match Tier::on_numa_node(0, MIB).open(Backing::Direct) {
        Ok(cache) => assert_eq!(replay(&cache, [1, 1]), 0.5),
        // A kernel without NUMA, or a container that forbids `mbind`.
        Err(error) => assert!(error.to_string().starts_with("cannot bind memory"), "{error}"),
    }
}
