//! Memory, disk and descriptors, each watched in a process of its own.

use std::process::Command;

use tierstone::{Compression, Error, Options};
use tierstone_tests::footprint::anonymous_memory;
use tierstone_tests::process::alone;

use crate::fixture::{MIB, TORTURE, assert_fails, fill, holds};

fn torture(arguments: &str) {
    let output = Command::new(TORTURE).args(arguments.split(' ')).output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "torture {arguments}\n{out}{err}");
}

#[test]
fn data_far_beyond_the_cache_stays_within_the_budget() {
    torture("churn --records 600000");
}

#[test]
fn one_byte_values_stay_within_the_budget() {
    torture("churn --records 1500000 --len 1 --random 1");
}

#[test]
fn values_that_compress_a_hundredfold_stay_within_the_budget() {
    torture("churn --records 100000 --len 2000 --random 4");
}

#[test]
fn an_old_scan_sees_its_own_rows_and_bloats_neither_memory_nor_disk() {
    torture("old-scan");
}

#[test]
fn appends_beside_idle_scans_and_snapshots_stay_within_the_budget() {
    torture("idle-readers --cache 32");
}

#[test]
fn a_read_only_open_of_patches_to_large_values_stays_within_the_budget() {
    torture("patches");
}

#[test]
fn a_large_transaction_takes_at_most_half_as_much_again_as_its_rows() {
    torture("one-transaction");
}

#[test]
fn a_transaction_of_ten_times_the_cache_commits_and_gives_its_memory_back() {
    torture("large-commits");
}

#[test]
fn a_hundred_threads_read_their_own_writes_within_64_mib() {
    torture("crowd --threads 100 --rounds 600");
}

#[test]
fn four_hundred_and_thirty_threads_read_their_own_writes() {
    torture("crowd --threads 430 --rounds 100");
}

#[test]
fn three_hundred_openings_leak_nothing_and_lose_nothing() {
    torture("reopen");
}

#[cfg(target_os = "linux")]
#[test]
fn closing_frees_the_cache_though_handles_remain() {
    alone(|| {
        let scratch = tempfile::tempdir().unwrap();
        let before = anonymous_memory();
        let db = Options::new().compression(Compression::None).open(scratch.path()).unwrap();
        fill(&db, 0..100_000, 1000);
        db.checkpoint().unwrap();
        assert!(holds(db.scan(..), 0..100_000, 1000));
        let (snapshot, _txn, mut scan) = (db.snapshot(), db.begin(), db.scan(..));
        scan.next().unwrap().unwrap();
        fill(&db, 0..20_000, 1000);
        assert!(anonymous_memory() > before + 100 * MIB);

        db.close().unwrap();
        let kept = anonymous_memory().saturating_sub(before) / MIB;
        assert!(kept < 16, "{kept} MiB are still in use");
        assert_fails!(snapshot.get(&db, "k"), Error::Closed);
        assert_fails!(scan.next().unwrap(), Error::Closed);
    });
}
