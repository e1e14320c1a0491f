//! What this crate stores and sends is partly made of openraft's types, so a new release of either
//! could change it unnoticed. `format-1.txt` is never written again.

use std::collections::BTreeMap;
use std::fmt::Write;

use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{BasicNode, EntryPayload, Membership, Vote};

use crate::fixture::{Store, entries, frames, log_id};

#[tokio::test]
async fn the_rows_and_the_snapshots_have_the_bytes_of_format_1() {
    let mut all = entries(0..4, 3);
    let members = Membership::from(BTreeMap::from([(1, BasicNode::new("here"))]));
    (all[1].payload, all[2].payload) = (EntryPayload::Membership(members), EntryPayload::Blank);
    let mut store = Store::after(&[]).await;
    store.log.save_vote(&Vote::new_committed(2, 1)).await.unwrap();
    store.append(&all[..3]).await.unwrap();
    store.log.save_committed(Some(log_id(1, 2))).await.unwrap();
    store.machine.apply(all[..3].to_vec()).await.unwrap();
    store.append(&all[3..]).await.unwrap();
    store.log.purge(log_id(1, 0)).await.unwrap();

    let mut text = String::new();
    for name in store.db.tables().unwrap() {
        for (key, value) in store.db.table(&name).unwrap().scan(..).map(Result::unwrap) {
            writeln!(text, "{name} {} {}", key.escape_ascii(), value.escape_ascii()).unwrap();
        }
    }
    let snapshot = frames(store.snapshot().await).await.concat();
    writeln!(text, "snapshot {}", snapshot.escape_ascii()).unwrap();
    assert!(text == include_str!("format-1.txt"), "the format is now:\n{text}");
}
