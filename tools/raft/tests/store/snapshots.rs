//! Moving the whole state.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use openraft::storage::RaftStateMachine;
use tierstone::{Bytes, Options};
use tierstone_tests::data::{key, noise};
use tierstone_tests::footprint::anonymous_memory;
use tierstone_tests::process::alone;

use crate::fixture::{Store, assert_says, entries, entry, extend, frames, log_id, rows_after};

#[tokio::test]
async fn a_snapshot_replaces_every_table_but_the_default_one() {
    let new = [entry(2, 0, extend("both", "new", "1")), entry(2, 1, extend("added", "k", "2"))];
    let mut sender = Store::after(&new).await;
    sender.db.put("sender's", "own").unwrap();
    let old = [entry(1, 0, extend("both", "old", "3")), entry(1, 1, extend("gone", "k", "4"))];
    let mut receiver = Store::after(&old).await;
    receiver.db.put("receiver's", "own").unwrap();

    let snapshot = receiver.receive(frames(sender.snapshot().await).await).await.unwrap();
    assert_eq!(receiver.rows(), rows_after(&old));
    let view = receiver.db.snapshot();
    receiver.install(snapshot).await.unwrap();

    assert_eq!((receiver.applied().await, receiver.rows()), (Some(log_id(2, 1)), rows_after(&new)));
    assert_eq!(Vec::from_iter(receiver.db.scan(..).map(|row| row.unwrap().0)), ["receiver's"]);
    assert_eq!(receiver.staging_tables(), 0);
    assert_eq!(view.get(&view.open_table("both").unwrap(), "old").unwrap().unwrap(), "3");
}

#[tokio::test]
async fn a_snapshot_is_of_one_moment_however_the_sender_changes_and_the_bytes_are_split() {
    let all = entries(0..40, 20_000);
    let mut sender = Store::after(&all[..30]).await;
    let mut data = sender.snapshot().await;
    let first = data.read().await.unwrap().unwrap();
    sender.machine.apply(all[30..].to_vec()).await.unwrap();
    let mut other = Store::after(&[entry(9, 99, extend("u", "k", "v"))]).await;
    sender.install(other.machine.get_current_snapshot().await.unwrap().unwrap()).await.unwrap();
    let bytes = [vec![first], frames(data).await].concat().concat();

    for size in [1009, bytes.len()] {
        let mut receiver = Store::after(&[]).await;
        let snapshot = receiver.receive(bytes.chunks(size).map(Bytes::copy_from_slice)).await;
        receiver.install(snapshot.unwrap()).await.unwrap();
        assert_eq!(receiver.applied().await, Some(log_id(1, 29)));
        assert!(receiver.rows() == rows_after(&all[..30]));
    }
}

#[tokio::test]
async fn any_damaged_or_missing_byte_is_refused_and_leaves_nothing_behind() {
    let bytes = frames(Store::after(&entries(0..3, 5)).await.snapshot().await).await.concat();
    let old = [entry(1, 0, extend("t", "old", "v"))];
    let mut receiver = Store::after(&old).await;
    for at in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 1 << (at % 8);
        assert_says(receiver.receive([damaged.into()]).await, "damaged");
        assert_says(receiver.receive([bytes[..at].to_vec().into()]).await, "it ends");
    }
    assert_says(receiver.receive([bytes.into(), "more".into()]).await, "it ends");
    assert_eq!(receiver.rows(), rows_after(&old));
    // They are dropped in the background.
    for _ in 0..6000 {
        if receiver.staging_tables() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    assert_eq!(receiver.staging_tables(), 0);
}

#[tokio::test]
async fn a_frame_out_of_place_is_refused_as_it_arrives() {
    let frames = frames(Store::after(&entries(0..10, 100_000)).await.snapshot().await).await;
    let mut receiver = Store::after(&[]).await;
    for wrong in [0, 2] {
        let mut data = receiver.machine.begin_receiving_snapshot().await.unwrap();
        data.write(frames[0].clone()).await.unwrap();
        assert_says(data.write(frames[wrong].clone()).await, "out of order");
        assert_says(data.write(frames[1].clone()).await, "an earlier call");
    }
}

#[tokio::test]
async fn a_snapshot_is_not_installed_under_the_metadata_of_another() {
    let mut sender = Store::after(&entries(0..3, 5)).await;
    let mut snapshot = sender.machine.get_current_snapshot().await.unwrap().unwrap();
    snapshot.meta.last_log_id = Some(log_id(1, 9));
    let mut receiver = Store::after(&[]).await;
    assert_says(receiver.install(snapshot).await, "another snapshot");
    assert_eq!((receiver.applied().await, receiver.rows().len()), (None, 0));
}

const CACHE: u64 = 16 << 20;
const VALUE: usize = 1000;
const ROWS: u64 = 10 * CACHE / VALUE as u64;

/// The two sides take turns, so that the limit of one database applies.
async fn move_through_a_file(dir: &Path) {
    let open = |name| Store::open(Options::new().cache_size(CACHE).open(dir.join(name)).unwrap());
    let mut sender = open("sender").await.unwrap();
    sender.machine.apply(entries(0..1, 1)).await.unwrap();
    let rows = || (0..ROWS).map(|n| (key(n), noise(n, VALUE)));
    sender.db.table("large").unwrap().bulk_load(rows()).unwrap();
    let (mut data, mut file) = (sender.snapshot().await, File::create(dir.join("wire")).unwrap());
    while let Some(bytes) = data.read().await.unwrap() {
        file.write_all(&bytes).unwrap();
    }
    sender.db.close().unwrap();

    let (mut receiver, file) =
        (open("receiver").await.unwrap(), File::open(dir.join("wire")).unwrap());
    let pieces = std::iter::from_fn(|| {
        let mut piece = Vec::new();
        ((&file).take(100_000).read_to_end(&mut piece).unwrap() > 0).then(|| piece.into())
    });
    let snapshot = receiver.receive(pieces).await.unwrap();
    receiver.install(snapshot).await.unwrap();
    let arrived = receiver.db.table("large").unwrap().scan(..).map(Result::unwrap);
    assert!(arrived.eq(rows().map(|(key, value)| (key.into(), value.into()))));
}

#[test]
fn ten_times_the_cache_moves_within_the_memory_limit() {
    alone(|| {
        let dir = tempfile::tempdir().unwrap();
        let mover = std::thread::spawn(move || {
            tokio::runtime::Runtime::new().unwrap().block_on(move_through_a_file(dir.path()));
        });
        let mut peak = 0;
        while !mover.is_finished() {
            peak = peak.max(anonymous_memory());
            std::thread::sleep(Duration::from_millis(2));
        }
        mover.join().unwrap();
        println!("peak memory {} MiB", peak >> 20);
        assert!(peak < CACHE + CACHE / 4 + (32 << 20));
    });
}
