//! One store's handle on a tier. The tier stays open while it has a handle, and no longer.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::counters::Event;
use crate::demand::{Appetite, Demand};
use crate::error::Result;
use crate::health::Condition;
use crate::os::Local;
use crate::policy::Origin;
use crate::settings::{Admission, Settings};
use crate::shared::Shared;
use crate::stats::Stats;
use crate::users::{Opening, Users};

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
    /// It does. Unless the tier [follows](Cache::follows_os_cache) the OS cache, it is bypassed
    /// until [`Cache::set_data_size`] reports more than that holds.
    Buffered,
    /// It does not.
    Direct,
}

/// A cache of immutable blocks in front of one store, from [`Tier::open`](crate::Tier::open).
///
/// No call fails or waits for another's write: whatever goes wrong is a miss or a dropped offer,
/// and is counted in [`Stats`]. Dropping a tier's last `Cache` joins its thread and unlocks it. If the
/// medium hangs, the thread is left behind after a few seconds, and unlocks the tier when it ends.
///
/// It belongs to the process that opened it. In a forked child it is empty and takes nothing, and
/// dropping it leaves the tier as it is.
pub struct Cache {
    opening: Local<Arc<Opening>>,
    backing: Backing,
    follows_os_cache: bool,
    /// The size that the store has reported, and the part of it that the tier has been told of.
    data_size: AtomicU64,
    counted: AtomicU64,
    appetite: Appetite,
}

impl Cache {
    pub(crate) fn open(settings: &Settings, users: &Users, backing: Backing) -> Result<Self> {
        let opening = Opening::start(settings, users)?;
        // One that is still being opened is most likely a slow SSD.
        let follows_os_cache = backing == Backing::Buffered
            && opening.shared().map_or_else(
                || !opening.has_failed() && settings.admission == Admission::Adaptive,
                |shared| shared.policy.bytes_per_day.is_some(),
            );
        let (opening, (data_size, counted, appetite)) = (Local::new(opening), Default::default());
        Ok(Self { opening, backing, follows_os_cache, data_size, counted, appetite })
    }

    /// Whether the store should try the OS cache before [`lookup`](Self::lookup), and
    /// [`admit`](Self::admit) what it finds there. That is so for a [`Backing::Buffered`] store on
    /// an SSD under [`Admission::Adaptive`]: the OS cache is faster, and the tier outlasts it.
    pub fn follows_os_cache(&self) -> bool {
        self.follows_os_cache
    }

    /// Call before reading a block from the store. Fills `block` and returns true if the tier has
    /// it, at exactly that length. After a miss `block` holds nothing of use.
    #[must_use]
    pub fn lookup(&self, key: Key, block: &mut [u8]) -> bool {
        self.shared().is_some_and(|shared| shared.lookup(key.0, block))
    }

    /// Like [`lookup`](Self::lookup) for each block, and returns which it has filled. An SSD reads
    /// them at once, with one request for those that were offered in a row.
    #[must_use]
    pub fn lookup_many(&self, blocks: &mut [(Key, &mut [u8])]) -> Vec<bool> {
        let mut hits = vec![false; blocks.len()];
        if let Some(shared) = self.shared() {
            shared.lookup_many(
                blocks.iter_mut().map(|(key, block)| (key.0, &mut **block)),
                &mut hits,
            );
        }
        hits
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
            (Backing::Direct, Some(shared)) => {
                self.appetite.after_offer(&shared.store, &shared.policy)
            }
            _ => Demand::Enough,
        }
    }

    /// Call after writing a block to the store. If it is a new version of the block `replaces`, it
    /// inherits that block's popularity. The old block must still be invalidated.
    pub fn notify_write(&self, key: Key, block: &[u8], replaces: Option<Key>) {
        self.offer(key, block, Origin::Write { replaces: replaces.map(|key| key.0) });
    }

    /// Call on freeing a block, so that its space can be used again. This writes nothing. The
    /// medium is told later, so after a crash the block may be cached once more.
    pub fn invalidate(&self, key: Key) {
        self.shared().inspect(|shared| shared.invalidate(key.0));
    }

    /// Reports the size of the store's data. Those of all [`Backing::Buffered`] stores on a tier
    /// are added up, since they compete for one OS cache.
    pub fn set_data_size(&self, bytes: u64) {
        self.data_size.store(bytes, Relaxed);
        if let (Backing::Buffered, Some(shared)) = (self.backing, self.shared()) {
            self.count_data_size(shared);
        }
    }

    /// Finishes the background work that is due: restoring old blocks, writing admitted ones,
    /// evicting, and trying a sick medium. Nothing requires this, but it makes what follows
    /// repeatable. It is the one call that waits for a medium that hangs.
    pub fn settle(&self) {
        self.shared().inspect(|shared| shared.settle());
    }

    /// The statistics of the whole tier.
    pub fn stats(&self) -> Stats {
        let condition = self.opening.get().map(|_| Condition::Unavailable).unwrap_or_default();
        self.shared().map_or_else(|| Stats { condition, ..Stats::default() }, Shared::stats)
    }

    fn offer(&self, key: Key, block: &[u8], origin: Origin) {
        let Some(shared) = self.shared() else { return };
        let missed = matches!(origin, Origin::Read) && shared.ends_miss(key.0);
        if self.backing == Backing::Direct {
            shared.offer(key.0, block, origin);
        } else if shared.policy.bytes_per_day.is_some() && !missed {
            shared.offer_spare(key.0, block, origin);
        } else if shared.policy.bytes_per_day.is_none() && self.is_small(shared) {
            shared.store.counters.count(Event::DroppedSmall);
        } else {
            shared.offer(key.0, block, origin);
        }
    }

    fn is_small(&self, shared: &Shared) -> bool {
        self.count_data_size(shared);
        shared.policy.is_small(shared.buffered_data.load(Relaxed))
    }

    /// The tier may have opened since the size was reported.
    fn count_data_size(&self, shared: &Shared) {
        let bytes = self.data_size.load(Relaxed);
        if bytes != self.counted.load(Relaxed) {
            let change = bytes.wrapping_sub(self.counted.swap(bytes, Relaxed));
            shared.buffered_data.fetch_add(change, Relaxed);
        }
    }

    /// `None` in a forked child, and for an optional tier that is not open.
    fn shared(&self) -> Option<&Shared> {
        self.opening.get()?.shared()
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.set_data_size(0);
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("backing", &self.backing).finish_non_exhaustive()
    }
}
