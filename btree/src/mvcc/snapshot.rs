//! Snapshots, and the horizon that they set.
//!
//! Each is registered in its thread's stripe, and reads the visible commit under that stripe's lock.
//! Whoever asks about the readers reads the visible commit first, and then visits the stripes. So a
//! snapshot that it misses is at that commit or later, and the horizon never moves back.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::striped::Striped;
use tierstone_blockmgr::sync::{AtomicU64, Mutex, Ordering::SeqCst};

use super::frozen::Frozen;
use crate::page::Commit;

/// The tree as of one commit. Clones share one registration.
#[derive(Clone)]
pub struct Snapshot(Arc<View>);

struct View {
    commit: Commit,
    taken: Instant,
    frozen: OnceLock<Arc<Frozen>>,
    /// That of its registry.
    id: u64,
    stripe: Arc<Stripe>,
}

pub(super) struct Registry {
    visible: CachePadded<AtomicU64>,
    id: u64,
    stripes: Striped<Arc<Stripe>>,
}

type Stripe = CachePadded<Mutex<Views>>;

/// Nothing here is upgraded and then dropped under the lock, which dropping a view takes.
#[derive(Default)]
struct Views {
    /// Those that read the live tree.
    live: BTreeMap<Commit, Weak<View>>,
    frozen: BTreeMap<Commit, Weak<View>>,
}

impl Drop for View {
    fn drop(&mut self) {
        let mut views = self.stripe.lock();
        let list = if self.frozen.get().is_some() { &mut views.frozen } else { &mut views.live };
        if list.get(&self.commit).is_some_and(|view| std::ptr::eq(view.as_ptr(), self)) {
            list.remove(&self.commit);
        }
    }
}

impl Snapshot {
    /// The last commit that it sees.
    #[inline]
    pub fn commit(&self) -> Commit {
        self.0.commit
    }

    /// How long ago it was taken.
    pub fn age(&self) -> Duration {
        self.0.taken.elapsed()
    }

    #[inline]
    pub(crate) fn frozen(&self) -> Option<&Frozen> {
        self.0.frozen.get().map(Arc::as_ref)
    }

    /// Moves it off the live tree, and only then lets the horizon pass it. A later commit is visible.
    pub(super) fn freeze(&self, frozen: Arc<Frozen>) {
        assert!(self.0.frozen.set(frozen).is_ok(), "only a live snapshot is frozen");
        let mut views = self.0.stripe.lock();
        views.live.remove(&self.0.commit);
        views.frozen.insert(self.0.commit, Arc::downgrade(&self.0));
    }
}

impl Registry {
    pub fn new(visible: Commit) -> Self {
        static NEXT_ID: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Self { visible: AtomicU64::new(visible.0).into(), id, stripes: Striped::default() }
    }

    #[inline]
    pub fn visible(&self) -> Commit {
        Commit(self.visible.load(SeqCst))
    }

    #[inline]
    pub fn publish(&self, commit: Commit) {
        self.visible.store(commit.0, SeqCst);
    }

    fn view(&self, commit: Commit, frozen: OnceLock<Arc<Frozen>>) -> Arc<View> {
        let stripe = self.stripes.own().clone();
        Arc::new(View { commit, taken: Instant::now(), frozen, id: self.id, stripe })
    }

    pub fn snapshot_from(&self, commit: Commit) -> Snapshot {
        let mut views = self.stripes.own().lock();
        let commit = commit.max(self.visible());
        let entry = views.live.entry(commit).or_default();
        Snapshot(entry.upgrade().unwrap_or_else(|| {
            let view = self.view(commit, OnceLock::new());
            *entry = Arc::downgrade(&view);
            view
        }))
    }

    /// A way to read a tree that never was the live one. It is not registered.
    pub fn unlisted(&self, frozen: Frozen) -> Snapshot {
        Snapshot(self.view(Commit::ZERO, Arc::new(frozen).into()))
    }

    #[inline]
    pub fn has_issued(&self, snapshot: &Snapshot) -> bool {
        snapshot.0.id == self.id
    }

    pub fn horizon(&self) -> Commit {
        let visible = self.visible();
        let oldest = |stripe: &Arc<Stripe>| stripe.lock().live.keys().next().copied();
        self.stripes.iter().filter_map(oldest).fold(visible, Commit::min)
    }

    pub fn readers_of(&self, commits: impl FnOnce() -> Vec<Commit>) -> Vec<Commit> {
        let visible = self.visible();
        let (commits, mut readers) = (commits(), vec![visible]);
        for stripe in self.stripes.iter() {
            let live = &stripe.lock().live;
            if live.len() <= commits.len() {
                readers.extend(live.keys());
            } else {
                let first_to_see = |commit| Some(*live.range(commit..).next()?.0);
                readers
                    .extend(commits.iter().copied().chain([Commit::ZERO]).filter_map(first_to_see));
            }
        }
        readers.retain(|&commit| commit <= visible);
        readers.sort_unstable();
        readers.dedup();
        readers
    }

    /// Up to `most` of each stripe's oldest live snapshots before `commit`, oldest first.
    pub fn live_before(&self, commit: Commit, most: usize) -> Vec<Snapshot> {
        let (commit, mut found) = (commit.min(self.visible()), Vec::new());
        for stripe in self.stripes.iter() {
            let (live, limit) = (&mut stripe.lock().live, found.len().saturating_add(most));
            let mut ended = Vec::new();
            for (&at, view) in live.range(..commit) {
                match view.upgrade() {
                    Some(view) => found.push(Snapshot(view)),
                    None => ended.push(at),
                }
                if found.len() == limit {
                    break;
                }
            }
            // They are being dropped, and must not hold the horizon back until then.
            ended.iter().for_each(|at| drop(live.remove(at)));
        }
        found.sort_by_key(Snapshot::commit);
        found
    }

    pub fn census(&self) -> (u64, Duration) {
        let (mut count, mut oldest) = (0, Vec::new());
        for stripe in self.stripes.iter() {
            let Views { live, frozen } = &*stripe.lock();
            let all = || frozen.values().chain(live.values());
            count += all().map(Weak::strong_count).sum::<usize>();
            oldest.extend(all().find_map(Weak::upgrade).map(Snapshot));
        }
        (count as u64, oldest.iter().map(Snapshot::age).max().unwrap_or_default())
    }
}
