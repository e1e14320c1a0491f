//! Using a database from Tokio: `cargo run -p tierstone --example async`.
//!
//! Gets and commits have async forms. Any other call may wait for the disk, so it belongs on a thread
//! that may block. Handles, transactions and scans are all `Send + 'static`.

use tierstone::{Bytes, Db, Result, Scan};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

/// Runs `work` off the runtime's own threads. It goes on to its end even if the future is dropped.
async fn with<R: Send + 'static>(db: &Db, work: impl FnOnce(&Db) -> R + Send + 'static) -> R {
    let db = db.clone();
    spawn_blocking(move || work(&db)).await.expect("the work does not panic")
}

/// The rows of a scan, which runs a little ahead of its receiver and stops with it.
fn stream(mut scan: Scan) -> mpsc::Receiver<Result<(Bytes, Bytes)>> {
    let (sender, receiver) = mpsc::channel(64);
    spawn_blocking(move || scan.all(|row| sender.blocking_send(row).is_ok()));
    receiver
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().to_owned();
    let db = spawn_blocking(|| Db::open(path)).await??;

    let mut batch = db.batch();
    batch.put(&db, "apple", "red")?;
    batch.put(&db, "banana", "yellow")?;
    batch.commit_async().await?;
    assert_eq!(db.get_async("apple").await?.unwrap(), "red");

    let mut rows = stream(db.scan(..));
    while let Some(row) = rows.recv().await {
        let (fruit, colour) = row?;
        println!("{} is {}", fruit.escape_ascii(), colour.escape_ascii());
    }

    // Otherwise the last handle's drop would take a checkpoint on the runtime's thread.
    Ok(with(&db, Db::close).await?)
}
