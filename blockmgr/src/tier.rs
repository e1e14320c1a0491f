//! All that the block manager knows of the second cache tier: four calls, and a gauge.
//!
//! The tier only changes speed. No call can fail, and every block that it serves is checked like
//! one from the file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nvcache::{Cache, Demand, Key};

use crate::address::Address;
use crate::store::BlockManager;
use crate::warming::Wishes;

/// A cache of stored blocks. A key names the same bytes for ever.
pub trait Tier: Send + Sync {
    /// Before a read of the file: fills `block`, and returns whether it could.
    fn lookup(&self, key: Key, block: &mut [u8]) -> bool;

    /// The same call for several blocks.
    fn lookup_many(&self, blocks: &mut [(Key, &mut [u8])]) -> Vec<bool> {
        blocks.iter_mut().map(|(key, block)| self.lookup(*key, block)).collect()
    }

    /// After a read of the file: offers the block. The answer says whether the tier would also
    /// take blocks that nobody has asked for yet.
    fn admit(&self, key: Key, block: &[u8]) -> Demand;

    /// After a write to the file: offers the block, which may be a new version of `replaces`.
    fn notify_write(&self, key: Key, block: &[u8], replaces: Option<Key>);

    /// After a block is freed.
    fn invalidate(&self, key: Key);
}

impl Tier for Cache {
    fn lookup(&self, key: Key, block: &mut [u8]) -> bool {
        Cache::lookup(self, key, block)
    }

    fn lookup_many(&self, blocks: &mut [(Key, &mut [u8])]) -> Vec<bool> {
        Cache::lookup_many(self, blocks)
    }

    fn admit(&self, key: Key, block: &[u8]) -> Demand {
        self.admit_and_ask(key, block)
    }

    fn notify_write(&self, key: Key, block: &[u8], replaces: Option<Key>) {
        Cache::notify_write(self, key, block, replaces);
    }

    fn invalidate(&self, key: Key) {
        Cache::invalidate(self, key);
    }
}

/// Where the block manager reports how many bytes its live blocks take.
pub type Gauge = Box<dyn Fn(u64) + Send + Sync>;

/// A tier as one data file uses it: by address, and with its last answer remembered.
pub(crate) struct AttachedTier {
    tier: Arc<dyn Tier>,
    data_size: Gauge,
    wants_more: AtomicBool,
    /// Whether it is a drive, for which each request costs about as much as for the file.
    is_drive: AtomicBool,
    follows_os_cache: AtomicBool,
    pub wishes: Wishes,
}

impl BlockManager {
    /// Says that the attached tier is on a drive, so that scans read ahead from it as they do from
    /// the file. If it `follows_os_cache`, reads try that first, and offer it what they find there.
    pub fn treat_tier_as_drive(&self, follows_os_cache: bool) {
        _ = self.with_devices(|devices| {
            if let Some(tier) = &devices.tier {
                tier.is_drive.store(true, Relaxed);
                tier.follows_os_cache.store(follows_os_cache, Relaxed);
            }
            Ok(())
        });
    }
}

impl AttachedTier {
    pub fn new(tier: Arc<dyn Tier>, data_size: Gauge) -> Self {
        let (wants_more, is_drive, follows_os_cache, wishes) = Default::default();
        Self { tier, data_size, wants_more, is_drive, follows_os_cache, wishes }
    }

    pub fn is_drive(&self) -> bool {
        self.is_drive.load(Relaxed)
    }

    pub fn follows_os_cache(&self) -> bool {
        self.follows_os_cache.load(Relaxed)
    }

    pub fn lookup(&self, address: Address, stored: &mut [u8]) -> bool {
        self.tier.lookup(address.tier_key(), stored)
    }

    pub fn lookup_many<'a>(
        &self,
        blocks: impl Iterator<Item = (Address, &'a mut [u8])>,
    ) -> Vec<bool> {
        let mut blocks = Vec::from_iter(blocks.map(|(address, bytes)| (address.tier_key(), bytes)));
        self.tier.lookup_many(&mut blocks)
    }

    pub fn admit(&self, address: Address, stored: &[u8], file_size: u64) {
        let demand = self.tier.admit(address.tier_key(), stored);
        let wants_more = matches!(demand, Demand::More { capacity } if file_size < capacity);
        // Every reader loads this flag, so it is written only when it changes.
        if self.wants_more() != wants_more {
            self.wants_more.store(wants_more, Relaxed);
            self.wishes.clear();
        }
    }

    /// Whether it pays to read blocks ahead just for the tier to have them: it has asked for
    /// more, and has room for the whole file.
    pub fn wants_more(&self) -> bool {
        self.wants_more.load(Relaxed)
    }

    pub fn notify_write(&self, address: Address, stored: &[u8], replaces: Address) {
        let replaces = (!replaces.is_none()).then(|| replaces.tier_key());
        self.tier.notify_write(address.tier_key(), stored, replaces);
    }

    pub fn invalidate(&self, address: Address) {
        self.wishes.remove(address);
        self.tier.invalidate(address.tier_key());
    }

    pub fn set_data_size(&self, bytes: u64) {
        (self.data_size)(bytes);
    }
}
