//! The vote and the entries.

use std::pin::pin;
use std::task::{Context, Waker};

use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{RaftLogReader, Vote};
use tierstone_tests::sim::{Call, Fault, Sim};
use tokio::runtime::Builder;

use crate::fixture::{ID, Store, entries, log_id};

#[test]
fn appends_do_not_wait_for_a_sync_in_progress_and_then_share_one() {
    let (runtime, sim) = (Builder::new_current_thread().build().unwrap(), Sim::new(0));
    let mut store = runtime.block_on(Store::on(&sim));
    let (all, db) = (entries(0..51, 10), store.db.clone());
    let syncs = db.stats().log.syncs;

    let slow_sync = || db.put("k", "v").and_then(|()| db.sync()).unwrap();
    sim.pause((Call::Sync, 0), slow_sync, || {
        for entry in &all[..50] {
            let append = pin!(store.log.blocking_append([entry.clone()]));
            let is_confirmed = append.poll(&mut Context::from_waker(Waker::noop())).is_ready();
            assert!(!is_confirmed, "an entry is confirmed before its sync");
        }
        assert_eq!(runtime.block_on(store.entries()), all[..50]);
    });
    runtime.block_on(store.append(&all[50..])).unwrap();

    // The slow one, that of the appends which the writer first woke to, the rest, and the last.
    assert!(db.stats().log.syncs - syncs <= 4);
    sim.lose_power();
    assert_eq!(runtime.block_on(async { Store::on(&sim).await.entries().await }), all);
}

#[tokio::test]
async fn committing_waits_while_much_is_queued_until_that_is_applied_or_never_will_be() {
    for is_applied in [true, false] {
        let (Store { mut log, mut machine, .. }, all) =
            (Store::after(&[]).await, entries(0..10, 1 << 20));
        log.blocking_append(all[..5].to_vec()).await.unwrap();
        log.save_committed(Some(log_id(1, 4))).await.unwrap();
        log.blocking_append(all[5..].to_vec()).await.unwrap();

        let mut commit = pin!(log.save_committed(Some(log_id(1, 9))));
        let mut is_done =
            || commit.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        machine.apply(all[..4].to_vec()).await.unwrap();
        assert!(!is_done());
        if is_applied {
            machine.apply(all[4..5].to_vec()).await.unwrap();
        } else {
            drop(machine);
        }
        assert!(is_done());
    }
}

#[tokio::test]
async fn after_a_failed_sync_nothing_more_is_confirmed() {
    let sim = Sim::new(0);
    let mut store = Store::on(&sim).await;
    sim.inject(Fault::Error, Some(Call::Sync), 0);
    assert!(store.append(&entries(0..1, 10)).await.is_err());
    assert!(store.append(&entries(1..2, 10)).await.is_err());
    assert!(store.log.save_vote(&Vote::new(1, 1)).await.is_err());
    assert_eq!(store.log.read_vote().await.unwrap(), None);
}

#[tokio::test]
async fn any_range_reads_the_same_from_memory_and_from_the_table() {
    let mut store = Store::after(&[]).await;
    let all = entries(0..60, 100_000);
    store.append(&all).await.unwrap();
    for start in (0..60).step_by(7) {
        for end in (start..=60).step_by(11) {
            let read = store.log.try_get_log_entries(start as u64..end as u64).await.unwrap();
            assert!(read == all[start..end], "{start}..{end}");
        }
    }
}

#[tokio::test]
async fn a_message_of_replication_is_bounded_but_holds_at_least_one_entry() {
    let mut store = Store::after(&[]).await;
    let all = [entries(0..30, 100_000), entries(30..32, 3 << 20)].concat();
    store.append(&all).await.unwrap();
    let mut reader = store.log.get_log_reader().await;
    assert!(reader.limited_get_log_entries(0, 32).await.unwrap() == all[..10]);
    assert!(reader.limited_get_log_entries(30, 32).await.unwrap() == all[30..31]);
}

#[tokio::test]
async fn replication_never_gets_later_entries_in_place_of_purged_ones() {
    let all = entries(0..10, 10);
    let mut store = Store::after(&all).await;
    store.append(&all).await.unwrap();
    let mut reader = store.log.get_log_reader().await;
    store.log.purge(log_id(1, 4)).await.unwrap();
    assert_eq!(reader.limited_get_log_entries(3, 10).await.unwrap(), []);
    assert_eq!(reader.limited_get_log_entries(5, 10).await.unwrap(), all[5..]);
}

#[tokio::test]
async fn purging_and_truncating_log_a_range_and_not_each_entry() {
    let all = entries(0..5000, 10);
    let mut store = Store::after(&[]).await;
    store.append(&all).await.unwrap();
    store.machine.apply(all[..2000].to_vec()).await.unwrap();
    let written = store.db.stats().log.bytes_written;
    store.log.purge(log_id(1, 1999)).await.unwrap();
    store.log.truncate(log_id(1, 2010)).await.unwrap();
    assert!(store.db.stats().log.bytes_written - written < 500);
    assert_eq!(store.db.table("raft.log").unwrap().scan(..).count(), 10);
}

#[tokio::test]
async fn a_leader_that_restarts_must_be_elected_again_and_a_follower_keeps_its_leader() {
    for (leader, resumed) in [(ID, Vote::new(3, ID)), (1, Vote::new_committed(3, 1))] {
        let sim = Sim::new(0);
        Store::on(&sim).await.log.save_vote(&Vote::new_committed(3, leader)).await.unwrap();
        assert_eq!(Store::on(&sim).await.log.read_vote().await.unwrap(), Some(resumed));
    }
}
