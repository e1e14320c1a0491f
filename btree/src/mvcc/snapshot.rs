//! Snapshots, and the horizon that they set.
//!
//! The horizon never moves back: a new snapshot is at the visible commit or later, and is
//! registered under the same lock that the horizon is read under.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::Pin;
use tierstone_blockmgr::sync::{AtomicU64, Mutex, Ordering::SeqCst};

use super::ranges::Ranges;
use crate::memory::Shared;
use crate::node::Node;
use crate::page::Commit;

/// The tree as of one commit. Clones share one registration.
#[derive(Clone)]
pub struct Snapshot(Arc<View>);

struct View {
    commit: Commit,
    taken: Instant,
    frozen: OnceLock<Frozen>,
    registry: Arc<Registry>,
}

/// A snapshot's own tree: blocks that no longer change, cached under the same budget.
pub(crate) struct Frozen {
    pub top: Shared<Node>,
    /// The bulk loads and the losses. The tombstones that it can see have been swept.
    pub ranges: Shared<Ranges>,
    pub _pin: Pin,
}

#[derive(Default)]
pub(super) struct Registry {
    visible: CachePadded<AtomicU64>,
    views: Mutex<Views>,
}

#[derive(Default)]
struct Views {
    /// Those that read the live tree.
    live: BTreeMap<Commit, Weak<View>>,
    /// Oldest first.
    frozen: Vec<Weak<View>>,
}

impl Drop for View {
    fn drop(&mut self) {
        let is_self = |view: &Weak<View>| std::ptr::eq(view.as_ptr(), self);
        let mut views = self.registry.views.lock();
        if self.frozen.get().is_some() {
            views.frozen.retain(|view| !is_self(view));
        } else if views.live.get(&self.commit).is_some_and(is_self) {
            views.live.remove(&self.commit);
        }
    }
}

impl Snapshot {
    /// The last commit that it sees.
    #[inline]
    pub fn commit(&self) -> Commit {
        self.0.commit
    }

    pub(crate) fn age(&self) -> Duration {
        self.0.taken.elapsed()
    }

    #[inline]
    pub(crate) fn frozen(&self) -> Option<&Frozen> {
        self.0.frozen.get()
    }

    /// Moves it to a tree of its own, and only then lets the horizon pass it.
    pub(crate) fn freeze(&self, frozen: Frozen) {
        assert!(self.0.frozen.set(frozen).is_ok(), "only a live snapshot is frozen");
        let mut views = self.0.registry.views.lock();
        views.live.remove(&self.0.commit);
        views.frozen.push(Arc::downgrade(&self.0));
    }
}

impl Registry {
    #[inline]
    pub fn visible(&self) -> Commit {
        Commit(self.visible.load(SeqCst))
    }

    #[inline]
    pub fn publish(&self, commit: Commit) {
        self.visible.store(commit.0, SeqCst);
    }

    pub fn snapshot_from(self: &Arc<Self>, commit: Commit) -> Snapshot {
        let mut views = self.views.lock();
        let commit = commit.max(self.visible());
        let entry = views.live.entry(commit).or_default();
        Snapshot(entry.upgrade().unwrap_or_else(|| {
            let registry = self.clone();
            let view =
                Arc::new(View { commit, taken: Instant::now(), frozen: OnceLock::new(), registry });
            *entry = Arc::downgrade(&view);
            view
        }))
    }

    #[inline]
    pub fn has_issued(self: &Arc<Self>, snapshot: &Snapshot) -> bool {
        Arc::ptr_eq(&snapshot.0.registry, self)
    }

    pub fn horizon(&self) -> Commit {
        let views = self.views.lock();
        views.live.keys().next().map_or(Commit::MAX, |&oldest| oldest).min(self.visible())
    }

    pub fn readers(&self) -> Vec<Commit> {
        let views = self.views.lock();
        let visible = self.visible();
        views.live.range(..visible).map(|(&commit, _)| commit).chain([visible]).collect()
    }

    pub fn oldest_live(&self) -> Option<Snapshot> {
        let mut views = self.views.lock();
        loop {
            let oldest = views.live.first_entry()?;
            match oldest.get().upgrade() {
                Some(view) => return Some(Snapshot(view)),
                // It is being dropped, and must not hold the horizon back until then.
                None => drop(oldest.remove()),
            }
        }
    }

    pub fn frozen(&self, n: usize) -> Option<Snapshot> {
        self.views.lock().frozen.iter().skip(n).find_map(Weak::upgrade).map(Snapshot)
    }

    pub fn census(&self) -> (u64, Duration) {
        let views = self.views.lock();
        let count =
            views.frozen.iter().chain(views.live.values()).map(Weak::strong_count).sum::<usize>();
        drop(views);
        let oldest = self.frozen(0).or_else(|| self.oldest_live());
        (count as u64, oldest.map_or(Duration::ZERO, |snapshot| snapshot.age()))
    }
}
