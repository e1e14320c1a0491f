//! Gets that have missed the cache, on other threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tierstone_btree::{Key, Snapshot, Tree};

use super::promise::{Promised, Promises};
use super::workers::Workers;
use crate::error::{self, Lift, Result};

/// How many gets wait for the disk at once.
const IN_FLIGHT: usize = 32;

/// A get that is quicker than this was served from memory, and waking a thread would cost as much.
const WORTH_A_THREAD: Duration = Duration::from_micros(40);

pub(crate) struct Reads {
    workers: Workers,
    tree: Arc<Tree>,
    promises: Arc<Promises>,
    overlaps: bool,
}

fn get(tree: &Tree, key: &[u8], at: Option<&Snapshot>) -> Result<Option<Bytes>> {
    let mut value = Vec::new();
    Ok(tree.get(key, at, &mut value).lift()?.then(|| value.into()))
}

/// Keys that several threads take from.
struct Shared {
    keys: Vec<(usize, Key)>,
    next: AtomicUsize,
}

impl Shared {
    fn take(&self) -> Option<&(usize, Key)> {
        self.keys.get(self.next.fetch_add(1, Relaxed))
    }
}

impl Reads {
    pub(super) fn new(tree: Arc<Tree>, promises: Arc<Promises>, overlaps: bool) -> Self {
        Self { workers: Workers::new("tierstone-read", IN_FLIGHT), tree, promises, overlaps }
    }

    pub(super) fn workers(&self) -> &Workers {
        &self.workers
    }

    pub fn start(&self, key: Key, at: Option<Snapshot>) -> Result<Promised<Option<Bytes>>> {
        let (tree, (promise, promised)) = (self.tree.clone(), self.promises.make()?);
        self.workers.run(move |_| {
            let result = get(&tree, &key, at.as_ref());
            drop(at);
            drop(promise.keep(result));
        });
        Ok(promised)
    }

    /// Reads each of `keys` into its place in `values`, with the slow reads in flight together.
    pub fn get_many(
        &self,
        mut keys: Vec<(usize, Key)>,
        at: &Snapshot,
        values: &mut [Option<Bytes>],
    ) -> Result<()> {
        // Neighbours then find their leaf in memory.
        keys.sort_unstable_by(|a, b| a.1[..].cmp(&b.1[..]));
        let shared = Arc::new(Shared { keys, next: AtomicUsize::new(0) });
        let (sender, results) = mpsc::channel();
        let (mut sender, mut left) = (Some(sender).filter(|_| self.overlaps), shared.keys.len());
        while let Some((place, key)) = shared.take() {
            let started = Instant::now();
            let value = get(&self.tree, key, Some(at));
            (values[*place], left) =
                (value.inspect_err(|_| shared.next.store(shared.keys.len(), Relaxed))?, left - 1);
            if let Some(sender) = sender.take_if(|_| started.elapsed() >= WORTH_A_THREAD) {
                (1..left.min(IN_FLIGHT)).for_each(|_| self.add_helper(&shared, at, sender.clone()));
            }
        }
        drop(sender);
        for _ in 0..left {
            let (place, value) = results.recv().map_err(|_| error::panicked("in a read"))?;
            values[place] = value?;
        }
        Ok(())
    }

    fn add_helper(
        &self,
        shared: &Arc<Shared>,
        at: &Snapshot,
        results: mpsc::Sender<(usize, Result<Option<Bytes>>)>,
    ) {
        let Ok((promise, _)) = self.promises.make() else { return };
        let (tree, shared, at) = (self.tree.clone(), shared.clone(), at.clone());
        self.workers.run(move |_| {
            while let Some((place, key)) = shared.take() {
                let _ = results.send((*place, get(&tree, key, Some(&at))));
            }
            drop(promise.keep(Ok(())));
        });
    }
}
