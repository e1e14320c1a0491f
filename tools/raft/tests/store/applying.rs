//! Commands, and which databases may hold them.

use openraft::storage::RaftStateMachine;
use tierstone::Options;
use tierstone_tests::sim::Sim;

use crate::fixture::{
    Command, ID, Store, Types, apply, assert_says, entries, entry, extend, log_id, rows_after,
};

#[tokio::test]
async fn each_command_sees_those_before_it_and_gets_its_own_response() {
    let mut store = Store::after(&[]).await;
    let commands = Vec::from_iter((0..200).map(|index| entry(1, index, extend("t", "k", "x"))));
    assert_eq!(store.machine.apply(commands).await.unwrap(), Vec::from_iter(1..=200));
    assert_eq!(store.db.table("t").unwrap().get("k").unwrap().unwrap(), "x".repeat(200));
}

#[tokio::test]
async fn a_command_that_fails_commits_neither_rows_nor_its_index() {
    let before = entries(0..2, 1);
    for (command, words) in [
        (Command::Fail, "told to fail"),
        (Command::Panic, "told to panic"),
        (extend("default", "k", "v"), "not replicated"),
        (extend("raft.log", "k", "v"), "not replicated"),
    ] {
        let mut store = Store::after(&before).await;
        let batch = [entry(1, 2, extend("t", "k", "v")), entry(1, 3, command)];
        assert_says(store.machine.apply(batch).await, words);
        assert_eq!(
            (store.applied().await, store.rows()),
            (Some(log_id(1, 1)), rows_after(&before))
        );
    }
}

#[tokio::test]
async fn entries_that_are_too_large_for_one_transaction_take_several() {
    let open =
        || Sim::new(0).options(Options::new().max_transaction_size(10_000)).open("/db").unwrap();
    let (mut store, mut other) =
        (Store::open(open()).await.unwrap(), Store::open(open()).await.unwrap());
    let all = entries(0..30, 3000);
    store.append(&all).await.unwrap();
    assert_eq!(store.machine.apply(all.clone()).await.unwrap(), [3000; 30]);
    other.install(store.machine.get_current_snapshot().await.unwrap().unwrap()).await.unwrap();
    assert_eq!(other.rows(), rows_after(&all));
}

#[tokio::test]
async fn the_database_of_another_node_or_of_a_later_version_is_refused() {
    let db = Store::after(&[]).await.db;
    assert_says(
        tierstone_raft::open::<Types>(&db, ID + 1, apply).await,
        "belongs to node 7, not to node 8",
    );
    db.table("raft.node").unwrap().put("format", [2]).unwrap();
    assert_says(Store::open(db).await, "format 2");
}

#[tokio::test]
async fn a_database_with_rows_that_no_command_wrote_is_refused_and_left_alone() {
    let db = Sim::new(0).options(Options::new()).open("/db").unwrap();
    db.table("orders").unwrap().put("k", "v").unwrap();
    assert_says(Store::open(db.clone()).await, "\"orders\" has rows");
    assert_eq!(db.tables().unwrap(), ["default", "orders"]);
}
