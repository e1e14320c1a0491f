//! Async calls, on an executor of a few lines, and reads that overlap.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use tierstone::{Db, Durability, Error, Options, Pending};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::{Call, Fault, Sim};

use crate::fixture::{DIR, TestDb, assert_fails, fill, holds, number, open, small};

pub fn poll_once<F: Future>(future: F) -> Option<F::Output> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

fn block_on<F: Future + Send>(future: F) -> F::Output {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let (waker, mut future) = (Waker::from(Arc::new(Unpark(thread::current()))), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

fn put_async(db: &Db, n: u64) -> Pending<()> {
    let mut batch = db.batch();
    batch.put(db, key(n), noise(n, 100)).unwrap();
    batch.commit_async()
}

#[test]
fn a_get_is_ready_at_once_on_a_hit_and_does_not_block_on_a_miss() {
    let sim = Sim::new(0);
    fill(&open(&sim, Durability::Buffered), 0..1000, 100);
    let (db, pending) = (open(&sim, Durability::Buffered), Mutex::new(None));
    let start = || *pending.lock().unwrap() = Some(db.get_async(key(500)));
    sim.pause((Call::Read, 0), start, || {
        while pending.lock().unwrap().is_none() {
            thread::yield_now();
        }
        assert!(poll_once(pending.lock().unwrap().as_mut().unwrap()).is_none());
    });
    let found = block_on(pending.into_inner().unwrap().unwrap()).unwrap();
    assert_eq!(found.unwrap(), noise(500, 100));

    let (snapshot, mut txn) = (db.snapshot(), db.begin());
    txn.put(&db, "own", "v").and_then(|()| db.put(key(500), "new")).unwrap();
    let ready =
        [db.get_async(key(500)), snapshot.get_async(&db, key(500)), txn.get_async(&db, "own")];
    let found = ready.map(|future| poll_once(future).unwrap().unwrap().unwrap());
    assert_eq!(found, [b"new".to_vec(), noise(500, 100), b"v".to_vec()]);
}

#[test]
fn commits_share_a_sync_and_none_is_ready_before_it_is_durable() {
    let sim = Sim::new(0);
    let (db, first) = (open(&sim, Durability::Sync), Mutex::new(None));
    let syncs = db.stats().log.syncs;
    let others = sim.pause(
        (Call::Sync, 0),
        || *first.lock().unwrap() = Some(put_async(&db, 0)),
        || {
            let mut others = Vec::from_iter((1..200).map(|n| put_async(&db, n)));
            while db.stats().log.commits < 200 {
                thread::yield_now();
            }
            assert!(others.iter_mut().all(|commit| poll_once(commit).is_none()));
            assert!(db.is_empty().unwrap());
            others
        },
    );
    others
        .into_iter()
        .chain(first.into_inner().unwrap())
        .for_each(|commit| block_on(commit).unwrap());
    assert!(db.stats().log.syncs - syncs <= 3);
    sim.lose_power();
    assert!(holds(open(&sim, Durability::Sync).scan(..), 0..200, 100));
}

#[test]
fn tasks_that_conflict_retry_and_lose_no_update_under_any_durability() {
    for durability in [Durability::Sync, Durability::Buffered, Durability::Checkpoint] {
        let db = TestDb::with(small().durability(durability));
        let increment = async |db: &Db, thread: u64, n: u64| loop {
            let mut txn = db.begin();
            let hits = number(txn.get_async(db, "hits").await?);
            txn.put(db, "hits", (hits + 1).to_be_bytes())?;
            txn.put(db, key(thread * 100 + n), noise(n, 9000))?;
            if n == 7 {
                txn.set_durability(Durability::Sync)?;
            }
            match txn.commit_async().await {
                Err(Error::Conflict { .. }) => {}
                other => return other,
            }
        };
        thread::scope(|scope| {
            for thread in 0..6 {
                let (db, increment) = (&*db, &increment);
                scope.spawn(move || {
                    (0..50).for_each(|n| block_on(increment(db, thread, n)).unwrap())
                });
            }
        });
        assert_eq!((number(db.get("hits").unwrap()), db.len().unwrap()), (300, 301));
    }
}

#[test]
fn dropped_futures_leave_their_commits_whole_and_the_database_free_to_reopen() {
    let scratch = tempfile::tempdir().unwrap();
    let options = Options::new().durability(Durability::Sync);
    for round in 0..10 {
        let db = options.open(scratch.path()).unwrap();
        assert!(holds(db.scan(..), 0..round * 100, 100));
        (round * 100..round * 100 + 100).for_each(|n| drop(put_async(&db, n)));
    }
    let db = options.open(scratch.path()).unwrap();
    let mut late = db.batch();
    late.put(&db, "k", "v").and_then(|()| db.close()).unwrap();
    assert_fails!(block_on(late.commit_async()), Error::Closed);
    assert_fails!(block_on(db.get_async("k")), Error::Closed);
}

#[test]
fn a_waker_may_drop_the_last_handle() {
    struct Owner(Mutex<Vec<Pending<()>>>, std::sync::mpsc::Sender<()>);
    impl Wake for Owner {
        fn wake(self: Arc<Self>) {
            let all = std::mem::take(&mut *self.0.lock().unwrap());
            drop(all);
            let _ = self.1.send(());
        }
    }
    let sim = Sim::new(0);
    let (db, (sender, closed)) = (open(&sim, Durability::Sync), std::sync::mpsc::channel());
    let owner = Arc::new(Owner(Mutex::default(), sender));
    let other = db.clone();
    let start = || {
        let first = put_async(&other, 0);
        owner.0.lock().unwrap().push(first);
        drop(other);
    };
    sim.pause((Call::Sync, 0), start, || {
        while owner.0.lock().unwrap().is_empty() {
            thread::yield_now();
        }
        let mut all = owner.0.lock().unwrap();
        all.extend((1..50).map(|n| put_async(&db, n)));
        let waker = Waker::from(owner.clone());
        assert!(pin!(&mut all[0]).poll(&mut Context::from_waker(&waker)).is_pending());
        drop(db);
    });
    closed.recv().unwrap();
    let reopened = loop {
        match sim.options(small()).open(DIR) {
            Err(Error::Locked { .. }) => thread::yield_now(),
            other => break other.unwrap(),
        }
    };
    assert!(holds(reopened.scan(..), 0..50, 100));
}

#[test]
fn a_failed_sync_fails_every_commit_that_waited_for_it() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Sync);
    sim.inject(Fault::Error, Some(Call::Sync), 0);
    for commit in Vec::from_iter((0..50).map(|n| {
        let mut batch = db.batch();
        batch.put(&db, key(n), "").map(|()| batch.commit_async())
    })) {
        assert_fails!(commit.and_then(block_on), Error::Halted { .. });
    }
    assert!(db.is_empty().unwrap());
}

#[test]
fn get_many_answers_in_the_order_asked_as_of_one_commit() {
    let mut db = TestDb::with(small().direct_io(true));
    fill(&db, 0..20_000, 200);
    db.reopen();
    let numbers = Vec::from_iter((0..300).map(|i| i * 7919 % 21_000).chain([5, 5]));
    let expected = numbers.iter().map(|&n| (n < 20_000).then(|| noise(n, 200).into()));
    assert!(db.get_many(numbers.iter().map(|&n| key(n))).unwrap().into_iter().eq(expected));

    let write = |n: u64| {
        let mut batch = db.batch();
        [0, 9000, 19_000].iter().for_each(|&at| batch.put(&db, key(at), n.to_be_bytes()).unwrap());
        batch.commit().unwrap();
    };
    write(0);
    crate::fixture::while_running(write, || {
        for _ in 0..3000 {
            let values = db.get_many([19_000, 0, 9000].map(key)).unwrap();
            assert!(values[0] == values[1] && values[1] == values[2]);
        }
    });
    assert_fails!(db.get_many([vec![0; 20_000]]), Error::KeyTooLarge { .. });
}

#[test]
fn a_small_commit_that_overtakes_a_large_one_is_not_left_waiting_for_it() {
    let db = TestDb::with(Options::new().durability(Durability::Sync));
    for _ in 0..20 {
        let (mut large, logged) = (db.batch(), db.stats().log.commits);
        (0..30_000).for_each(|n| large.put(&db, key(n), "").unwrap());
        let large = large.commit_async();
        while db.stats().log.commits == logged {
            thread::yield_now();
        }
        block_on(put_async(&db, 30_000)).and_then(|()| block_on(large)).unwrap();
    }
    assert_eq!(db.len().unwrap(), 30_001);
}
