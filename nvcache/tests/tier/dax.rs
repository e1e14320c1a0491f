//! Real DAX devices and a second NUMA node. `tests/kernel/dax` runs these in a virtual machine, and
//! names the device or the directory in `TIER`.

use std::fs;
use std::path::PathBuf;

use nvcache::{Admission, Backing, Cache, Error, Medium, Tier};

use crate::fixture::*;

const SIZE: u64 = 32 * MIB;
const BLOCKS: u64 = 6000;

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set"))
}

fn tier() -> Tier {
    Tier::new(PathBuf::from(variable("TIER")), SIZE).admission(Admission::Always)
}

fn refusal() -> Error {
    tier().open(Backing::Direct).unwrap_err()
}

fn hits(cache: &Cache) -> u64 {
    (0..BLOCKS).filter(|&id| has(cache, id, 4000)).count() as u64
}

/// The line about this process's mapping of `name` in `numa_maps`, or its flags in `smaps`.
fn mapping(list: &str, name: &str) -> String {
    let text = fs::read_to_string(format!("/proc/self/{list}")).unwrap();
    let mut lines = text.lines().skip_while(|line| !line.contains(name));
    lines.find(|line| list == "numa_maps" || line.starts_with("VmFlags")).unwrap().into()
}

#[test]
#[ignore = "tests/kernel/dax runs it"]
fn persistent_memory_is_detected_mapped_synchronously_locked_and_warm_after_a_restart() {
    let cache = open(&tier());
    assert_eq!(cache.stats().detected_medium, Some(Medium::Optane));
    assert!(mapping("smaps", &variable("TIER")).contains(" sf"), "it has MAP_SYNC");
    assert!(matches!(refusal(), Error::Locked { .. }));
    replay_sized(&cache, 0..BLOCKS, |_| 4000);
    drop(cache);
    assert_eq!(hits(&open(&tier())), BLOCKS);
}

#[test]
#[ignore = "tests/kernel/dax runs it"]
fn a_look_aside_cache_keeps_its_values_and_its_deletes() {
    let cache = tier().open_look_aside().unwrap();
    cache.set("kept", "1").and_then(|()| cache.set("deleted", "2")).unwrap();
    assert!(cache.delete("deleted").unwrap());
    drop(cache);
    let cache = tier().open_look_aside().unwrap();
    assert_eq!((cache.get("kept"), cache.get("deleted")), (Some(b"1".into()), None));
}

#[test]
#[ignore = "tests/kernel/dax runs it"]
fn poisoned_zones_are_left_alone_and_the_rest_goes_on_working() {
    let cache = open(&tier());
    assert_eq!(cache.stats().zones_retired, 2);
    assert!((BLOCKS - 300..BLOCKS).contains(&hits(&cache)));
    replay_sized(&cache, BLOCKS..3 * BLOCKS, |_| 4000);
    let stats = cache.stats();
    assert!(stats.evictions > BLOCKS && stats.damaged == 0, "{stats:?}");
}

#[test]
#[ignore = "tests/kernel/dax runs it"]
fn it_is_refused_with_the_cause() {
    let message = refusal().to_string();
    assert!(message.contains(&variable("CAUSE")), "{message}");
}

#[test]
#[ignore = "tests/kernel/dax runs it"]
fn a_device_that_holds_something_else_is_taken_if_the_user_says_so() {
    assert!(matches!(refusal(), Error::NotATier { .. }));
    assert_eq!(replay(&open(&tier().overwrite_device(true)), [1, 1]), 0.5);
}

#[test]
#[ignore = "tests/kernel/dax runs it"]
fn a_tier_on_the_second_node_has_all_its_pages_there() {
    let on_node = Tier::on_numa_node(1, SIZE).admission(Admission::Always);
    for (tier, name) in [(on_node, "bind:1 anon".into()), (tier(), variable("TIER"))] {
        let cache = open(&tier);
        replay_sized(&cache, 0..1000, |_| 4000);
        assert_eq!((cache.stats().medium, hits(&cache)), (Some(Medium::Memory), 1000));
        let pages = mapping("numa_maps", &name);
        assert!(pages.contains(" N1=") && !pages.contains(" N0="), "{pages}");
    }
}

/// Shows that the script's poison is real. `CAUSE` is its offset.
#[test]
#[ignore = "tests/kernel/dax runs it"]
fn a_load_from_a_poisoned_line_raises_sigbus() {
    if std::env::var_os("LOAD").is_some() {
        let raw = nvcache::lab::Raw::open(&tier()).unwrap();
        return raw.read(variable("CAUSE").parse::<u64>().unwrap() - 4096, &mut [0; 4096]).unwrap();
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let ended = child.args(["--ignored", "dax::a_load_from"]).env("LOAD", "1").output().unwrap();
    assert_eq!(
        std::os::unix::process::ExitStatusExt::signal(&ended.status),
        Some(libc::SIGBUS),
        "{ended:?}"
    );
}
