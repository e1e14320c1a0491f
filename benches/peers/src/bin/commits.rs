//! Synced commits from 128 async tasks on two threads, against as many threads and against the
//! `surrealkv` crate. It needs none of the other peers. The databases are in `TMPDIR`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tierstone::{Db, Durability, Options};
use tokio::runtime::Runtime;

const CLIENTS: u64 = 128;
const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(1500);

/// The rows that one client commits, one by one, until the round is over.
fn rows(client: u64, started: Instant) -> impl Iterator<Item = ([u8; 16], [u8; 100])> {
    let mut rng = fastrand::Rng::with_seed(client);
    let row = move || (rng.u128(..).to_be_bytes(), [rng.u8(..); 100]);
    std::iter::repeat_with(row).take_while(move |_| started.elapsed() < ROUND)
}

/// Commits a second, of tasks that each `commit` their rows.
fn on_tasks<F: Future<Output = ()> + Send>(
    runtime: &Runtime,
    commit: impl Fn([u8; 16], [u8; 100]) -> F + Clone + Send + 'static,
) -> f64 {
    let started = Instant::now();
    let task = |client| {
        let commit = commit.clone();
        runtime.spawn(async move {
            let mut count = 0.0;
            for (key, value) in rows(client, started) {
                commit(key, value).await;
                count += 1.0;
            }
            count
        })
    };
    let tasks = Vec::from_iter((0..CLIENTS).map(task));
    tasks.into_iter().map(|task| runtime.block_on(task).unwrap()).sum::<f64>()
        / started.elapsed().as_secs_f64()
}

fn with_tierstone(work: impl FnOnce(Db) -> f64) -> f64 {
    let dir = tempfile::tempdir().unwrap();
    work(Options::new().durability(Durability::Sync).open(dir.path()).unwrap())
}

fn tasks(runtime: &Runtime) -> f64 {
    with_tierstone(|db| {
        on_tasks(runtime, move |key, value| {
            let mut txn = db.begin();
            txn.put(&db, key, value).unwrap();
            async { txn.commit_async().await.unwrap() }
        })
    })
}

fn threads(_: &Runtime) -> f64 {
    with_tierstone(|db| {
        let started = Instant::now();
        let commit = |(key, value): &_| db.transact(|txn| txn.put(&db, key, value)).unwrap();
        std::thread::scope(|scope| {
            let thread =
                |client| scope.spawn(move || rows(client, started).inspect(commit).count() as f64);
            let threads = Vec::from_iter((0..CLIENTS).map(thread));
            threads.into_iter().map(|thread| thread.join().unwrap()).sum::<f64>()
                / started.elapsed().as_secs_f64()
        })
    })
}

fn surrealkv(runtime: &Runtime) -> f64 {
    let (dir, _in_runtime) = (tempfile::tempdir().unwrap(), runtime.enter());
    let tree =
        Arc::new(surrealkv::TreeBuilder::new().with_path(dir.path().into()).build().unwrap());
    let for_tasks = tree.clone();
    let rate = on_tasks(runtime, move |key, value| {
        let mut txn = for_tasks.begin().unwrap().with_durability(surrealkv::Durability::Immediate);
        txn.set(&key[..], &value[..]).unwrap();
        async move { txn.commit().await.unwrap() }
    });
    runtime.block_on(tree.close()).unwrap();
    rate
}

fn main() {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    let rounds = [(); ROUNDS].map(|()| [tasks, threads, surrealkv].map(|run| run(&runtime)));
    for (i, name) in
        ["Tierstone, tasks", "Tierstone, threads", "surrealkv, tasks"].iter().enumerate()
    {
        let mut rates = rounds.map(|round| round[i] / 1000.0);
        rates.sort_by(f64::total_cmp);
        println!(
            "{name:<20} {:>6.1} thousand a second, from {:.1} to {:.1}",
            rates[ROUNDS / 2],
            rates[0],
            rates[ROUNDS - 1]
        );
    }
}
