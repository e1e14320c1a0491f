//! A persistent cache of values under byte keys, after the NVMcached paper.
//!
//! Every entry that a restart could find is in the index, and a key has at most one. So erasing
//! that entry durably, before anything else, is all it takes for an old value never to return.

mod write_cache;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fmt, io};

use siphasher::sip128::SipHasher13;

use self::write_cache::{Spill, WriteCache};
use crate::counters::Event;
use crate::error::{Error, Result};
use crate::os::Local;
use crate::os::locks::Mutex;
use crate::settings::Settings;
use crate::stats::Stats;
use crate::store::heat::{Class, Heat, Ranking, UNUSED};
use crate::store::{Contents, Entry, Pace, Rules, Store, Writer};

/// A cache of values that survives a crash, from
/// [`Tier::open_look_aside`](crate::Tier::open_look_aside).
///
/// Any value may be lost at any time. But once `set` or `delete` has returned `Ok`, the key's
/// earlier values never come back, even after a loss of power. Inserting a new key needs no flush,
/// and removing an old value needs one. Reads run in parallel, and changes one at a time.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let cache = nvcache::Tier::new(dir.path().join("values"), 1 << 20).open_look_aside()?;
/// cache.set("user:7", "Ada")?;
/// assert_eq!(cache.get("user:7").as_deref(), Some(&b"Ada"[..]));
/// cache.delete("user:7")?;
/// assert_eq!(cache.get("user:7"), None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct LookAside {
    values: Local<Values>,
    path: PathBuf,
}

impl LookAside {
    pub(crate) fn open(settings: &Settings) -> Result<Self> {
        Ok(Self { values: Local::new(Values::open(settings)?), path: settings.location.path() })
    }

    /// The value that was last set, if it is still cached.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        self.values.get()?.get(key.as_ref())
    }

    /// Replaces the key's value. One too large to cache still removes the old one.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] if the medium fails, and [`Error::Failed`] from then on. The cache then misses
    /// on every key. So it does in a forked child, where the error is [`Error::Forked`].
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.values()?.set(key.as_ref(), value.as_ref())
    }

    /// Removes the key's value, and returns whether one was cached.
    ///
    /// # Errors
    ///
    /// As for [`set`](Self::set).
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.values()?.delete(key.as_ref())
    }

    /// Counters and gauges. A block is one value with its key.
    pub fn stats(&self) -> Stats {
        self.values.get().map(Values::stats).unwrap_or_default()
    }

    fn values(&self) -> Result<&Values> {
        self.values.get().ok_or_else(|| Error::Forked { path: self.path.clone() })
    }
}

struct Values {
    store: Store,
    path: PathBuf,
    write_cache: Mutex<WriteCache>,
    pace: Mutex<Pace>,
    /// Set by a failed change, after which the index may not match the medium.
    failed: AtomicBool,
}

impl Values {
    fn open(settings: &Settings) -> Result<Self> {
        let (contents, ranking) = (Contents::Values, Ranking::Recency);
        let rules = Rules { contents, ranking, counts_hits: false, evicts: true };
        let (store, path) = (Store::open(settings, rules)?, settings.location.path());
        // After a kill an erasure may be visible but not durable, and would not be made again.
        let flush = || store.device.flush(0, store.geometry.size as usize);
        flush().map_err(Error::io("flush", &path))?;
        while store.restore_next().map_err(Error::io("read", &path))? {}
        // What the search did not see has been disowned, and must stay so.
        flush().map_err(Error::io("flush", &path))?;
        let (write_cache, pace, failed) = Default::default();
        Ok(Self { store, path, write_cache, pace, failed })
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let digest = self.digest(key);
        let held = self.write_cache.lock().get(digest);
        let hit = if held.is_some() { Event::DramHit } else { Event::TierHit };
        let value = held
            .or_else(|| self.read(digest))
            .and_then(|record| value_of(record, key))
            .filter(|_| !self.failed.load(SeqCst));
        self.store.counters.count(if value.is_some() { hit } else { Event::Miss });
        value
    }

    fn set(&self, key: &[u8], value: &[u8]) -> Result<()> {
        if !self.store.accepts(value.len() + key.len() + size_of::<u32>()) {
            self.store.counters.count(Event::DroppedSize);
            return self.delete(key).map(drop);
        }
        let (digest, record) = (self.digest(key), [value, key, &key_length(key)].concat());
        self.change(|writer| {
            writer.erase(digest)?;
            let mut write_cache = self.write_cache.lock();
            let (own, stalest) = (write_cache.set(digest, record), write_cache.trim());
            drop(write_cache);
            self.store.counters.add(Event::WriteAbsorbed, own.is_none().into());
            self.store.counters.add(Event::Demotion, stalest.is_some().into());
            self.write(writer, stalest.into_iter().chain(own))
        })
    }

    fn delete(&self, key: &[u8]) -> Result<bool> {
        let digest = self.digest(key);
        self.change(|writer| Ok(writer.erase(digest)? | self.write_cache.lock().delete(digest)))
    }

    fn stats(&self) -> Stats {
        Stats { dram_used_bytes: self.write_cache.lock().bytes(), ..Stats::of(&self.store) }
    }

    fn read(&self, digest: u128) -> Option<Vec<u8>> {
        let (place, _) = self.store.find(digest)?;
        let mut record = vec![0; place.len()];
        self.store.read(digest, place, &mut record).then_some(record)
    }

    fn write(&self, writer: &mut Writer, records: impl Iterator<Item = Spill>) -> io::Result<()> {
        let store = &self.store;
        let uses = store.counters.lookups() + store.counters.total(Event::Insert);
        self.pace.lock().advance(store, uses, drop);
        // Only a read makes a value hot enough to be worth moving when its zone is cleaned.
        let heat = Heat::new(Class::FIRST_READ, store.now().wrapping_sub(UNUSED));
        for (digest, record) in records {
            writer.insert(&Entry::new(digest, &record[..], heat))?;
        }
        Ok(())
    }

    fn change<T>(&self, change: impl FnOnce(&mut Writer) -> io::Result<T>) -> Result<T> {
        let mut writer = self.store.writer();
        if self.failed.load(SeqCst) {
            return Err(Error::Failed { path: self.path.clone() });
        }
        change(&mut writer).map_err(|cause| {
            self.failed.store(true, SeqCst);
            Error::io("write", &self.path)(cause)
        })
    }

    /// Salted, so that nobody can choose keys that evict each other.
    fn digest(&self, key: &[u8]) -> u128 {
        SipHasher13::new_with_keys(self.store.salt.0, 0).hash(key).as_u128()
    }
}

impl Drop for Values {
    fn drop(&mut self) {
        let held = self.write_cache.lock().drain();
        // A failure loses only values, which a cache may.
        _ = self.change(|writer| self.write(writer, held.into_iter()));
    }
}

impl fmt::Debug for LookAside {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LookAside").field("path", &self.path).finish_non_exhaustive()
    }
}

/// A record is the value, the key and the key's length. Returns the value if the key is `key`.
fn value_of(mut record: Vec<u8>, key: &[u8]) -> Option<Vec<u8>> {
    let len = record.strip_suffix(&key_length(key))?.strip_suffix(key)?.len();
    record.truncate(len);
    Some(record)
}

fn key_length(key: &[u8]) -> [u8; 4] {
    (key.len() as u32).to_le_bytes()
}
