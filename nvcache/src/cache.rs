//! One store's handle on a tier. The tier stays open while it has a handle, and no longer.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;

use crate::counters::Event;
use crate::demand::{Appetite, Demand};
use crate::error::{Error, Result};
use crate::os::locks::Mutex;
use crate::os::{self, Local, PerProcess};
use crate::policy::Origin;
use crate::settings::{Location, Settings};
use crate::shared::Shared;
use crate::stats::Stats;

/// Names one block's contents for ever.
///
/// A key must never be used for other bytes: not after a crash, nor by a copy of the store, nor by
/// another store on the same tier. A random number drawn at each start, beside a counter, will do.
/// The bits need not be mixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub u128);

/// Whether the operating system caches the store behind the tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backing {
    /// It does, so the tier is bypassed until [`Cache::set_data_size`] reports more than it holds.
    Buffered,
    /// It does not.
    Direct,
}

/// What the clones of a [`Tier`](crate::Tier) have open, if anything.
pub(crate) type Users = Arc<PerProcess<Mutex<Option<Running>>>>;

pub(crate) struct Running {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    handles: usize,
}

impl Running {
    fn start(settings: &Settings) -> Result<Self> {
        let shared = Arc::new(Shared::open(settings)?);
        let worker = Arc::clone(&shared);
        let spawn = || os::spawn("nvcache", move || worker.work());
        let thread = (!matches!(settings.location, Location::Simulated(_))).then(spawn).transpose();
        let thread = thread.map_err(Error::io("start a thread for", &settings.location.path()))?;
        Ok(Self { shared, thread, handles: 0 })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.alarm.close();
        if let Some(thread) = self.thread.take() {
            // A panic there has been reported already, and has cost nothing but admissions.
            _ = thread.join();
        }
    }
}

/// A cache of immutable blocks in front of one store, from [`Tier::open`](crate::Tier::open).
///
/// No call fails or waits for another's write: whatever goes wrong is a miss or a dropped offer,
/// and is counted in [`Stats`]. Dropping a tier's last `Cache` joins its thread and unlocks it.
///
/// It belongs to the process that opened it. In a forked child it is empty and takes nothing, and
/// dropping it leaves the tier as it is.
pub struct Cache {
    handle: Local<Handle>,
    backing: Backing,
    data_size: AtomicU64,
    appetite: Appetite,
}

/// Counts as one user of the tier.
struct Handle {
    /// `None` only during `drop`, which must let go of it while it holds the lock on `users`.
    shared: Option<Arc<Shared>>,
    users: Users,
}

impl Cache {
    pub(crate) fn open(settings: &Settings, users: &Users, backing: Backing) -> Result<Self> {
        let mut guard = users.get().lock();
        let running = match &mut *guard {
            Some(running) => running,
            closed => closed.insert(Running::start(settings)?),
        };
        running.handles += 1;
        let shared = Some(Arc::clone(&running.shared));
        let handle = Local::new(Handle { shared, users: Arc::clone(users) });
        Ok(Self { handle, backing, data_size: AtomicU64::new(0), appetite: Appetite::default() })
    }

    /// Call before reading a block from the store. Fills `block` and returns true if the tier has
    /// it, at exactly that length. After a miss `block` holds nothing of use.
    #[must_use]
    pub fn lookup(&self, key: Key, block: &mut [u8]) -> bool {
        self.shared().is_some_and(|shared| shared.lookup(key.0, block))
    }

    /// Call after reading a block from the store. The tier may keep a copy.
    pub fn admit(&self, key: Key, block: &[u8]) {
        self.offer(key, block, Origin::Read);
    }

    /// Like [`admit`](Self::admit), for a store that can cheaply read a block's neighbours with it.
    /// The answer says whether to offer those too. A [`Backing::Buffered`] store is never asked
    /// for more, since the operating system reads ahead for it.
    pub fn admit_and_ask(&self, key: Key, block: &[u8]) -> Demand {
        self.admit(key, block);
        match (self.backing, self.shared()) {
            (Backing::Direct, Some(shared)) => self.appetite.after_offer(&shared.store),
            _ => Demand::Enough,
        }
    }

    /// Call after writing a block to the store. If it is a new version of the block `replaces`, it
    /// inherits that block's popularity. The old block must still be invalidated.
    pub fn notify_write(&self, key: Key, block: &[u8], replaces: Option<Key>) {
        self.offer(key, block, Origin::Write { replaces: replaces.map(|key| key.0) });
    }

    /// Call on freeing a block, so that its space can be used again. This writes nothing, so the
    /// block may be cached once more after a restart.
    pub fn invalidate(&self, key: Key) {
        self.shared().inspect(|shared| shared.invalidate(key.0));
    }

    /// Reports the size of the store's data. Those of all [`Backing::Buffered`] stores on a tier
    /// are added up, since they compete for one OS cache.
    pub fn set_data_size(&self, bytes: u64) {
        if let (Backing::Buffered, Some(shared)) = (self.backing, self.shared()) {
            let change = bytes.wrapping_sub(self.data_size.swap(bytes, Relaxed));
            shared.buffered_data.fetch_add(change, Relaxed);
        }
    }

    /// Finishes the background work that is due: restoring old blocks, writing admitted ones, and
    /// evicting. Nothing requires this, but it makes what follows repeatable.
    pub fn settle(&self) {
        self.shared().inspect(|shared| shared.settle());
    }

    /// The statistics of the whole tier.
    pub fn stats(&self) -> Stats {
        self.shared().map(Shared::stats).unwrap_or_default()
    }

    fn offer(&self, key: Key, block: &[u8], origin: Origin) {
        let Some(shared) = self.shared() else { return };
        if self.backing == Backing::Buffered
            && shared.policy.is_small(shared.buffered_data.load(Relaxed))
        {
            shared.store.counters.count(Event::DroppedSmall);
        } else {
            shared.offer(key.0, block, origin);
        }
    }

    /// `None` in a forked child.
    fn shared(&self) -> Option<&Shared> {
        self.handle.get()?.shared.as_deref()
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.set_data_size(0);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // Closing under the lock keeps a clone that is opening from finding the file still locked.
        let mut users = self.users.get().lock();
        self.shared = None;
        users.take_if(|running| {
            running.handles -= 1;
            running.handles == 0
        });
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("backing", &self.backing).finish_non_exhaustive()
    }
}
